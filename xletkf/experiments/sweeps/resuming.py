"""Resume a store only for the sweep that made it, and say what cannot be told."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from xletkf.core.errors import warn
from xletkf.experiments.sweeps.identity import listed
from xletkf.experiments.sweeps.inputs import changed_inputs
from xletkf.experiments.sweeps.running import Runs
from xletkf.experiments.sweeps.store import Store
from xletkf.experiments.sweeps.subjects import Function
from xletkf.io.identity import Survey


def check_store(
    store: Store, runs: Runs, description: Mapping[str, Any], survey: Survey, has_run: bool
) -> None:
    """Refuse a store that holds the results of something else, and warn if it may.

    Args:
        store: As it was opened.
        runs: What is to run.
        description: Theirs.
        survey: Theirs.
        has_run: Whether this process has swept the same function before.
    """
    there, here = dict(store.description), dict(description)
    changes: list[str] = []
    if store.identity is None:
        doubts = [f"it has no record of {name} to compare" for name in runs.undescribed()]
    else:
        changes, doubts = store.identity.compare(survey, has_run=has_run)
        files = changed_inputs(store.identity.files, store.folder)
        doubts += [f"the file {name} has changed" for name in files]
        # Where the identity reaches, it overrules the description, which reads source from disk.
        surveyed = store.identity.parts.keys() & survey.parts.keys()
        for each in (there, here):
            if isinstance(runs.subject, Function):
                each["settings"] = {}
            each["grid"] = {
                name: "surveyed" if (f"the grid of {name}",) in surveyed else values
                for name, values in each["grid"].items()
            }
    if differences := _differences(there, here, runs.subject.defaults()) + changes:
        raise ValueError(
            f"The store {store.folder} was made with other settings: {listed(differences)}. "
            "Use those settings, or another folder."
        )
    if doubts:
        warn(
            f"The results in the store {store.folder} may be out of date: {listed(doubts)}. "
            "If that changes the runs, use another folder."
        )


def _differences(
    stored: Mapping[str, Any], asked: Mapping[str, Any], defaults: Mapping[str, Any]
) -> list[str]:
    def flat(description: Mapping[str, Any]) -> dict[str, Any]:
        swept = {f"the grid of {name}": values for name, values in description["grid"].items()}
        return {
            # A setting that a later version adds is no difference while it keeps its default.
            **defaults,
            **description["settings"],
            **swept,
            **{f"the {key}": description[key] for key in ("experiment", "seed")},
            "the list of swept settings": list(description["grid"]),
            "keep": description["keep"],
        }

    there, here = flat(stored), flat(asked)
    return [
        f"{name} is {_shown(there, name)} there and {_shown(here, name)} here"
        for name in {**there, **here}
        if there.get(name, ...) != here.get(name, ...)
    ]


def _shown(settings: Mapping[str, Any], name: str) -> str:
    return repr(settings[name]) if name in settings else "absent"
