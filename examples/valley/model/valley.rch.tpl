# The seasons' recharge, times an unknown factor.
BEGIN options
  READASARRAYS
END options
BEGIN period 1
  recharge
    CONSTANT {1.200000e-04 * recharge}
END period
BEGIN period 2
  recharge
    CONSTANT {1.200000e-04 * recharge}
END period
BEGIN period 3
  recharge
    CONSTANT {1.740000e-04 * recharge}
END period
BEGIN period 4
  recharge
    CONSTANT {2.135307e-04 * recharge}
END period
BEGIN period 5
  recharge
    CONSTANT {2.280000e-04 * recharge}
END period
BEGIN period 6
  recharge
    CONSTANT {2.135307e-04 * recharge}
END period
BEGIN period 7
  recharge
    CONSTANT {1.740000e-04 * recharge}
END period
BEGIN period 8
  recharge
    CONSTANT {1.200000e-04 * recharge}
END period
BEGIN period 9
  recharge
    CONSTANT {6.600000e-05 * recharge}
END period
BEGIN period 10
  recharge
    CONSTANT {2.646926e-05 * recharge}
END period
BEGIN period 11
  recharge
    CONSTANT {1.200000e-05 * recharge}
END period
BEGIN period 12
  recharge
    CONSTANT {2.646926e-05 * recharge}
END period
BEGIN period 13
  recharge
    CONSTANT {6.600000e-05 * recharge}
END period
BEGIN period 14
  recharge
    CONSTANT {1.200000e-04 * recharge}
END period
BEGIN period 15
  recharge
    CONSTANT {1.740000e-04 * recharge}
END period
BEGIN period 16
  recharge
    CONSTANT {2.135307e-04 * recharge}
END period
BEGIN period 17
  recharge
    CONSTANT {2.280000e-04 * recharge}
END period
BEGIN period 18
  recharge
    CONSTANT {2.135307e-04 * recharge}
END period
BEGIN period 19
  recharge
    CONSTANT {1.740000e-04 * recharge}
END period
BEGIN period 20
  recharge
    CONSTANT {1.200000e-04 * recharge}
END period
BEGIN period 21
  recharge
    CONSTANT {6.600000e-05 * recharge}
END period
BEGIN period 22
  recharge
    CONSTANT {2.646926e-05 * recharge}
END period
BEGIN period 23
  recharge
    CONSTANT {1.200000e-05 * recharge}
END period
BEGIN period 24
  recharge
    CONSTANT {2.646926e-05 * recharge}
END period
BEGIN period 25
  recharge
    CONSTANT {6.600000e-05 * recharge}
END period
