"""Where points are, how far apart, and how to interpolate between them."""

from xletkf.core.geometry.cartesian import Cartesian
from xletkf.core.geometry.grid import Geometry, Grid
from xletkf.core.geometry.positions import Geometries, grid_of
from xletkf.core.geometry.ring import Ring, rolling_window
from xletkf.core.geometry.sphere import Sphere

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
