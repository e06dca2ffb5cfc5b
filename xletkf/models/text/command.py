"""`TextCommand`."""

from __future__ import annotations

import copy
import os
import shutil
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import check_names, check_number, warn
from xletkf.core.expressions import Formula, parse
from xletkf.core.labels import DEFAULT_NAME
from xletkf.io.identity.digests import file_digest
from xletkf.models.members.programs import LOG, Program
from xletkf.models.members.stacking import split
from xletkf.models.text.inputs import Scalars, Template, array_texts
from xletkf.models.text.instructions import Instructions
from xletkf.models.text.results import TABLE_OPTIONS, Key, Simulated, Wanted, plain, read_table

Files = str | Sequence[str] | Mapping[str, Any]
_MARK = ".xletkf-member"  # Only a folder that has it is ever emptied.


@dataclass(frozen=True)
class TextCommand(Program):
    """A forward model for `calibrate` that is a program with text files.

    Each run gets a fresh copy of the template folder, with the member's values written into it.
    The names of the files are relative to that folder. `folder`, `timeout`, `jobs`, `retries` and
    `base` are as in `Command`.

    Args:
        line: The program and its arguments, as in `Command`. It may have `{member}`.
        template: The folder with the program's files.
        arrays: For each file that is a plain array, the variable or an expression such as
            `"exp(lnk)"`. A dimension in the file's name, as in `"k{layer}.txt"`, gives one each.
        templates: Files with fields such as `{storage}` and `{2 * rate:10.3e}`, or PEST's
            template files. Each is written without its ending `.tpl`, or else in its own place.
            Or a mapping from the files that are written to their templates.
        tables: Results with a column for each name, or with a column of names. As a mapping, each
            has options: `time_units`, and `time`, `value`, `time_format`, `dayfirst`, `timezone`,
            `delimiter`, `decimal` and `encoding` as in `read_observations`.
        instructions: PEST's instruction files, each for the output that has its name without the
            ending `.ins`. Or a mapping from outputs to their instruction files.
        by: The observations' column of names. By default `name` or `station`.
        interpolate: Whether an observation may lie between two times of a table.
        inactive: What an array has where the parameter is NaN.
    """

    _: KW_ONLY
    template: str | os.PathLike[str]
    arrays: Mapping[str, str] = field(default_factory=dict)
    templates: Files = ()
    tables: Files = ()
    instructions: Files = ()
    by: str | None = None
    interpolate: bool = False
    inactive: float = 0.0

    _formulas: dict[str, Formula] = field(init=False, repr=False, compare=False)
    _templates: dict[str, Template] = field(init=False, repr=False, compare=False)
    _instructions: dict[str, Instructions] = field(init=False, repr=False, compare=False)
    _tables: dict[str, Any] = field(init=False, repr=False, compare=False)
    _wanted: Wanted = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        home = Path(self.base, Path(self.template).expanduser())
        if not home.is_dir():
            raise ValueError(f"The template folder {home} does not exist.")
        if self.folder is not None and Path(self.folder).resolve().is_relative_to(home.resolve()):
            raise ValueError(f"The members' folder must lie outside the template folder {home}.")
        if not isinstance(self.arrays, Mapping):
            raise ValueError("arrays must map files to variables, as {'k.txt': 'k'}.")
        check_number("inactive", self.inactive)
        tables = self.tables
        tables = dict(tables) if isinstance(tables, Mapping) else {n: {} for n in _listed(tables)}
        for name, options in tables.items():
            if not isinstance(options, Mapping):
                raise ValueError(f"tables must give {name!r} its options, as {{'time': 'day'}}.")
            check_names(f"The table {name}", options, TABLE_OPTIONS)
        templates, guides = _paired(self.templates, ".tpl"), _paired(self.instructions, ".ins")
        if not (tables or guides):
            raise ValueError("Name the program's results, as tables or by instructions.")
        for name in (*self.arrays, *templates, *tables, *guides):
            if not Path(name).parts or os.path.isabs(name) or ".." in Path(name).parts:
                raise ValueError(f"{name!r} must name a file inside each member's folder.")
        for name in self.arrays.keys() & templates.keys():
            raise ValueError(f"{name} is both among the arrays and among the templates.")
        for name in (*templates.values(), *guides.values()):
            if not (home / name).is_file():
                raise ValueError(f"{home / name} does not exist.")
        vars(self).update(
            template=home,
            _formulas={name: parse(str(each)) for name, each in self.arrays.items()},
            _templates={name: Template.read(home / each) for name, each in templates.items()},
            _instructions={name: Instructions.read(home / each) for name, each in guides.items()},
            _tables=tables,
        )

    def __call__(self, ensemble: Any, start: Any, end: Any) -> Any:
        raise ValueError("A TextCommand cannot be cycled. Give it to calibrate or to scenario.")

    @property
    def _outputs(self) -> list[str]:
        return [*self._tables, *self._instructions]

    @property
    def _identity(self) -> Any:
        """What a checkpoint compares: the settings, and every file that a run is given."""
        home = Path(self.template)
        files = {
            path.relative_to(home).as_posix(): file_digest(str(path))
            for path in sorted(home.rglob("*"))
            if path.is_file()
        }
        inputs = self.arrays, self.templates, self.inactive, list(self._named_files().values())
        return self.line, files, inputs, self._tables, self.instructions, self.by, self.interpolate

    def _observing(self, observations: xr.Dataset, ensemble: Any, dim: Hashable) -> TextCommand:
        """The model of these observations, once all is checked that needs no run."""
        bound, wanted = copy.copy(self), Wanted.of(observations, self.by)
        vars(bound)["_wanted"] = wanted
        known: dict[Key, Path] = {}
        for each in self._instructions.values():
            for key in ((plain(name), "") for name in each.names):
                if key in known:
                    raise ValueError(f"Both {known[key]} and {each.path} read {key[0]!r}.")
                known[key] = each.path
        for key in wanted.rows:
            if (key[0], "") in known:
                wanted.require_one_time(key, known[key[0], ""])
        if not self._tables:
            wanted.require(known, ", ".join(str(e.path) for e in self._instructions.values()))
        member = _as_dataset(split(ensemble.isel({dim: [0]}), dim)[0])
        list(self._inputs(member))
        scalars = Scalars(member)
        written = {name for each in self._formulas.values() for name in each.inputs}
        written = written.union(*(each.variables(scalars) for each in self._templates.values()))
        varying = [name for name, each in _as_dataset(ensemble).items() if dim in each.dims]
        if unused := [str(name) for name in varying if name not in written]:
            warn(f"No array or template has {', '.join(unused)}, so the program never sees that.")
        return bound

    def _inputs(self, member: xr.Dataset) -> Iterator[tuple[str, str]]:
        for name, formula in self._formulas.items():
            yield from array_texts(name, formula, member, self.inactive)
        scalars = Scalars(member if self._templates else xr.Dataset())
        yield from ((name, each.filled(scalars)) for name, each in self._templates.items())

    def _paths(self, folder: Path) -> dict[str, Path]:
        if self._mentions("input") or self._mentions("output"):
            raise ValueError(
                "A TextCommand has no {input} or {output}. Name its files as they are."
            )
        return {}

    def _located(self, word: str, is_program: bool) -> str:
        """A file of the template, or one that is written or read, is the member's own copy."""
        own = {os.path.normpath(n) for n in (*self.arrays, *self._templates, *self._outputs)}
        is_own = os.path.normpath(word) in own or Path(self.template, word).is_file()
        return (
            word if is_own and ".." not in Path(word).parts else super()._located(word, is_program)
        )

    def _check_program(self) -> None:
        word = str(self.line[0])
        if not (os.path.dirname(word) and shutil.which(Path(self.template, word))):
            super()._check_program()

    def _write(self, member: Any, folder: Path) -> None:
        left = [path for path in folder.iterdir() if path.name != LOG]
        if left and not (folder / _MARK).exists():
            raise ValueError(f"{folder} holds files that are not a run's. Choose another folder.")
        for path in (path for path in left if path.name != _MARK):
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
        (folder / _MARK).touch()
        shutil.copytree(self.template, folder, copy_function=_copy, dirs_exist_ok=True)
        for directory, _, _ in os.walk(folder):
            os.chmod(directory, os.stat(directory).st_mode | 0o700)
        for name in self._outputs:  # An old result must never pass for this member's.
            (folder / name).unlink(missing_ok=True)
        for name, text in self._inputs(_as_dataset(member)):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text, "utf-8", "surrogateescape")

    def _read(self, member: Any, folder: Path) -> np.ndarray:
        found: dict[Key, Simulated] = {}
        names = self._wanted.names
        for name in self._outputs:
            if not (folder / name).is_file():
                raise ChildProcessError(f"the program did not write {folder / name}")
        results = [read_table(folder / n, names, options) for n, options in self._tables.items()]
        for name, each in self._instructions.items():
            numbers = each.follow(path := folder / name).items()
            results.append({(plain(n), ""): Simulated(path, np.array([v])) for n, v in numbers})
        for one in results:
            for key in (key for key in one.keys() & found.keys() if key[0] in names):
                raise ValueError(f"Both {found[key].path} and {one[key].path} have {key[0]!r}")
            found |= one
        files = ", ".join(str(folder / name) for name in self._outputs)
        return self._wanted.pick(found, files, self.interpolate)


def _copy(source: str, target: str) -> None:
    """A template may be read-only, but the program writes in its copy."""
    shutil.copyfile(source, target)
    os.chmod(target, os.stat(source).st_mode | 0o200)


def _as_dataset(data: Any) -> xr.Dataset:
    return data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or DEFAULT_NAME)


def _listed(names: Any) -> list[str]:
    return [os.fspath(each) for each in ([names] if isinstance(names, str | Path) else names)]


def _paired(given: Files, ending: str) -> dict[str, str]:
    """From the program's files to those that describe them."""
    if isinstance(given, Mapping):
        return {os.fspath(name): os.fspath(each) for name, each in given.items()}
    pairs = {n[: -len(ending)] if n.lower().endswith(ending) else n: n for n in _listed(given)}
    for name in (name for name, each in pairs.items() if name == each and ending == ".ins"):
        raise ValueError(f"Say which output {name} reads, as instructions={{output: {name!r}}}.")
    return pairs
