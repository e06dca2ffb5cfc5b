"""The paths under which earlier releases kept their modules, for programs and pickles."""

from __future__ import annotations

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGES = {
    "core": "errors expressions geometry labels quantities randomness reducing signals times",
    "io": "archive atomic checkpoints identity netcdf restarts",
    "analysis": "filters inflation localization",
    "models": "members priors",
    "drivers": "calibration cycling estimation tuning",
    "diagnostics": "accessor metrics",
    "experiments": "sweeps",
}
MODULES = {
    **{name: f"{home}.{name}" for home, names in _PACKAGES.items() for name in names.split()},
    "observing": "obs",
    "paper": "experiments.reproduction",
    "analysis.sensing": "analysis.nonlocal_obs",
}


class _Finder:
    """Imports an old path as the very module that now stands for it."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        for old, new in MODULES.items() if name.startswith("xletkf.") else ():
            if f"{name}.".startswith(f"xletkf.{old}."):
                target = name.replace(f"xletkf.{old}", f"xletkf.{new}", 1)
                if importlib.util.find_spec(target):
                    return ModuleSpec(name, self, loader_state=target)  # type: ignore[arg-type]
        return None

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)


sys.meta_path.insert(0, _Finder())
