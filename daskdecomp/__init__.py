"""A solver for convex problems made of many blocks tied by linear constraints."""

import importlib
from typing import TYPE_CHECKING, Any

from daskdecomp.errors import InputError, StoreError

if TYPE_CHECKING:
    from daskdecomp import families as families
    from daskdecomp import interop as interop
    from daskdecomp.model.block import Block
    from daskdecomp.model.cones import ExponentialCone, PowerCone, SecondOrderCone
    from daskdecomp.model.terms import (
        L1,
        Entropy,
        Exp,
        GroupL2,
        LeastSquares,
        Linear,
        NegLog,
        Power,
        Proximal,
        Quadratic,
        Smooth,
    )
    from daskdecomp.problem import Problem
    from daskdecomp.result import Result
    from daskdecomp.solving import solve
    from daskdecomp.verification import verify

__version__ = "0.2.0"
__all__ = [
    "L1",
    "Block",
    "Entropy",
    "Exp",
    "ExponentialCone",
    "GroupL2",
    "InputError",
    "LeastSquares",
    "Linear",
    "NegLog",
    "Power",
    "PowerCone",
    "Problem",
    "Proximal",
    "Quadratic",
    "Result",
    "SecondOrderCone",
    "Smooth",
    "StoreError",
    "solve",
    "verify",
]

# Names are imported on first use, so that `daskdecomp --help` loads no numeric library.
_MODULES = {
    "Block": "model.block",
    "ExponentialCone": "model.cones",
    "PowerCone": "model.cones",
    "SecondOrderCone": "model.cones",
    "Problem": "problem",
    "Result": "result",
    "solve": "solving",
    "verify": "verification",
}


def __getattr__(name: str) -> Any:
    if name in ("families", "interop"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"{__name__}.{_MODULES.get(name, 'model.terms')}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
