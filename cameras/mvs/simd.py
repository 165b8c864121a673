"""SIMD vectors of sixteen 16-bit integers for compiled kernels, so that each operation is one vector instruction.

A pixel has only a few dozen costs, and an auto-vectorised loop that short spends most of its time on its set-up.
These are LLVM's portable vectors, so they need no particular processor. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from surfrec._arrays import IntArray

LANES = 16
_INT16, _INT32 = ir.IntType(16), ir.IntType(32)
_VECTOR, _WIDE = ir.VectorType(_INT16, LANES), ir.VectorType(_INT32, LANES)


def empty_lanes(size: int) -> IntArray:
    """Return an int16 array that is aligned, so that no vector straddles two cache lines."""
    room = np.empty(size + LANES, np.int16)
    return room[-room.ctypes.data // room.itemsize % LANES :][:size]


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _elementwise(function: Callable[..., Any], build: Callable[..., Any]) -> None:
    """Let a Python function of two values take lanes."""
    type_callable(function)(lambda _context: lambda a, b: _lanes if a == b == _lanes else None)
    lower_builtin(function, _Lanes, _Lanes)(lambda _context, builder, _signature, values: build(builder, *values))


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed(">", a, b), a, b)


_elementwise(operator.add, ir.IRBuilder.add)
_elementwise(operator.sub, ir.IRBuilder.sub)
_elementwise(operator.mul, ir.IRBuilder.mul)
_elementwise(operator.xor, ir.IRBuilder.xor)
_elementwise(min, _smaller)
_elementwise(max, _larger)


def _address(context: Any, builder: Any, array_type: Any, array: Any, start: Any, vector: Any = _VECTOR) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


def _repeated(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, _WIDE([0] * LANES))


def _llvm(builder: Any, name: str, returns: Any, value: Any) -> Any:
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(returns, [value.type]), name)
    return builder.call(function, [value])


def _holds(array: Any, dtype: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


@intrinsic
def load(_typing: Any, array: Any, start: Any) -> Any:
    """Return sixteen items of an int16 array, counted as if it were flat."""

    def build(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=2)

    return (_lanes(array, types.intp), build) if _holds(array, types.int16) else None


@intrinsic
def store(_typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=2)

    return (types.void(array, types.intp, _lanes), build) if _holds(array, types.int16) else None


@intrinsic
def full(_typing: Any, value: Any) -> Any:
    """Return the value in every lane."""
    return _lanes(types.int16), lambda _context, builder, _signature, values: _repeated(builder, values[0], _VECTOR)


@intrinsic
def counting(_typing: Any) -> Any:
    """Return 0 to 15."""
    return _lanes(), lambda *_: _VECTOR(list(range(LANES)))


@intrinsic
def least(_typing: Any, lanes: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _llvm(builder, "llvm.vector.reduce.umin.v16i16", _INT16, values[0])  # none may be negative

    return types.int16(_lanes), build


@intrinsic
def sum_of(_typing: Any, lanes: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _llvm(builder, "llvm.vector.reduce.add.v16i32", _INT32, builder.sext(values[0], _WIDE))

    return types.int32(_lanes), build


@intrinsic
def where_above(_typing: Any, lanes: Any, limit: Any, values: Any) -> Any:
    """Return the values where the lanes are above the limit, and else 0."""

    def build(_context: Any, builder: Any, _signature: Any, each: Any) -> Any:
        return builder.select(builder.icmp_signed(">", each[0], each[1]), each[2], _VECTOR(None))

    return _lanes(_lanes, _lanes, _lanes), build


@intrinsic
def distance(_typing: Any, lanes: Any, others: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.sub(_larger(builder, *values), _smaller(builder, *values))

    return _lanes(_lanes, _lanes), build


@intrinsic
def times_fraction(_typing: Any, lanes: Any, fraction: Any) -> Any:
    """Multiply by a fraction that is given in 65,536ths, and is under a half."""

    def build(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        product = builder.mul(*(builder.sext(each, _WIDE) for each in values))
        return builder.trunc(builder.ashr(product, _WIDE([16] * LANES)), _VECTOR)

    return _lanes(_lanes, _lanes), build


def _window(start: int) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.shuffle_vector(*values, _WIDE(list(range(start, start + LANES))))

    return _lanes(_lanes, _lanes), build


@intrinsic
def one_before(_typing: Any, earlier: Any, lanes: Any) -> Any:
    """Return each lane's lower neighbour. The first one's is the last of the `earlier` lanes."""
    return _window(LANES - 1)


@intrinsic
def one_after(_typing: Any, lanes: Any, later: Any) -> Any:
    return _window(1)


@intrinsic
def bits_in(_typing: Any, lanes: Any) -> Any:
    """Count the bits that are set in each lane."""
    return _lanes(_lanes), lambda _context, builder, _signature, values: _llvm(
        builder, "llvm.ctpop.v16i16", _VECTOR, *values
    )


@intrinsic
def differing_bits(_typing: Any, bits: Any, array: Any, start: Any) -> Any:
    """Count the bits in which each of sixteen items of a uint32 array differs from these."""

    def build(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        others = builder.load(_address(context, builder, array, values[1], values[2], _WIDE), align=4)
        different = builder.xor(others, _repeated(builder, values[0], _WIDE))
        return builder.trunc(_llvm(builder, "llvm.ctpop.v16i32", _WIDE, different), _VECTOR)

    return (_lanes(types.uint32, array, types.intp), build) if _holds(array, types.uint32) else None
