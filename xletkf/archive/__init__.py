"""CF-NetCDF archives of runs, sweeps and ensembles."""

from xletkf.archive.files import load, save

__all__ = ["load", "save"]
