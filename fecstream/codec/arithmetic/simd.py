"""Runs of bytes as values that kernels keep in vector registers.

These are LLVM's portable vector types: it picks the instructions, and splits a run that is wider
than the machine's registers. The functions here can be called only from kernels.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import models, register_model

intrinsic: Any = numba_intrinsic(prefer_literal=True)

LINE = 64  # bytes in a cache line
WIDE = 256  # bytes worked on at once: eight AVX2 registers
POLYNOMIAL = 0x11D  # GF(256) is GF(2)[x] / (x^8 + x^4 + x^3 + x^2 + 1)


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        super().__init__(f"Vector({width})")
        self.width = width


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.IntType(8), vector.width))


register_model(Vector)(_VectorModel)


def _zeros(_: Any, width: Any) -> Any:
    """`width` zero bytes. The width must be a constant."""
    vector = Vector(width.literal_value)
    return vector(width), lambda context, *_: context.get_value_type(vector)(None)


def _xor_from(_: Any, vector: Vector, address: Any) -> Any:
    """`vector` XOR the bytes at `address`."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        value, address = arguments
        pointer = builder.inttoptr(address, value.type.as_pointer())
        return builder.xor(value, builder.load(pointer, align=1))

    return vector(vector, types.int64), emit


def _store(_: Any, vector: Vector, address: Any) -> Any:
    """Write `vector` at `address`."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        value, address = arguments
        builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(vector, types.int64), emit


def _doubled(_: Any, vector: Vector) -> Any:
    """Each byte times x in GF(256)."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (value,) = arguments
        overflows = builder.sext(builder.icmp_signed("<", value, value.type(None)), value.type)
        remainder = builder.and_(overflows, value.type([POLYNOMIAL & 0xFF] * vector.width))
        return builder.xor(builder.add(value, value), remainder)

    return vector(vector), emit


def _prefetch(_: Any, address: Any) -> Any:
    """Start loading the line that holds `address`. Any address is harmless."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        read, second_level, data = number(0), number(2), number(1)
        builder.call(prefetch, [builder.inttoptr(arguments[0], pointer), read, second_level, data])
        return context.get_dummy_value()

    return types.none(types.int64), emit


zeros = intrinsic(_zeros)
xor_from = intrinsic(_xor_from)
store = intrinsic(_store)
doubled = intrinsic(_doubled)
prefetch = intrinsic(_prefetch)
