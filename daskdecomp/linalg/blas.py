"""SciPy's BLAS and LAPACK, callable from kernels without the GIL. Matrices are column-major pointers."""

from ctypes import PYFUNCTYPE, c_char_p, c_void_p, py_object, pythonapi
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from daskdecomp.runtime.imports import compiled_module

NO, TRANSPOSED, LOWER, RIGHT = (ord(letter) for letter in "NTLR")


def _address(capsule: Any) -> int:
    name = PYFUNCTYPE(c_char_p, py_object)(("PyCapsule_GetName", pythonapi))(capsule)
    return PYFUNCTYPE(c_void_p, py_object, c_char_p)(("PyCapsule_GetPointer", pythonapi))(capsule, name)


def _routine(name: str, library: str = "blas") -> Any:
    """The routine, taking one tuple of its Fortran arguments.

    It is linked by name, not by address, so that compiled callers can be cached on disk.
    """
    symbol = f"daskdecomp_{name}"
    binding.add_symbol(symbol, _address(compiled_module(f"scipy.linalg.cython_{library}").__pyx_capi__[name]))

    def call(context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointers = []
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[0]), strict=True):
                if isinstance(kind, types.Integer):  # a letter is read from the first byte of its code
                    value = context.cast(builder, value, kind, types.int32)
                if not isinstance(kind, types.CPointer):
                    value = cgutils.alloca_once_value(builder, value)
                pointers.append(builder.bitcast(value, cgutils.voidptr_t))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
            return context.get_dummy_value()

        return types.none(arguments), generate

    return intrinsic(call)


gemm, syrk, trsm, trsv = (_routine(name) for name in ("dgemm", "dsyrk", "dtrsm", "dtrsv"))
potri = _routine("dpotri", "lapack")
