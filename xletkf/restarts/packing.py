from xletkf.netcdf.packing import Packing as Packing
