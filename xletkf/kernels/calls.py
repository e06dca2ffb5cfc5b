"""How one kernel calls another: through an address, with its tuples of arrays by reference.

Numba would link a copy of each callee into its caller and optimize it again at every level, and
would pass each array of a tuple as seven arguments or more. Here a caller asks Python for its
callee's address when it first reaches the call. So a kernel is compiled once, and only if used.
"""

from __future__ import annotations

import functools
from typing import Any, cast

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model


class _Reference(types.Type):
    """The address of a named tuple. Its fields can be read by name."""

    def __init__(self, target: Any) -> None:
        super().__init__(f"Reference({target})")
        self.target = target

    @property
    def mangling_args(self) -> Any:
        return "Reference", (self.target,)


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())

    def from_argument(self, builder: Any, value: Any) -> Any:
        value.add_attribute("noalias")  # A tuple never changes, so loops need not read it again.
        return value


def _passed(kind: Any) -> Any:
    """The type with which a value arrives in a callee."""
    fields = cast(Any, kind).types if isinstance(kind, types.BaseNamedTuple) else ()
    has_arrays = any(isinstance(each, types.Array | types.BaseNamedTuple) for each in fields)
    return _Reference(kind) if has_arrays else types.unliteral(kind)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: Any, name: str) -> Any:  # type: ignore[override]
        return _passed(kind.target[kind.target.fields.index(name)])


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    index = kind.target.fields.index(name)
    address = cgutils.gep_inbounds(builder, value, 0, index)
    return address if isinstance(_passed(kind.target[index]), _Reference) else builder.load(address)


def function_type(kernel: Any, result: Any) -> Any:
    """Numba's type for an object whose `address(arguments, result)` gives its code."""

    def generic(_: Any, arguments: Any, keywords: Any) -> Any:
        return None if keywords else result(*map(types.unliteral, arguments))

    lower_builtin(kernel, types.VarArg(types.Any))(functools.partial(_call, kernel))
    members = {"key": kernel, "generic": generic}
    return types.Function(type(kernel.__name__, (AbstractTemplate,), members))


def _call(kernel: Any, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    arguments, result = tuple(map(_passed, signature.args)), signature.return_type
    values = [
        value if passed == given else cgutils.alloca_once_value(builder, value)
        for value, passed, given in zip(values, arguments, signature.args, strict=True)
    ]
    pointer = context.call_conv.get_function_type(result, arguments).as_pointer()
    slot = cgutils.add_global_variable(builder.module, pointer, "callee")
    slot.linkage, slot.initializer = "internal", pointer(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        python = context.get_python_api(builder)
        lock, question = python.gil_ensure(), functools.partial(kernel.address, arguments, result)
        answer = python.call(python.unserialize(python.serialize_object(question)))
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, answer)):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)
        builder.store(builder.bitcast(python.long_as_voidptr(answer), pointer), slot)
        python.decref(answer)
        python.gil_release(lock)
    callee = builder.load(slot)
    status, value = context.call_conv.call_function(builder, callee, result, arguments, values)
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return value
