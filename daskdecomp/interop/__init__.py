"""daskdecomp behind the interfaces of CVXPY, SciPy, linopy, PyPSA, Pyomo and PuLP."""

import importlib
from typing import TYPE_CHECKING, Any

from daskdecomp.interop.scipy_linprog import linprog

if TYPE_CHECKING:
    from daskdecomp.interop.cvxpy_solver import CvxpySolver
    from daskdecomp.interop.linopy_solver import solve_linopy
    from daskdecomp.interop.pulp_solver import PulpSolver
    from daskdecomp.interop.pyomo_solver import PyomoSolver
    from daskdecomp.interop.pypsa_solver import optimize_pypsa

__all__ = ["CvxpySolver", "PulpSolver", "PyomoSolver", "linprog", "optimize_pypsa", "solve_linopy"]

# The tools are optional, so each is imported only when its solver is asked for.
_TOOLS = {
    "CvxpySolver": "CVXPY",
    "PulpSolver": "PuLP",
    "PyomoSolver": "Pyomo",
    "optimize_pypsa": "PyPSA",
    "solve_linopy": "linopy",
}


def __getattr__(name: str) -> Any:
    if name not in _TOOLS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    package = _TOOLS[name].lower()
    try:
        importlib.import_module(package)
    except ImportError:
        raise ImportError(f"{name} needs {_TOOLS[name]}: pip install {package}") from None
    return getattr(importlib.import_module(f"{__name__}.{package}_solver"), name)
