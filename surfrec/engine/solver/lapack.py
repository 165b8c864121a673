"""SciPy's BLAS and LAPACK, called from compiled kernels in a way that numba can cache."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from threadpoolctl import ThreadpoolController

LOWER = LEFT = ord("L")
RIGHT, PLAIN, TRANSPOSED = map(ord, "RNT")


def _routine(library: str, name: str) -> Any:
    """A routine that takes one tuple, whose items it passes by reference as Fortran expects."""
    symbol = f"surfrec_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def reference(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            pointer = context.make_array(kind)(context, builder, value).data
        else:
            # An option letter travels as the first byte of a little-endian integer.
            target = types.float64 if isinstance(kind, types.Float) else types.int32
            pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, target))
        return builder.bitcast(pointer, cgutils.voidptr_t)

    @intrinsic
    def call(_typing: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
            pairs = zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True)
            pointers = [reference(context, builder, kind, value) for kind, value in pairs]
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)

        return types.void(arguments), generate

    return call


dgemm, dsymm, dsyrk, dtrmm = (_routine("blas", name) for name in ("dgemm", "dsymm", "dsyrk", "dtrmm"))
dlauum, dpotrf, dtrtri = (_routine("lapack", name) for name in ("dlauum", "dpotrf", "dtrtri"))


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    return _controller().limit(limits=1, user_api="blas")
