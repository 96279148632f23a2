"""SciPy's BLAS and LAPACK, for compiled code.

A routine takes its arguments as Fortran documents them, and an array stands for its first entry.
The first argument that is no integer decides between the real and the complex routine, and on the
precision. Arguments in a tuple are for the complex routine alone. Fortran sees a matrix in C order
as its transpose.
"""

import ctypes
import itertools
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from numba.np.numpy_support import as_dtype

from tnflow.blocks.compiling import IS_INTERPRETED

# The letters that are options.
PLAIN, TRANSPOSED, ADJOINT, LOWER, RIGHT, VECTORS, THIN = np.frombuffer(b"NTCLRVS", np.uint8)


def _routine(library: str, real: str, complex_: str | None) -> Callable[..., None]:
    """Return the routine with these names, which lack the letter for the type."""
    names = {"f": ("s", real), "d": ("d", real), "F": ("c", complex_), "D": ("z", complex_)}
    addresses = {
        kind: get_cython_function_address(f"scipy.linalg.cython_{library}", letter + name)
        for kind, (letter, name) in names.items()
        if name
    }

    def interpreted(*arguments: Any) -> None:
        dtype = next(a.dtype for a in map(np.asarray, arguments) if a.dtype.kind in "fc")
        groups = (a[: len(a) * (dtype.kind == "c")] if type(a) is tuple else [a] for a in arguments)
        stored: dict[str, Any] = {"u": np.uint8, "i": np.int32, "f": dtype, "c": dtype}
        arrays = [
            a if isinstance(a, np.ndarray) else np.array(a, stored[np.array(a).dtype.kind])
            for a in itertools.chain(*groups)
        ]
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(addresses[dtype.char])
        function(*(array.ctypes.data for array in arrays))

    # Addresses differ between processes, so code that is kept on disk must call by name.
    for kind, address in addresses.items():
        llvmlite.binding.add_symbol(f"tnflow_{real}_{kind}", address)

    def typed(typing_context: Any, *arguments: Any) -> Any:
        scalars = (getattr(argument, "dtype", argument) for argument in arguments)
        scalar = next(kind for kind in scalars if isinstance(kind, types.Float | types.Complex))

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> None:
            pointers = []
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, packed[0])):
                if not hasattr(kind, "types"):  # no tuple
                    pointers.append(_by_reference(context, builder, kind, value, scalar))
                elif isinstance(scalar, types.Complex):
                    values = zip(kind.types, cgutils.unpack_tuple(builder, value))
                    pointers += [_by_reference(context, builder, k, v, scalar) for k, v in values]
            void = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            name = f"tnflow_{real}_{as_dtype(scalar).char}"
            builder.call(cgutils.get_or_insert_function(builder.module, void, name), pointers)

        return types.void(types.StarArgTuple.from_types(arguments)), generate

    return interpreted if IS_INTERPRETED else intrinsic(typed)


def _by_reference(context: Any, builder: Any, kind: Any, value: Any, scalar: Any) -> Any:
    if isinstance(kind, types.Array):
        pointer = context.make_array(kind)(context, builder, value).data
    else:
        integer = types.uint8 if kind == types.uint8 else types.int32
        stored = integer if isinstance(kind, types.Integer) else scalar
        pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, stored))
    return builder.bitcast(pointer, cgutils.voidptr_t)


axpy, scal = _routine("blas", "axpy", "axpy"), _routine("blas", "scal", "scal")
gemv, gemm = _routine("blas", "gemv", "gemv"), _routine("blas", "gemm", "gemm")
herk, pstrf = _routine("blas", "syrk", "herk"), _routine("lapack", "pstrf", "pstrf")
geqrf, ungqr = _routine("lapack", "geqrf", "geqrf"), _routine("lapack", "orgqr", "ungqr")
gesdd, gesvd = _routine("lapack", "gesdd", "gesdd"), _routine("lapack", "gesvd", "gesvd")
heevd, stev = _routine("lapack", "syevd", "heevd"), _routine("lapack", "stev", None)
potrf, trsm = _routine("lapack", "potrf", "potrf"), _routine("blas", "trsm", "trsm")
