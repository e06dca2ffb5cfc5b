"""What models call the things that they do not declare. A further model is a further row."""

from __future__ import annotations

import re
from typing import NamedTuple

_PREFIX = r"(x|nav_|obs_|geo|grid_|[tucve])?"
_POINT = r"s?(_?(m|[uvcthq]|c[uv]|bu|rho|psi|cell|edge|vertex|grid_[tuvwf]))?"
POSITION_NAMES = {
    "latitude": re.compile(rf"{_PREFIX}lat(itude)?{_POINT}|gphi[tuvf]", re.I),
    "longitude": re.compile(rf"{_PREFIX}lon(g|gitude)?{_POINT}|glam[tuvf]", re.I),
}
POSITION_WORD = re.compile(r"lat(itude)?|lon(gitude|g)?|gphi|glam", re.I)
RADIAN_NAMES = re.compile(r"(lat|lon)(Cell|Edge|Vertex)")  # MPAS
# The axes of a rotated or projected grid, by their standard names and then their usual ones.
MAPPED_AXES = {
    "x": (
        ("grid_longitude", "projection_x_coordinate", "projection_x_angular_coordinate"),
        ("grid_longitude", "rlon", "x"),
    ),
    "y": (
        ("grid_latitude", "projection_y_coordinate", "projection_y_angular_coordinate"),
        ("grid_latitude", "rlat", "y"),
    ),
}
X_DIMS = re.compile(r"(west_east|xi?|n?i|nx|r?n?lon)(_.*|[hqcgtu]|dim)?", re.I)
FACE_ENDING = "_stag"  # WRF's, for a dimension of cell faces

# NEMO and CICE keep all staggered points on the same dimensions, and tell them by a letter.
POINT_OF_POSITION = re.compile(r"(?:gphi|glam)([tuvf])|([tu])l(?:at|on)", re.I)
POINT_OF_DIM = re.compile(r"depth([uv])|[xy]_grid_([uv])", re.I)
POINT_OF_MASK = re.compile(r"([tuvwf])mask(?:util)?")

# Non-zero where there is water: ROMS, NEMO and CICE, MOM6, MITgcm.
MASK_NAMES = re.compile(r"mask_(rho|u|v|psi)|[tuvwf]mask(util)?|wet(_[uvc])?|mask[CWS]")
# These count each column's wet levels, plus the number given: POP, MPAS-Ocean, FESOM.
WET_LEVEL_COUNTS = {"KMT": 0, "maxLevelCell": 0, "nlevels_nod2D": 1, "nlevels": 1}
COUNTED_LEVEL_DIMS = ("z_t", "nVertLevels", "nz1")

LEVEL_NAMES = {
    "pressure": re.compile(r"(air_)?pres(sure)?(_level)?|plev|isobaricInhPa", re.I),
    "height": re.compile(r"height|alt(itude)?|zgrid|zcor|zCoordinates", re.I),
    "depth": re.compile(r"depth[tuvw]?|gdept_0|nav_lev|lev(grnd|soi)", re.I),
}
LEVEL_STANDARD_NAMES = {
    "pressure": re.compile(r"(air|sea_water)_pressure"),
    "height": re.compile(r"altitude|(geopotential_)?height|height_above_(?!sea_floor).*"),
    "depth": re.compile(r"depth(_below_geoid)?"),
}
# The ground's pressure and height, by standard name or name.
SURFACE_NAMES = {
    "pressure": ("surface_air_pressure", "surface_pressure", "PSFC", "PS", "ps", "sp"),
    "height": ("surface_altitude", "HGT", "ter", "orog"),
}


class LevelRow(NamedTuple):
    """A vertical coordinate, in Pa or m. In the sea it is a height, with a surface and a depth."""

    kind: str
    expression: str
    sea: tuple[str, str] | None = None


def _roms(s: str, c: str) -> LevelRow:
    first, second = f"(hc*{s} + (h - hc)*{c}) / h", f"(hc*{s} + h*{c}) / (hc + h)"
    stretched = f"where(Vtransform == 1, {first}, {second})"
    return LevelRow("height", f"zeta + (zeta + h) * {stretched}", ("zeta", "h"))


LEVEL_ROWS = (
    LevelRow("pressure", "P + PB"),  # WRF
    LevelRow("height", "(PH + PHB) / 9.81"),
    LevelRow("pressure", "pressure_p + pressure_base"),  # MPAS
    _roms("s_rho", "Cs_r"),
    _roms("s_w", "Cs_w"),
)
_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
# What models write for the standard names of CF's Appendix D.
LEVEL_ALIASES = {
    "hybrid_sigma_pressure": _HYBRID,  # ECHAM and CDO
    "ocean_sigma/general_coordinate": "ocean_sigma_coordinate",  # FVCOM
}
# Formulas that go without saying: their description, standard name and terms.
IMPLIED_TERMS = (("hyam * P0 + hybm * PS", _HYBRID, "a: hyam b: hybm p0: P0 ps: PS"),)  # CAM


def letter(pattern: re.Pattern[str], name: object) -> str | None:
    """The letter of the staggered point that a name speaks of."""
    found = pattern.fullmatch(str(name))
    return found and next(each for each in found.groups() if each).lower()
