"""daskdecomp behind the interfaces of CVXPY and SciPy."""

from typing import TYPE_CHECKING, Any

from daskdecomp.interop.scipy_linprog import linprog

if TYPE_CHECKING:
    from daskdecomp.interop.cvxpy_solver import CvxpySolver

__all__ = ["CvxpySolver", "linprog"]


def __getattr__(name: str) -> Any:
    if name != "CvxpySolver":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        import cvxpy  # noqa: F401  (optional, so it is imported only when its solver is asked for)
    except ImportError:
        raise ImportError("CvxpySolver needs CVXPY: pip install cvxpy") from None
    from daskdecomp.interop.cvxpy_solver import CvxpySolver

    return CvxpySolver
