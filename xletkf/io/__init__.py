"""Files: NetCDF, atomic writes, archives, restart files, checkpoints and identity."""
