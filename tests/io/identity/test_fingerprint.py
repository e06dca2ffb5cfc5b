import pickle
import subprocess
import sys
import textwrap
import threading
import types
from pathlib import Path

import cftime
import cloudpickle
import netCDF4
import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
import xarray as xr
from edited_sources import CASES, HEAD
from hypothesis import given
from hypothesis import strategies as st

from xletkf.io.identity import Survey, fingerprint


def loaded(source, value="1.0"):
    module = types.ModuleType("mine")
    exec((HEAD + textwrap.dedent(source)).replace("VALUE", value), vars(module))
    return module


EVERY_CASE = """
import sys, types, edited_sources as e, xletkf.io.identity
for source in e.CASES.values():
    sys.modules["mine"] = module = types.ModuleType("mine")
    exec((e.HEAD + source).replace("VALUE", "1.0"), vars(module))
    print(xletkf.io.identity.fingerprint(module.trial))
"""


@pytest.mark.slow
def test_another_process_agrees(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", None)
    exec(EVERY_CASE, {})
    command, folder = [sys.executable, "-c", EVERY_CASE], Path(__file__).parents[2]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    theirs, ours = done.stdout.split(), capsys.readouterr().out.split()
    assert dict(zip(CASES, theirs, strict=True)) == dict(zip(CASES, ours, strict=True))


def test_comments_docstrings_and_layout_do_not_count_but_what_is_guarded_does():
    plain = """
        def trial(a):
            try:
                b = max(a, 2)
                c = 1 / b
            except ZeroDivisionError:
                c = 0
            return c
    """
    adorned = plain.replace("(a):", "(a):\n            'Text.'  # A remark").replace(
        " 2)", "\n            2)"
    )
    assert fingerprint(loaded(plain).trial) == fingerprint(loaded(adorned).trial)
    moved = plain.replace("try:\n                b = max(a, 2)", "b = max(a, 2)\n            try:")
    assert fingerprint(loaded(plain).trial) != fingerprint(loaded(moved).trial)
    keyword = "def trial(a): return dict(b=a)"
    assert fingerprint(loaded(keyword).trial) != fingerprint(
        loaded(keyword.replace("b=", "c=")).trial
    )


VALUES = st.recursive(
    st.none() | st.integers(0, 2) | st.sampled_from(["0", "", "[0]", 0.5]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner)
        | st.dictionaries(st.sampled_from([0, "0", (0,)]), inner, max_size=2)
    ),
    max_leaves=4,
)


@given(VALUES, VALUES)
def test_values_have_one_fingerprint_exactly_if_they_are_equal(one, other):
    assert (fingerprint(one) == fingerprint(other)) == (one == other)
    assert fingerprint(pickle.loads(cloudpickle.dumps(one))) == fingerprint(one)


def test_the_layout_of_an_array_in_memory_does_not_count():
    array = np.arange(300_000.0).reshape(500, 600)
    assert fingerprint(array) == fingerprint(np.asfortranarray(array)) != fingerprint(array.T)


@pytest.mark.parametrize(
    ("value", "use"),
    [
        (cftime.Datetime360Day(2000, 2, 30), lambda date: date.dayofwk),
        (cftime.datetime(2000, 2, 3, calendar="noleap"), lambda date: date.dayofyr),
        (xr.Dataset(coords={"x": [1, 2]}), lambda data: data.sel(x=1)),
        (scipy.sparse.coo_array(np.eye(2)), lambda matrix: matrix.sum_duplicates()),
        (scipy.spatial.KDTree(np.eye(3)), lambda tree: tree.query([0, 0, 0])),
    ],
)
def test_what_a_value_caches_when_it_is_used_does_not_count(value, use):
    before = fingerprint(value)
    use(value)
    assert fingerprint(value) == before


def test_a_large_variable_is_left_on_disk(tmp_path):
    with netCDF4.Dataset(tmp_path / "large.nc", "w") as file:
        file.createDimension("x", 2**40)
        file.createVariable("never_written", "f8", "x", chunksizes=[2**20])
    with xr.open_dataset(tmp_path / "large.nc") as data:
        assert Survey({"": data}).parts[()].kind == "hint"


def test_nothing_makes_it_fail_and_what_it_cannot_see_is_marked():
    class Hostile:
        def __getattribute__(self, name):
            raise RuntimeError(name)

    loop, chain, stream = [], None, (each for each in [1])
    loop.append(loop)
    for _ in range(5000):
        chain = [chain]
    values = {"loop": loop, "lock": threading.Lock(), "chain": chain, "stream": stream}
    survey = Survey(values | {"hostile": Hostile()})
    hidden = {path[0] for path, part in survey.parts.items() if part.kind == "hidden"}
    assert hidden == {"chain", "stream", "hostile"}
    assert next(stream) == 1
    assert fingerprint(Hostile())


def test_a_default_factory_counts_as_python_3_12_holds_it():
    def initializer(__dataclass_dflt_rates__):
        return lambda: __dataclass_dflt_rates__()

    assert fingerprint(initializer(lambda: [2])) != fingerprint(initializer(lambda: [5]))
