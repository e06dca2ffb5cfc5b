"""Modules whose `trial(a)` depends on VALUE, each by another route."""
# ruff: noqa: E501

HEAD = """
import abc, collections, contextlib, dataclasses, datetime, enum, fractions, functools, logging
import operator, pathlib, re, threading, types, typing
import dask.array, numba, numpy as np, pandas as pd, scipy.interpolate, scipy.sparse, scipy.stats
import xarray as xr, xletkf as xl
big = np.zeros(5000); big[2500] = VALUE
"""


def using(expression, *lines):
    return "\n".join([*lines, f"def trial(a): return {{'y': a * float({expression})}}"])


def data(value, expression):
    return using(expression, f"x = {value}")


CASES = {
    "constant": using("VALUE"),
    "default": using("f()", "def f(*, k=VALUE): return k"),
    "closure": using("f()", "f = (lambda k: lambda: k)(VALUE)"),
    "comprehension": using("[k for _ in 'a'][0]", "k = VALUE"),
    "function attribute": using("f.k", "def f(): pass", "f.k = VALUE"),
    "private attribute": using("f._k", "def f(): pass", "f._k = VALUE"),
    "made dataclass": using("A().k", "A = dataclasses.make_dataclass('A', [('k', float, VALUE)])"),
    "class without a module": using("x['A'].k", "x = {}; exec('class A: k = VALUE', x); del x['__builtins__']"),
    "scratch folder": using("VALUE * len(x.name[0])", "import tempfile; x = tempfile.TemporaryDirectory()"),
    "recursion": using("f(1)", "def f(n): return g(n)", "def g(n): return f(0) if n else VALUE"),
    "table of functions": using("x['f']()", "k = VALUE", "x = {'f': lambda: k}"),
    "set of names": using("sum(map(len, x)) * ('a' in {'a', 'b', 'c'})", "x = {'a' * int(VALUE), 'bb', 'cc'}"),
    "base class": using("B().f()", "class A(abc.ABC):\n def f(s): return VALUE", "class B(A):\n def f(s): return super().f()"),
    "class constant": using("A.k", "class A: k = VALUE"),
    "property": using("A().k", "class A:\n @property\n def k(s): return VALUE"),
    "cached property": using("x.k", "class A:\n @functools.cached_property\n def k(s): return VALUE", "x = A()"),
    "static method": using("A.f()", "class A:\n @staticmethod\n def f(): return VALUE"),
    "slots": using("x.k", "class A: __slots__ = ('k',)", "x = A(); x.k = VALUE"),
    "object with a lock": using("x.k", "class A: pass", "x = A(); x.k = VALUE; x.lock = threading.Lock(); x.log = logging.getLogger('a')"),
    "subclass of float": using("x", "class A(float): pass", "x = A(VALUE)"),
    "bound method": "class A:\n def f(s, a): return {'y': a * s.k}\nx = A(); x.k = VALUE; trial = x.f",
    "dataclass factory": using("A().k[0]", "@dataclasses.dataclass\nclass A: k: list = dataclasses.field(default_factory=lambda: [VALUE])"),
    "array in a dataclass": using("x.k.sum()", "@dataclasses.dataclass(frozen=True)\nclass A: k: object", "x = A(big)"),
    "named tuple": using("A().k", "class A(typing.NamedTuple): k: float = VALUE"),
    "enum": using("A.K.value", "class A(enum.Enum): K = VALUE"),
    "own decorator": using("f()", "def d(g):\n @functools.wraps(g)\n def w(): return VALUE * g()\n return w", "@d\ndef f(): return 1"),
    "library decorator": using("f().__enter__()", "@contextlib.contextmanager\ndef f(): yield VALUE"),
    "single dispatch": using("f(1)", "@functools.singledispatch\ndef f(x): return 0", "f.register(int, lambda x: VALUE)"),
    "cache": using("f()", "k = VALUE", "@functools.lru_cache(2)\ndef f(): return k"),
    "vectorize": using("f(1)", "f = np.vectorize(lambda x: VALUE)"),
    "numba": using("f.py_func()", "@numba.njit(fastmath=True)\ndef f(): return big.sum()"),
    "numba ufunc": using("f(1.0)", "@numba.vectorize\ndef f(x): return VALUE * x"),
    "tendency": using("x.tendency.py_func(0, 1, 0)", "k = VALUE", "x = xl.ODE(lambda t, s, p: k * s, dt=0.1)"),
    "filter": data("xl.LETKF(xl.GaspariCohn(VALUE))", "x.localization.half_width"),
    "model": data("xl.Lorenz96(dt=VALUE)", "x.dt"),
    "library function": data("{1: np.sin, 3: np.cos}[VALUE]", "x(1)"),
    "library module": data("{1: np, 3: np.ma}[VALUE]", "len(x.__name__)"),
    "item getter": data("operator.itemgetter(int(VALUE))", "x(range(9))"),
    "method of an array": data("big.sum", "x()"),
    "long list": data("big.tolist()", "sum(x)"),
    "long dict": data("dict(enumerate(big))", "x[2500]"),
    "default dict": data("collections.defaultdict(lambda: VALUE)", "x.default_factory()"),
    "mask": data("np.ma.masked_equal([1, 2, 3], VALUE)", "x.sum()"),
    "records": data("np.array([(1, VALUE)], np.dtype('i1,f8', align=True))", "x['f1'][0]"),
    "arrays in an array": data("np.array([big, None], object)", "x[0].sum()"),
    "dask": data("dask.array.from_array(big, name=False)", "x.sum()"),
    "lazy labelled": data("xr.DataArray(big).chunk()", "x.sum()"),
    "attribute": data("xr.Dataset(attrs={'k': VALUE})", "x.k"),
    "coordinate": data("xr.DataArray([0], {'z': [VALUE]})", "x.z[0]"),
    "tree": data("xr.DataTree.from_dict({'a': xr.Dataset({'k': VALUE})})", "x['a'].k"),
    "column name": data("pd.DataFrame({VALUE: ['a'], 0: pd.Categorical(['b'])})", "x.columns[0]"),
    "index": data("pd.Index(big)", "x[2500]"),
    "dates": data("pd.date_range('2000', periods=int(VALUE), tz='UTC')", "len(x)"),
    "model dates": data("xr.date_range('2000', periods=int(VALUE), calendar='noleap')", "len(x)"),
    "duration": data("datetime.timedelta(VALUE)", "x.days"),
    "fraction": data("fractions.Fraction(VALUE)", "x"),
    "pattern": data("re.compile('a' * int(VALUE))", "len(x.pattern)"),
    "path": data("pathlib.Path('VALUE')", "x.name"),
    "sparse": data("scipy.sparse.csr_array(big[None])", "x.sum()"),
    "interpolator": data("scipy.interpolate.interp1d(np.arange(5000), big)", "x(2500)"),
    "spline": data("scipy.interpolate.CubicSpline(np.arange(5000), big)", "x(2500)"),
    "distribution": data("scipy.stats.norm(VALUE)", "x.mean()"),
    "seed": data("np.random.SeedSequence(int(VALUE))", "x.entropy"),
    "settings that it writes to": using("x.update(last=a) or x['k']", "x = {'k': VALUE}"),
    "list that it appends to": using("x.append(a) or x[0]", "x = [VALUE]"),
}  # fmt: skip
