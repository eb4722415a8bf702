"""How kernels are compiled: without the GIL, cached on disk, with raw pointers for inner loops."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from daskdecomp.runtime.kernel_cache import keep_on_disk
from daskdecomp.runtime.pipeline import Compiler, Kernel, callee

# Infinite bounds are ordinary data here, so the flags that assume finite values stay off.
_FAST = {"reassoc", "contract", "nsz"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use. It may not allocate: callers pass outputs and work space."""
    return _compile(function, _FAST)


def exact_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose arithmetic is done as written, for differences that are meant to cancel."""
    return _compile(function, False)


def inline_kernel(function: Callable[..., Any]) -> Any:
    """A kernel for other kernels' inner loops, where passing its arrays would cost more than its work."""
    return _compile(function, _FAST, forceinline=True)


def exact_inline_kernel(function: Callable[..., Any]) -> Any:
    """Its arithmetic stays as written even inside a kernel whose sums are reordered."""
    return _compile(function, False, forceinline=True)


def _compile(function: Callable[..., Any], fastmath: Any, **options: Any) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    options |= {"nopython": True, "nogil": True, "error_model": "numpy", "fastmath": fastmath, "_nrt": False}
    options |= {"no_cfunc_wrapper": True}
    if "forceinline" in options:
        return callee(function, options)
    keep_on_disk(compiled := Kernel(function, {}, options, Compiler))
    return compiled


def _at(context: Any, array: Any, offset: Any) -> Any:
    """In a kernel, a pointer to `array[offset]`. Indexing it skips the test for negative indices."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_pointer = isinstance(array, types.CPointer)
        start = args[0] if is_pointer else context.make_array(array)(context, builder, args[0]).data
        return builder.gep(start, [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), generate


at: Any = intrinsic(_at)


def _fetch(context: Any, pointer: Any) -> Any:
    """In a kernel, start to load what `pointer` points to, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, number = builder.bitcast(args[0], cgutils.voidptr_t), cgutils.int32_t
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [address.type, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, number(0), number(3), number(1)])  # to read, to keep, data
        return context.get_dummy_value()

    return types.none(pointer), generate


prefetch: Any = intrinsic(_fetch)


def _claim(context: Any, counter: Any) -> Any:
    """In a kernel, add one to a counter and return what it was. Whoever sees that also sees all earlier writes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", args[0], context.get_constant(counter.dtype, 1), "acq_rel")

    return counter.dtype(counter), generate


def _peek(context: Any, counter: Any) -> Any:
    """In a kernel, the present value of a counter that other threads may `claim`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(args[0], "acquire", counter.dtype.bitwidth // 8)

    return counter.dtype(counter), generate


claim: Any = intrinsic(_claim)
peek: Any = intrinsic(_peek)


@inline_kernel
def boundary(ends: np.ndarray, share: int, count: int) -> int:
    """The first line of a share, such that `count` shares have as many lines and entries. `ends` counts the entries."""
    low, high = np.int64(0), np.int64(ends.size)
    wanted = (high + ends[high - 1]) * share // count if high else 0
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if middle + ends[middle] < wanted else (low, middle)
    return low  # type: ignore[return-value]


@inline_kernel
def rank(value: float) -> int:
    """An integer that orders numbers from 0 up as they are ordered. A loop over its maximum vectorises."""
    return np.float64(value).view(np.int64)  # type: ignore[return-value]


@inline_kernel
def unrank(value: int) -> float:
    return np.int64(value).view(np.float64)
