"""What kernels need and numba lacks: atomics, stack memory and addresses.

The atomics are sequentially consistent. All that a thread wrote before a store is visible to the
thread that loads it, on ARM as on x86, and a load never overtakes an earlier store.
"""

from collections.abc import Callable
from typing import Any, cast

from numba import types
from numba.extending import intrinsic

_intrinsic = cast(Callable[[Callable[..., Any]], Callable[..., Any]], intrinsic)


@_intrinsic
def atomic_load(_: Any, words: Any, index: Any) -> Any:
    """Read `words[index]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_element(context, builder, signature, arguments), "seq_cst", 8)

    return types.int64(words, types.int64), generate


@_intrinsic
def atomic_swap(_: Any, words: Any, index: Any, value: Any) -> Any:
    """Set `words[index]`, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = _element(context, builder, signature, arguments)
        return builder.atomic_rmw("xchg", element, arguments[2], "seq_cst")

    return types.int64(words, types.int64, types.int64), generate


@_intrinsic
def address_of(_: Any, items: Any, index: Any) -> Any:
    """The address of `items[index]`, in an array or in stack memory."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = _element(context, builder, signature, arguments)
        return builder.ptrtoint(element, context.get_value_type(types.int64))

    return types.int64(items, types.int64), generate


@_intrinsic
def stack_words(_: Any, count: Any) -> Any:
    """Uninitialised 64-bit words that last until the caller returns. Never call it in a loop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.alloca(context.get_value_type(types.int64), arguments[0])

    return types.CPointer(types.int64)(types.int64), generate


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, (first, index, *_) = signature.args[0], arguments
    if isinstance(kind, types.Array):
        first = context.make_array(kind)(context, builder, first).data
    return builder.gep(first, [index])
