"""Run the studies into a folder."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from xletkf.experiments.reproduction.studies import Study
from xletkf.experiments.sweeps import sweep
from xletkf.io.archive import load, save
from xletkf.io.atomic import PARTIAL_SUFFIX


def run_studies(studies: Mapping[str, Study], folder: Path) -> dict[str, xr.Dataset]:
    """Write `NAME.nc` for each study, resuming from `stores/NAME`, and read the files back."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give the name of a folder.")
    # All stores are opened first, so that one with other settings stops us before any work.
    sweeps = {
        name: sweep(**vars(study), store=folder / "stores" / name)
        for name, study in studies.items()
    }
    for number, (name, lazy) in enumerate(sweeps.items(), 1):
        print(f"[{number}/{len(sweeps)}] {name}: {lazy.diverged.size:,} runs", file=sys.stderr)
        for left_by_a_kill in folder.glob(f"{name}.nc.*{PARTIAL_SUFFIX}"):
            left_by_a_kill.unlink()
        save(lazy, folder / f"{name}.nc", progress=sys.stderr.isatty())
    return {name: load(folder / f"{name}.nc") for name in sweeps}
