"""A store never hands back the numbers of other code or data in silence, and otherwise resumes."""

import importlib
import json
import pickle
import shutil
import sys
import textwrap
import types

import cloudpickle
import pytest
from edited_sources import CASES, HEAD

import xletkf as xl
from xletkf.experiments.sweeps import identity

REBUILT_BY_PICKLE = [
    *("array in a dataclass", "base class", "distribution", "enum", "interpolator", "numba"),
    *("lazy labelled", "library decorator", "named tuple", "numba ufunc", "tendency"),
]


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Load source text as a fresh module, as a new process would."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    names = set()

    def load(source, value="1.0", name="mine"):
        text = (HEAD + textwrap.dedent(source)).replace("VALUE", value)
        (tmp_path / f"{name}.py").write_text(text)
        names.add(name)
        sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module(name)

    yield load
    for name in names:
        sys.modules.pop(name, None)


def lazy(trial, grid=None, store="store"):
    return xl.sweep(trial, grid or {"a": [1.0, 2.0]}, realizations=1, store=store)


def swept(trial, **options):
    return lazy(trial, **options).y.compute(scheduler="synchronous").values.ravel().tolist()


@pytest.mark.parametrize("case", CASES)
def test_a_store_resumes_until_an_edit(case, load):
    trial = load(CASES[case]).trial
    assert swept(trial) == swept(trial) == swept(load("# Moved down\n" + CASES[case]).trial)
    with pytest.raises(ValueError, match="other settings"):
        lazy(load(CASES[case], "3.0").trial)


@pytest.mark.parametrize("case", REBUILT_BY_PICKLE)
def test_a_script_that_is_sent_to_a_worker_is_the_same_there(case, load, monkeypatch):
    script = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    exec((HEAD + CASES[case]).replace("VALUE", "1.0"), vars(script))
    sent = cloudpickle.dumps(lazy(script.trial))
    assert pickle.loads(sent).y.compute(scheduler="synchronous")[1] == script.trial(2.0)["y"]


@pytest.mark.parametrize(
    "source",
    [
        "import other\ndef trial(a): return {'y': a * other.f()}",
        "from other import f\ndef trial(a): return {'y': a * f()}",
        "def trial(a):\n from other import f\n return {'y': a * f()}",
        "import other\ndef trial(a): return {'y': a * getattr(other, 'f')()}",
    ],
)
def test_the_users_other_modules_count(source, load):
    other = "del big; k = VALUE\ndef f(): return k"
    load(other, name="other")
    assert swept(load(source).trial) == swept(load(source).trial) == [1, 2]
    load(other, "3.0", name="other")
    with pytest.raises(ValueError, match=r"k is 1\.0 there and 3\.0 here"):
        lazy(load(source).trial)


def test_swept_functions_and_subclasses_of_experiments_count(load):
    source = """
        k = VALUE
        def f(): return k
        def trial(a): return {"y": a()}
        class own(xl.experiments.spatial):
            def _forcing_field(self): return super()._forcing_field() + k
    """
    first = load(source)
    assert swept(first.trial, grid={"a": [first.f]}) == [1]
    lazy(first.own, {"members": [5]}, "own")
    second = load(source, "3.0")
    with pytest.raises(ValueError, match="the grid of a is different"):
        lazy(second.trial, {"a": [second.f]})
    with pytest.raises(ValueError, match=r"_forcing_field\.k is 1\.0 there"):
        lazy(second.own, {"members": [5]}, "own")


def test_the_code_that_is_loaded_counts_and_not_the_text_on_disk(load):
    source = "def trial(a): return {'y': a * VALUE}"
    old, new = load(source).trial, load(source, "3.0").trial
    assert swept(old) == [1, 2]
    with pytest.raises(ValueError, match="function code is"):
        lazy(new)
    assert swept(load(source).trial) == [1, 2]


def test_a_change_between_the_call_and_the_computation_adds_no_chunk(load, tmp_path):
    module = load(CASES["comprehension"])
    pending = lazy(module.trial)
    pending.y[0].compute()
    module.k = 3.0
    with pytest.raises(ValueError, match=r"k is 1\.0 there and 3\.0 here.*since the call"):
        pending.compute()
    assert len(list(tmp_path.glob("store/chunks/*"))) == 1


def test_a_worker_with_another_version_of_the_module_adds_no_chunk(load):
    sent = pickle.dumps(lazy(load(CASES["constant"]).trial))
    load(CASES["constant"], "3.0")
    with pytest.raises(ValueError, match="restart the workers"):
        pickle.loads(sent).compute()


def test_a_worker_that_cannot_see_the_store_makes_no_copy(load, tmp_path):
    pending = lazy(load(CASES["constant"]).trial, store="deep/store")
    shutil.move("deep", "elsewhere")
    with pytest.raises(ValueError, match="cannot see it"):
        pending.compute()
    assert not (tmp_path / "deep").exists()


def test_what_the_runs_change_is_no_difference(load):
    source = """
        class Model:
            def __init__(self): self.k, self.calls, self.log, self.table = VALUE, 0, [], None
            def __call__(self, a):
                self.calls += 1
                self.log.append(a)
                self.table = self.table or {"k": self.k}
                return a * self.table["k"]
        model, cache, count = Model(), {}, 0
        def trial(a):
            global count
            count += 1
            if a not in cache:
                cache[a] = model(a)
            with open("log.txt", "a") as file:
                print(a, file=file)
            return {"y": cache[a]}
    """
    module = load(source)
    assert swept(module.trial) == swept(module.trial) == swept(load(source).trial) == [1, 2]
    module.model.k = 3.0
    with pytest.raises(ValueError, match=r"model\.k is 1\.0 there"):
        lazy(module.trial)


@pytest.mark.parametrize(
    ("source", "doubt"),
    [
        ("x = np.array([0, VALUE])\ndef f(a):\n x[0] = a\n return x[1]", "x has changed"),
        ("x = np.random.default_rng(int(VALUE))\nf = lambda a: x.random()", "x has changed"),
        ("x = (VALUE for _ in range(9))\nf = lambda a: next(x)", "x does not show"),
        ("import ctypes; x = ctypes.CDLL(None)\nf = lambda a: x.abs(1)", "x does not show"),
        ("k = VALUE\nf = lambda a: globals()['k']", "looks up by name"),
        ("import os; os.environ['RATE'] = 'VALUE'\nf = lambda a: float(os.getenv('RATE'))", "RATE"),
        ("x = dask.array.full(10**9, VALUE)\nf = lambda a: float(x[0])", "x may have changed"),
        ("x = dict.fromkeys('ab'[::int(2 - VALUE)])\nf = lambda a: ord([*x][0])", "another order"),
        ("np.save('k', VALUE)\nf = lambda a: np.load('k' + str('.npy'))", r"k\.npy has changed"),
        (
            "xr.DataArray(VALUE).to_netcdf('k.nc')\n"
            "f = lambda a: xr.load_dataarray('k.nc', engine='netcdf4')",
            r"k\.nc has changed",
        ),
    ],
)
def test_what_cannot_be_told_draws_a_warning(source, doubt, load, monkeypatch):
    monkeypatch.setenv("RATE", "")
    source += "\ndef trial(a): return {'y': f(a)}"
    lazy(load(source).trial)
    with pytest.warns(xl.XletkfWarning, match=f"out of date.*{doubt}"):
        lazy(load(source, "3.0").trial)


def test_what_is_set_on_first_use_does_not_lock_a_store(load):
    source = """
        table = None
        def trial(a):
            global table
            table = table or {"k": VALUE}
            return {"y": a * table["k"]}
    """
    tried = load(source).trial
    tried(1.0)
    swept(tried)
    with pytest.warns(xl.XletkfWarning, match="table has changed"):
        assert swept(load(source).trial) == [1, 2]


def test_another_version_of_a_library_draws_a_warning(load, monkeypatch):
    trial = load("def trial(a): return {'y': np.sin(a)}").trial
    lazy(trial)
    monkeypatch.setattr("numpy.__version__", "99")
    with pytest.warns(xl.XletkfWarning, match="numpy was .* and is 99"):
        lazy(trial)


@pytest.mark.parametrize("wrapper", ["functools.cache", "numba.njit"])
def test_a_helper_that_has_fixed_an_earlier_global_is_not_taken_for_a_fresh_one(wrapper, load):
    source = f"k = VALUE\n@{wrapper}\ndef f(): return k\ndef trial(a): return {{'y': a * f()}}"
    module = load(source)
    swept(module.trial, store="first")
    module.k = 3.0
    assert swept(module.trial) == [1, 2]
    with pytest.warns(xl.XletkfWarning, match="earlier globals"):
        lazy(load(source, "3.0").trial)


def test_under_another_python_the_description_decides(load, monkeypatch):
    swept(load(CASES["constant"]).trial)
    swept(load(CASES["class constant"]).trial, store="class")
    monkeypatch.setattr(identity, "_PYTHON", "another")
    assert swept(load(CASES["constant"]).trial) == [1, 2]
    with pytest.raises(ValueError, match="function code is"):
        lazy(load(CASES["constant"], "3.0").trial)
    with pytest.warns(xl.XletkfWarning, match="no record of A"):
        lazy(load(CASES["class constant"]).trial, store="class")


def test_a_damaged_identity_is_as_good_as_none(load, tmp_path):
    swept(load(CASES["class constant"]).trial)
    (tmp_path / "store/identity.json").write_text(json.dumps({"tag": 1})[:-2])
    with pytest.warns(xl.XletkfWarning, match="no record of A"):
        assert swept(load(CASES["class constant"]).trial) == [1, 2]
