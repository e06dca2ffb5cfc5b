"""What each kind of data holds: a label, and the values inside it."""

from __future__ import annotations

import collections
import concurrent.futures
import contextvars
import copyreg
import dataclasses
import datetime
import enum
import functools
import io
import logging
import os
import queue
import random
import threading
import weakref
from collections.abc import Mapping
from types import MappingProxyType, MemberDescriptorType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.io.identity.digests import LARGEST_READ_BYTES

# They serve a program, and hold nothing that decides its results.
_MACHINERY = (
    *(logging.Logger, logging.LoggerAdapter, logging.Handler, concurrent.futures.Executor),
    *(type(threading.Lock()), type(threading.RLock()), threading.local, threading.Thread),
    *(threading.Event, threading.Condition, threading.Semaphore, threading.Barrier),
    *(queue.Queue, queue.SimpleQueue, contextvars.ContextVar, weakref.finalize),
    *(weakref.WeakKeyDictionary, weakref.WeakValueDictionary, weakref.WeakSet),
    type(os.environ),  # Only the variables that a function names are looked at.
)
_PACKAGES_OF_MACHINERY = (
    "distributed",
    "multiprocessing",
    "tqdm",
    "loguru",
    "matplotlib",
    "tempfile",
)
_SPELT_OUT = (
    *(type(None), bool, int, float, complex, str, bytes, range, type(...)),
    *(datetime.date, datetime.datetime, datetime.timedelta, pd.Timestamp, pd.Timedelta),
)
MAPPINGS = (dict, MappingProxyType, collections.UserDict, collections.ChainMap)
SEQUENCES = (list, tuple, collections.deque)


def is_spelt_out(value: Any) -> bool:
    """Whether its repr is all that there is to it."""
    return type(value) in _SPELT_OUT or type(value).__module__.startswith("cftime.")


def is_machinery(value: Any) -> bool:
    if isinstance(value, io.IOBase):
        return not isinstance(value, io.StringIO | io.BytesIO)
    if any(value is each.__self__ for each in (np.random.rand, random.random)):  # type: ignore[attr-defined]
        return True  # The global generators, which start anew in every process.
    package = type(value).__module__.partition(".")[0]
    is_future = type(value).__name__ == "Future"  # It stands for data.
    return isinstance(value, _MACHINERY) or (package in _PACKAGES_OF_MACHINERY and not is_future)


def is_large_and_on_disk(value: Any) -> bool:
    """Whether it is a variable that xarray has yet to read, and too large to read for this."""
    if not isinstance(value, xr.Variable) or value.chunks or value.nbytes <= LARGEST_READ_BYTES:
        return False
    return not getattr(value, "_in_memory", True)  # There is no public way to ask.


def table_contents(value: Any) -> Any:
    """The plain arrays and labels of a labelled or composite array, or None for anything else."""
    if isinstance(value, xr.DataArray):
        return value.name, value.variable, dict(value.coords.variables)
    if isinstance(value, xr.Dataset):
        return list(value.data_vars), dict(value.variables), _lasting(value.attrs)
    if isinstance(value, xr.Variable):
        return value.dims, value.data, _lasting(value.attrs)
    if isinstance(value, pd.DataFrame):
        return value.columns, value.index, [each.array for _, each in value.items()], value.attrs
    if isinstance(value, pd.Series):
        return value.name, value.index, value.array, value.attrs
    if isinstance(value, pd.Index):
        return list(value.names), np.asarray(value)
    if isinstance(value, pd.Categorical):
        return value.categories, value.codes
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return np.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        return value.data, np.ma.getmaskarray(value)
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:  # Padding holds any bytes.
        return [(name, np.asarray(value[name])) for name in value.dtype.names]
    if isinstance(value, np.ndarray) and value.dtype.kind in "OT":
        return value.shape, value.ravel().tolist()
    if type(value).__module__.startswith("scipy.sparse") and hasattr(value, "tocoo"):
        entries = value.tocsr(copy=True)
        entries.sum_duplicates()
        return entries.shape, entries.data, entries.indices, entries.indptr
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, np.random.RandomState):
        return value.get_state()
    return None


def _lasting(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if key != "history"}  # It holds the time.


def changed_fields(record: Any) -> dict[str, Any]:
    """A dataclass's fields without those at a plain default, so that a version can add some."""
    found = {each: getattr(record, each.name, None) for each in dataclasses.fields(record)}
    if type(record).__module__.startswith("xletkf."):  # Elsewhere, arrays are marked so too.
        found = {each: value for each, value in found.items() if each.compare}
    return {
        each.name: value
        for each, value in found.items()
        if each.init and not (is_spelt_out(value) and repr(value) == repr(each.default))
    }


def attributes(value: Any) -> dict[str, Any]:
    """What an object holds in its `__dict__` and its slots, without what it has only cached."""
    slots = {
        name: getattr(value, name, None)
        for kind in type(value).__mro__
        for name, each in vars(kind).items()
        if isinstance(each, MemberDescriptorType) and "__slots__" in vars(kind)
    }
    return _uncached(value, {**getattr(value, "__dict__", {}), **slots})


def _uncached(value: Any, state: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: each
        for name, each in state.items()
        if not isinstance(getattr(type(value), name, None), functools.cached_property)
    }


def pickled_contents(value: Any) -> dict[str, Any]:
    """What pickle would keep of an object. Raises an error for one that pickle refuses."""
    if isinstance(value, enum.Enum):
        return {"name": value.name, "value": value.value}
    reducer = copyreg.dispatch_table.get(type(value))
    reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return {"name": reduced}
    arguments, state, items, entries = (list(reduced) + [None] * 3)[1:5]
    found = {
        "(arguments)": tuple(each for each in arguments if each is not type(value)),
        "(items)": items and list(items),
        "(entries)": entries and dict(entries),
    }
    found = {name: each for name, each in found.items() if each}
    if isinstance(state, dict) and all(isinstance(name, str) for name in state):
        return found | _uncached(value, state)
    return found if state is None else found | {"(state)": state}
