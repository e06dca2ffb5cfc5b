"""Compute the transforms on a lattice, and interpolate them (Yang et al. 2009).

The lattice lies in the space in which the geometry embeds its points, so it serves any grid and
does not depend on pieces or chunks. Each cube is cut into simplices along its diagonal.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from xletkf.analysis import tiles as tiling
from xletkf.analysis.network import Network
from xletkf.kernels import layout
from xletkf.kernels.blending import blend_tiles, find_nodes
from xletkf.kernels.lanes import WIDTH
from xletkf.kernels.layout import Batch, Candidates, Ensemble, Tiles
from xletkf.kernels.update import node_transforms

_BITS = 21  # of a node's number, for each axis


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
    if np.abs(tiles.sites[:, : layout.VERTICAL]).max() / group.spacing > 2 ** (_BITS - 1) - 2:
        raise ValueError(f"coarse={group.spacing:g} is too fine for this grid. Is it in its units?")
    shape = len(tiles.group), WIDTH, layout.VERTICAL + 1
    numbers, shares = np.empty(shape, np.int64), np.empty(shape)
    find_nodes(tiles.sites, group.spacing, _BITS, numbers, shares)
    own, nodes = pd.factorize(numbers.ravel())
    sites = np.zeros((layout.SITE_SIZE, len(nodes)))
    for axis in range(layout.VERTICAL):
        sites[axis] = (
            ((nodes >> (_BITS * axis)) & (2**_BITS - 1)) - 2 ** (_BITS - 1)
        ) * group.spacing
    if radius := group.grid.geometry._sphere_radius:
        sites *= radius / np.linalg.norm(sites, axis=0)
    sites[layout.RADIUS] = tiles.sites[0, layout.RADIUS, 0]
    lattice = tiling.make_tiles(
        network, [(index, sites, {group.names[0]: np.arange(len(nodes))[None]})]
    )
    candidates, transforms = search(lattice), np.zeros((len(nodes), members + 1, members + 4))
    most = max(int((candidates.stop - candidates.start).max()), shape[1] * shape[2])
    scratch = layout.new_scratch(members, most)
    node_transforms(lattice, batch, candidates, scratch, transforms)
    blend_tiles(ensemble, tiles, own.reshape(shape), shares, transforms, batch, scratch, key)
