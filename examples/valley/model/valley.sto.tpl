# Storage.
BEGIN options
  STORAGECOEFFICIENT
END options
BEGIN griddata
  iconvert
    CONSTANT 0
  ss
    CONSTANT {storage}
END griddata
BEGIN period 1
  STEADY-STATE
END period
BEGIN period 2
  TRANSIENT
END period
