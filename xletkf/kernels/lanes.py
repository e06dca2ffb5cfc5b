"""Two numba types that let a kernel treat eight grid points as one number.

`Lanes` is a SIMD vector of eight doubles with ordinary arithmetic. A comparison gives 1.0 or 0.0
in each lane. `Stack` is an unchecked 1-D or 2-D view of such vectors. LLVM maps both to the widest
vector instructions of the machine, so the kernels do not depend on its loop vectorizer.

The functions declared here exist only inside compiled code.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8
_CHOSEN = getattr(config, "CPU_FEATURES", None)
_FEATURES = get_host_cpu_features() if _CHOSEN is None else _CHOSEN
# A product of matrices keeps BLOCK by 4 sums in registers, and one with a vector STRIP sums.
# AVX-512 has room for 32 Lanes, and other processors for 8.
BLOCK, STRIP = (4, 8) if "+avx512f" in _FEATURES else (1, 4)

# What the annotations of the kernels mean; Python never holds such values.
Lanes = Any
Stack = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
_FUSED = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


class _StackType(types.Type):
    """Only a column is strided. In any other view the step is known when it is compiled."""

    def __init__(self, strided: bool) -> None:
        super().__init__("Column" if strided else "Stack")
        self.strided = strided


LANES, _stack, _strided = _LanesType(), _StackType(False), _StackType(True)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@register_model(_StackType)
class _StackModel(models.StructModel):
    """The address of the first double, and the doubles between rows and between entries."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        fields = [
            ("data", types.CPointer(types.float64)),
            ("row", types.intp),
            ("step", types.intp),
        ]
        super().__init__(manager, numba_type, fields)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros of shape `(*shape, WIDTH)` in which no vector straddles two cache lines."""
    size = math.prod(shape) * WIDTH
    buffer = np.zeros(size + WIDTH)
    skip = -buffer.ctypes.data // 8 % WIDTH
    return buffer[skip : skip + size].reshape(*shape, WIDTH)


def _define(function: Any, result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Teach numba that `function(*kinds)` gives `result`, through the code that `emit` builds."""

    def infer(*given: Any) -> Any:
        return result if len(given) == len(kinds) and all(map(isinstance, given, kinds)) else None

    typers: Any = [lambda a: infer(a), lambda a, b: infer(a, b), lambda a, b, c: infer(a, b, c)]
    type_callable(function)(lambda _: typers[len(kinds) - 1])

    @lower_builtin(function, *kinds)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_unpack(context, builder, kind, value) for kind, value in pairs))


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Floats become vectors, integers become indices, and arrays give their fields."""
    if isinstance(kind, types.Float):
        return _splat(builder, value)
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.intp)
    if kind == _stack:
        return builder.insert_value(value, cgutils.intp_t(WIDTH), 2)
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value)
    if isinstance(kind, types.BaseTuple):
        parts = zip(cast(Any, kind), cgutils.unpack_tuple(builder, value), strict=True)
        return [_unpack(context, builder, *part) for part in parts]
    return value


def _declare(name: str, meaning: str) -> Any:
    def compiled_only(*_: Any) -> Any:
        raise TypeError(f"{name} works only inside a compiled kernel.")

    compiled_only.__name__ = compiled_only.__qualname__ = name
    compiled_only.__doc__ = meaning
    return compiled_only


splat = _declare("splat", "A float in every lane.")
sqrt = _declare("sqrt", "The square root of each lane.")
rint = _declare("rint", "The nearest whole number to each lane.")
fused = _declare("fused", "a * b + c, rounded once even if the product is used again.")
where = _declare(
    "where", "The second argument in the lanes where the first is set, else the third."
)
total = _declare("total", "The sum of the lanes.")
largest = _declare("largest", "The largest lane.")
anywhere = _declare("anywhere", "Whether any lane is set.")
lane = _declare("lane", "One lane, as a float.")
with_lane = _declare("with_lane", "A copy of a vector in which one lane is taken from another.")
stack = _declare("stack", "A C-ordered float64 array as a Stack: its rows are the first axis.")
row = _declare("row", "One row of a 2-D Stack.")
prefetch = _declare("prefetch", "Start to load an element of a flat array into the cache.")
column = _declare("column", "One column of a 2-D Stack.")
onward = _declare("onward", "A Stack without the first few entries of each row.")
shared = _declare("shared", "One double of a Stack's row, in every lane.")
registers = _declare(
    "registers",
    "A new Stack of 4 by 4 vectors, or 16, filled with a float. It stays in the processor's "
    "registers if only loops of a fixed length index it.",
)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, vectors)

    return emit


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=_FUSED)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(symbol, a, b), _VECTOR)


def _extreme(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, b, a), b, a)


def _where(builder: Any, condition: Any, chosen: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered("!=", condition, _VECTOR(None)), chosen, other)


def _anywhere(builder: Any, condition: Any) -> Any:
    is_set, bits = builder.fcmp_ordered("!=", condition, _VECTOR(None)), ir.IntType(WIDTH)
    return builder.icmp_unsigned("!=", builder.bitcast(is_set, bits), bits(0))


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        for distance in (4, 2, 1):
            partner = ir.VectorType(_INDEX, WIDTH)([i ^ distance for i in range(WIDTH)])
            vector = combine(builder, vector, builder.shuffle_vector(vector, vector, partner))
        return builder.extract_element(vector, _INDEX(0))

    return emit


def _with_lane(builder: Any, vector: Any, index: Any, source: Any) -> Any:
    return builder.insert_element(vector, builder.extract_element(source, index), index)


def _stack_of(builder: Any, array: Any) -> Any:
    stride = builder.extract_value(array.strides, 0)
    between_rows = builder.ashr(stride, stride.type(3))
    return cgutils.make_anonymous_struct(builder, [array.data, between_rows, stride.type(WIDTH)])


def _row(builder: Any, view: Any, index: Any) -> Any:
    offset = builder.mul(index, builder.extract_value(view, 1))
    return builder.insert_value(view, builder.gep(builder.extract_value(view, 0), [offset]), 0)


def _column(builder: Any, view: Any, index: Any) -> Any:
    data, between_rows, step = (builder.extract_value(view, field) for field in range(3))
    return _row(builder, cgutils.make_anonymous_struct(builder, [data, step, between_rows]), index)


def _onward(builder: Any, view: Any, index: Any) -> Any:
    return builder.insert_value(view, builder.extract_value(_column(builder, view, index), 0), 0)


def _address(builder: Any, view: Any, index: Any) -> Any:
    if isinstance(index, list):
        view, index = _row(builder, view, index[0]), index[1]
    first = builder.extract_value(_column(builder, view, index), 0)
    return builder.bitcast(first, _VECTOR.as_pointer())


def _load(builder: Any, view: Any, index: Any) -> Any:
    return builder.load(_address(builder, view, index), align=8)


def _store(builder: Any, view: Any, index: Any, vector: Any) -> Any:
    builder.store(vector, _address(builder, view, index), align=8)
    return ir.IntType(8).as_pointer()(None)


def _shared(builder: Any, view: Any, index: Any) -> Any:
    return _splat(builder, builder.load(builder.gep(builder.extract_value(view, 0), [index])))


def _registers(builder: Any, vector: Any) -> Any:
    room = cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, 16))
    for index in range(16):
        builder.store(vector, cgutils.gep_inbounds(builder, room, 0, index))
    data, whole = builder.bitcast(room, ir.DoubleType().as_pointer()), cgutils.intp_t
    return cgutils.make_anonymous_struct(builder, [data, whole(4 * WIDTH), whole(WIDTH)])


def _prefetch(builder: Any, array: Any, index: Any) -> Any:
    address = builder.bitcast(builder.gep(array.data, [index]), ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])
    return address.type(None)


def _register() -> None:
    vector, scalar, whole, view = _LanesType, types.Float, types.Integer, _StackType
    binary = {
        (operator.add, operator.iadd): _arithmetic("fadd"),
        (operator.sub, operator.isub): _arithmetic("fsub"),
        (operator.mul, operator.imul): _arithmetic("fmul"),
        (operator.truediv, operator.itruediv): _arithmetic("fdiv"),
        (operator.lt,): _comparison("<"),
        (operator.le,): _comparison("<="),
        (operator.gt,): _comparison(">"),
        (max,): _extreme(">"),
        (min,): _extreme("<"),
    }
    for functions, emit in binary.items():
        for function in functions:
            for kinds in ((vector, vector), (vector, scalar), (scalar, vector)):
                _define(function, LANES, kinds, emit)
    for chosen in (vector, scalar):
        for other in (vector, scalar):
            _define(where, LANES, (vector, chosen, other), _where)
        for index in (whole, types.BaseTuple):
            _define(operator.setitem, types.none, (view, index, chosen), _store)
    for index in (whole, types.BaseTuple):
        _define(operator.getitem, LANES, (view, index), _load)
    for function, name in ((sqrt, "sqrt"), (rint, "rint"), (abs, "fabs")):
        _define(function, LANES, (vector,), _llvm(name))
    _define(fused, LANES, (vector,) * 3, _llvm("fmuladd"))
    _define(operator.neg, LANES, (vector,), lambda builder, a: builder.fneg(a))
    _define(splat, LANES, (scalar,), lambda _, a: a)
    _define(total, types.float64, (vector,), _reduction(_arithmetic("fadd")))
    _define(largest, types.float64, (vector,), _reduction(_extreme(">")))
    _define(anywhere, types.boolean, (vector,), _anywhere)
    _define(lane, types.float64, (vector, whole), lambda builder, *a: builder.extract_element(*a))
    _define(with_lane, LANES, (vector, whole, scalar), _with_lane)
    _define(stack, _stack, (types.Array,), _stack_of)
    _define(prefetch, types.none, (types.Array, whole), _prefetch)
    _define(shared, LANES, (view, whole), _shared)
    _define(registers, _stack, (scalar,), _registers)
    _define(onward, _stack, (view, whole), _onward)
    _define(row, _stack, (view, whole), _row)
    _define(column, _strided, (view, whole), _column)


_register()
