"""Where points are, how far apart, and how to interpolate between them."""

from xletkf.geometry.cartesian import Cartesian
from xletkf.geometry.grid import Geometry, Grid
from xletkf.geometry.positions import Geometries, grid_of
from xletkf.geometry.ring import Ring, rolling_window
from xletkf.geometry.sphere import Sphere

__all__ = [
    "Cartesian",
    "Geometries",
    "Geometry",
    "Grid",
    "Ring",
    "Sphere",
    "grid_of",
    "rolling_window",
]
