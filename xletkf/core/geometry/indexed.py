"""CF's global grids whose cells are known by their numbers: HEALPix and the reduced Gaussian."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.geometry.grid import Grid
from xletkf.core.geometry.metadata import Variables
from xletkf.core.geometry.sphere import Sphere

_FINEST = 29  # HEALPix's highest refinement level


def indexed_grid(label: str, variables: Variables, fitting: Variables) -> Grid | None:
    """The cells' centres, if `label` is such a mapping. `fitting` may hold their numbers."""
    attrs = variables[label].attrs
    kind = attrs.get("grid_mapping_name")
    if kind not in ("healpix", "reduced_gaussian"):
        return None
    marked = [k for k, v in fitting.items() if v.attrs.get("standard_name") == f"{kind}_index"]
    try:
        key = next(iter(marked), "cell")
        index = fitting[key].values.astype(np.int64)
        lat, lon = (
            _healpix(index, attrs) if kind == "healpix" else _gaussian(index, attrs, variables)
        )
    except (KeyError, ValueError) as error:
        what = f"a coordinate with the standard name {kind}_index" if not marked else error
        raise ValueError(
            f"The grid_mapping {label!r} cannot be read: it lacks or misstates {what}. Add the "
            "true latitudes and longitudes."
        ) from None
    angles = [xr.Variable(fitting[key].dims, each) for each in (lat, lon)]
    grid = Grid.of(Sphere(f"{key}_lat", f"{key}_lon"), angles)
    return replace(grid, origin=f"{key}, converted by its grid_mapping {label}")


def _gaussian(
    index: np.ndarray, attrs: dict[Any, Any], variables: Variables
) -> tuple[np.ndarray, np.ndarray]:
    """Points are counted eastward along each latitude, from the north."""
    lats = np.sort(variables[attrs["latitude_dimension"]].values)[::-1]
    if "points_per_latitude" in attrs:
        ends = np.cumsum(variables[attrs["points_per_latitude"]].values, dtype=np.int64)
    else:
        ends = variables[attrs["accumulated_points_per_latitude"]].values.astype(np.int64)
    if index.min() < 0 or index.max() >= ends[-1]:
        raise ValueError("the number of its points")
    row, counts = np.searchsorted(ends, index, "right"), np.diff(ends, prepend=0)
    share = 1 - (ends[row] - index) / counts[row]
    return lats[row], float(attrs.get("longitude_of_first_meridian", 0)) + 360 * share


def _healpix(index: np.ndarray, attrs: dict[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    """After Gorski et al. (2005): a cell's ring, from 1 in the north, and its place on it."""
    # Files from before CF 1.13 call these healpix_order and healpix_nside.
    scheme = str(attrs.get("healpix_order") or attrs["indexing_scheme"]).lower()
    side: Any
    if scheme == "nuniq":
        side = 2 ** (np.searchsorted(4 ** np.arange(1, _FINEST + 2), index, "right") - 1)
        index = index - 4 * side**2
    elif scheme == "zuniq":
        lowest_bit = index & -index
        side, index = 2**_FINEST // np.sqrt(lowest_bit).astype(np.int64), index // lowest_bit // 2
    elif scheme in ("nested", "nest", "ring"):
        side = np.int64(attrs.get("healpix_nside") or 2 ** int(attrs["refinement_level"]))
    else:
        raise ValueError("'indexing_scheme'")
    if (index < 0).any() or (index >= 12 * side**2).any():
        raise ValueError("'refinement_level'")
    ring, turn = (_on_rings if scheme == "ring" else _nested)(index, side)
    from_pole = np.minimum(ring, 4 * side - ring) / side
    sine = np.where(from_pole < 1, 1 - from_pole**2 / 3, (2 - from_pole) * 2 / 3)
    return _geodetic(np.arcsin(np.copysign(sine, 2 * side - ring)), attrs), 360 * turn % 360


def _on_rings(index: np.ndarray, side: Any) -> tuple[np.ndarray, np.ndarray]:
    in_cap, mirrored = 2 * side * (side - 1), np.minimum(index, 12 * side**2 - 1 - index)
    ring = ((1 + np.sqrt(1 + 2.0 * mirrored)) // 2).astype(np.int64)
    turn = (mirrored - 2 * ring * (ring - 1) + 0.5) / (4 * ring)
    south, polar = mirrored != index, mirrored < in_cap
    row, place = np.divmod(index - in_cap, 4 * side)
    return (
        np.where(polar, np.where(south, 4 * side - ring, ring), side + row),
        np.where(polar, np.where(south, 1 - turn, turn), (place + (row % 2 == 0) / 2) / (4 * side)),
    )


def _nested(index: np.ndarray, side: Any) -> tuple[np.ndarray, np.ndarray]:
    face, within = np.divmod(index, side**2)
    bits = range(int(np.max(side)).bit_length())
    x, y = (sum((within >> (2 * bit + odd) & 1) << bit for bit in bits) for odd in (0, 1))
    ring = (2 + face // 4) * side - x - y - 1
    cells = np.minimum(np.minimum(ring, 4 * side - ring), side)  # in a quarter of the ring
    return ring, (2 * (face % 4) + (face // 4 != 1) + (x - y) / cells) / 8


def _geodetic(authalic: np.ndarray, attrs: dict[Any, Any]) -> np.ndarray:
    """In degrees, by the series of Snyder (1987), formula 3-18."""
    flattening = 1 / float(attrs.get("inverse_flattening") or np.inf)
    if "semi_minor_axis" in attrs:
        flattening = 1 - float(attrs["semi_minor_axis"]) / float(attrs["semi_major_axis"])
    e2 = flattening * (2 - flattening)
    first, second = e2 / 3 + 31 * e2**2 / 180, 23 * e2**2 / 360
    return np.degrees(authalic + first * np.sin(2 * authalic) + second * np.sin(4 * authalic))
