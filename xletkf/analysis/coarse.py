"""Compute the transforms on a lattice, and interpolate them (Yang et al. 2009).

The lattice lies in the space in which the geometry embeds its points, so it serves any grid and
does not depend on pieces or chunks. A vertical localization adds its coordinate as a fourth axis.
Each cube is cut into simplices along its diagonal.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from xletkf.analysis import tiles as tiling
from xletkf.analysis.network import Network
from xletkf.kernels import layout
from xletkf.kernels.blending import blend_tiles, find_nodes
from xletkf.kernels.lanes import STRIP, WIDTH
from xletkf.kernels.layout import Batch, Candidates, Ensemble, Tiles
from xletkf.kernels.update import node_transforms

# How many bits of a node's number hold its index along each axis, without levels and with them.
_BITS = np.array([21, 21, 21]), np.array([17, 17, 17, 12])


def update_coarsely(
    network: Network,
    batch: Batch,
    search: Callable[[Tiles], Candidates],
    ensemble: Ensemble,
    tiles: Tiles,
    key: int,
) -> None:
    """Analyse one group's tiles, in place."""
    index, members = int(tiles.group[0]), len(ensemble.values)
    group = network.plan.groups[index]
    assert group.grid is not None
    bits = _BITS[len(group.spacing) - 1]
    spacings, middle = np.array(group.spacing[:1] * 2 + group.spacing), 2 ** (bits - 1)
    if (np.abs(tiles.sites[:, : len(bits)]).max(axis=(0, 2)) / spacings > middle - 2).any():
        given = ", ".join(f"{each:g}" for each in group.spacing)
        raise ValueError(f"coarse={given} is too fine for this grid. Is it in its units?")
    shape = len(tiles.group), WIDTH, len(bits) + 1
    numbers, shares, shifts = np.empty(shape, np.int64), np.empty(shape), np.cumsum(bits) - bits
    find_nodes(tiles.sites, spacings, middle, shifts, numbers, shares)
    own, nodes = pd.factorize(numbers.ravel())
    sites = np.repeat(tiles.sites[0, :, :1], len(nodes), axis=1)  # for the radii
    sites[: len(bits)] = ((((nodes[:, None] >> shifts) & (2 * middle - 1)) - middle) * spacings).T
    if radius := group.grid.geometry._sphere_radius:
        sites[: layout.VERTICAL] *= radius / np.linalg.norm(sites[: layout.VERTICAL], axis=0)
    lattice = tiling.make_tiles(
        network, [(index, sites, {group.names[0]: np.arange(len(nodes))[None]})]
    )
    candidates, transforms = search(lattice), np.zeros((len(nodes), members + 1, members + STRIP))
    most = max(int((candidates.stop - candidates.start).max()), shape[1] * shape[2])
    scratch = layout.new_scratch(members, most)
    node_transforms(lattice, batch, candidates, scratch, transforms)
    blend_tiles(ensemble, tiles, own.reshape(shape), shares, transforms, batch, scratch, key)
