"""CF-NetCDF archives of runs, sweeps and ensembles."""

from xletkf.io.archive.files import load, save

__all__ = ["load", "save"]
