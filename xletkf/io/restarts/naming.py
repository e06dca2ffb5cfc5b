"""Name the output files, and keep them off the inputs."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

from xletkf.io.atomic import writable_path


def output_paths(output: str, backgrounds: Sequence[Path]) -> list[Path]:
    """One output for each background file.

    A member's label is the part in which the inputs' paths differ, so that it keeps its number
    in whatever order the shell lists them.

    Examples:
        >>> members = [Path("in/mem10.nc"), Path("in/mem2.nc")]
        >>> [path.name for path in output_paths("analysis.nc", members)]
        ['analysis_10.nc', 'analysis_2.nc']
        >>> [path.as_posix() for path in output_paths("run{member}/restart.nc", members)]
        ['run10/restart.nc', 'run2/restart.nc']
    """
    target = Path(output).expanduser()
    if "{member}" in output:
        return [Path(str(target).replace("{member}", label)) for label in _labels(backgrounds)]
    if target.is_dir() or output.endswith(("/", os.sep)):
        whole = [Path(os.path.abspath(path)) for path in backgrounds]
        shared = os.path.commonpath([path.parent for path in whole])
        return [target / path.relative_to(shared) for path in whole]
    if len(backgrounds) == 1:
        return [target]
    return [target.with_stem(f"{target.stem}_{label}") for label in _labels(backgrounds)]


def _labels(paths: Sequence[Path]) -> list[str]:
    if len(paths) == 1:
        raise ValueError("{member} in the output needs one background file for each member.")
    words = [re.findall(r"\d+|[^\W\d_]+|[\W_]", os.path.abspath(path)) for path in paths]
    start = _shared_length(words)
    ends = [each[start:][::-1] for each in words]
    end = _shared_length(ends)
    return ["".join(each[end:][::-1]).replace(os.sep, "_") for each in ends]


def _shared_length(lists: list[list[str]]) -> int:
    alike = [len(set(words)) == 1 for words in zip(*lists, strict=False)]
    return [*alike, False].index(False)


def protect_inputs(
    outputs: Sequence[Path], inputs: Sequence[Path], grids: Sequence[Path] = ()
) -> None:
    """Refuse outputs that are an input or one another, under any name, or cannot be written."""
    seen: dict[object, Path] = {}
    for path in inputs:
        if _identity(path) in seen:
            raise ValueError(f"{path} and {seen[_identity(path)]} are one file. List each once.")
        seen[_identity(path)] = path
    seen |= {_identity(path): path for path in grids}  # A member may serve as the grid.
    for path in outputs:
        if (other := seen.get(_identity(path))) is not None:
            role = "input" if any(other is each for each in (*inputs, *grids)) else "output"
            raise ValueError(f"{path} would overwrite the {role} {other}. Choose another name.")
        seen[_identity(path)] = path
        if path.parent.exists():
            writable_path(path)


def _identity(path: Path) -> object:
    """The same for all hard and symbolic links to a file."""
    real = path.expanduser().resolve()  # First, as `new/../old.nc` exists only once `new` is made.
    if real.exists():
        status = real.stat()
        return status.st_dev, status.st_ino
    return real
