"""What a sweep runs: a built-in experiment or a user's function, behind one interface."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any

from xletkf.core.errors import check_names
from xletkf.core.randomness import generator
from xletkf.experiments import Experiment
from xletkf.experiments.sweeps.description import (
    describe,
    describe_function,
    is_described,
    undescribed,
)
from xletkf.experiments.sweeps.grid import Grid

_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


@dataclasses.dataclass(frozen=True)
class BuiltIn:
    """An experiment's class and the settings that the sweep leaves fixed."""

    kind: type[Experiment]
    fixed: Mapping[str, Any]
    takes_keys = True

    @property
    def name(self) -> str:
        return self.kind.__name__

    @property
    def filter_settings(self) -> Collection[str]:
        """The settings whose runs share a truth and its observations."""
        return self.kind.FILTER_SETTINGS

    def __call__(self, settings: Mapping[str, Any], seed: int, realization: int) -> Experiment:
        return self.kind(**self.fixed, **settings)

    def check(self, grid: Grid) -> None:
        """Refuse now what would stop the sweep halfway: an experiment checks its own settings."""
        check_names(self.name, grid, [field.name for field in dataclasses.fields(self.kind)])
        for values in itertools.product(*grid.values()):
            self(dict(zip(grid, values, strict=True)), 0, 0)

    def settings(self) -> dict[str, Any]:
        return {name: describe(value) for name, value in self.fixed.items()}

    def defaults(self) -> dict[str, Any]:
        return {name: describe(value) for name, value in _defaults(self.kind).items()}

    def roots(self) -> dict[str, Any]:
        """What a store has to look into, beyond `settings`."""
        return {"": self.kind} | {n: v for n, v in self.fixed.items() if not is_described(v)}

    def undescribed(self) -> list[str]:
        own = [] if is_described(self.kind) else [self.name]
        return own + [name for name in self.roots() if name]


@dataclasses.dataclass(frozen=True)
class Function:
    """A user's function of the settings and, where it names them, of `seed` and `realization`."""

    function: Callable[..., Any]
    parameters: Collection[str]
    filter_settings = ()

    @property
    def name(self) -> str:
        return _name_of(self.function)

    @property
    def takes_keys(self) -> bool:
        return "seed" in self.parameters or "realization" in self.parameters

    def __call__(self, settings: Mapping[str, Any], seed: int, realization: int) -> Any:
        return self.function(**settings, **self._keys(seed, realization))

    def _keys(self, seed: int, realization: int) -> dict[str, int]:
        if "seed" in self.parameters and "realization" not in self.parameters:
            # With the sweep's own seed, every realization would be the same.
            seed = int(generator(seed, realization, "sweep").integers(2**32))
        keys = {"seed": seed, "realization": realization}
        return {name: key for name, key in keys.items() if name in self.parameters}

    def check(self, grid: Grid) -> None:
        """Refuse settings that the function does not take, and arguments that it would lack."""
        _check_keywords(self.function, grid)
        signature = inspect.signature(self.function)
        try:
            signature.bind(**grid, **self._keys(0, 0))
        except TypeError as error:
            raise ValueError(
                f"{self.name} cannot be called with the grid's settings: {error}. Add it to the "
                "grid, or fix it with functools.partial."
            ) from error

    def settings(self) -> dict[str, Any]:
        return describe_function(self.function)

    def defaults(self) -> dict[str, Any]:
        return {}

    def roots(self) -> dict[str, Any]:
        return {"": self.function}

    def undescribed(self) -> list[str]:
        return undescribed(self.function)


Subject = BuiltIn | Function


def as_subject(experiment: Any, grid: Grid) -> Subject:
    """The experiment in its common form, checked against the grid."""
    subject = _wrap(experiment, grid)
    subject.check(grid)
    return subject


def _name_of(function: Any) -> str:
    if isinstance(function, functools.partial):
        return _name_of(function.func)
    return getattr(function, "__name__", type(function).__name__)


def _check_keywords(function: Callable[..., Any], names: Collection[str]) -> None:
    parameters = inspect.signature(function).parameters.values()
    if all(each.kind is not each.VAR_KEYWORD for each in parameters):
        known = [each.name for each in parameters if each.kind in _NAMED]
        check_names(_name_of(function), names, known)


def _is_built_in(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Experiment)


def _defaults(kind: type[Experiment]) -> dict[str, Any]:
    fields = dataclasses.fields(kind)
    return {each.name: each.default for each in fields if each.default is not dataclasses.MISSING}


def _wrap(experiment: Any, grid: Grid) -> Subject:
    if isinstance(experiment, functools.partial):
        _check_keywords(experiment.func, experiment.keywords)
    if isinstance(experiment, Experiment):
        kind = type(experiment)
        fixed = {each.name: getattr(experiment, each.name) for each in dataclasses.fields(kind)}
    elif _is_built_in(experiment):
        kind, fixed = experiment, _defaults(experiment)
    elif isinstance(experiment, functools.partial) and _is_built_in(experiment.func):
        kind = experiment.func  # type: ignore[assignment]
        fixed = {**_defaults(kind), **experiment.keywords}
    elif callable(experiment):
        parameters = inspect.signature(experiment).parameters.values()
        return Function(experiment, [each.name for each in parameters if each.kind in _NAMED])
    else:
        raise ValueError(
            "The experiment must be one of xletkf.experiments, such as xl.experiments.spatial, or "
            f"a function of the settings, not {experiment!r}."
        )
    return BuiltIn(kind, {name: value for name, value in fixed.items() if name not in grid})
