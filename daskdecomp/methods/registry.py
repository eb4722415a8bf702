"""The methods by name, and which one "auto" picks."""

import difflib
import importlib

from daskdecomp.errors import InputError
from daskdecomp.methods.base import Method
from daskdecomp.model.catalog import Catalog

# Name: module and class. "auto" takes the first that has no objection.
METHODS = {
    "interior-point": ("interior.method", "InteriorPoint"),
    "bosvs-accelerated": ("bosvs.method", "Accelerated"),
    "bosvs-multistep": ("bosvs.method", "Multistep"),
    "bosvs": ("bosvs.method", "Generalised"),
    "fast-dual-gradient": ("dual.fast_gradient", "FastDualGradient"),
    "excessive-gap": ("dual.excessive_gap", "ExcessiveGap"),
    "excessive-gap-switching": ("dual.excessive_gap", "Switching"),
    "path-gradient": ("dual.path_gradient", "PathGradient"),
    "path-gradient-fast": ("dual.path_gradient", "Fast"),
    "path-gradient-switching": ("dual.path_gradient", "Switching"),
    "path-newton": ("dual.path_newton", "PathNewton"),
    "path-newton-exact": ("dual.path_newton", "Exact"),
}
DEFAULT = next(iter(METHODS))


def method_class(name: str) -> type[Method]:
    module, attribute = METHODS[name]
    return getattr(importlib.import_module(f"daskdecomp.methods.{module}"), attribute)


def select(name: str, catalog: Catalog) -> str:
    """The name of the method to run, or an error that says which one would take the problem."""
    if name != "auto" and (not isinstance(name, str) or name not in METHODS):
        close = difflib.get_close_matches(str(name), METHODS, 1)
        hint = f"did you mean {close[0]!r}? " if close else ""
        raise InputError(f"there is no method {name!r}; {hint}the methods are auto, {', '.join(METHODS)}")
    first = DEFAULT if name == "auto" else name
    objection = method_class(first).objection(catalog)
    if objection is None:
        return first
    able = next((other for other in METHODS if method_class(other).objection(catalog) is None), None)
    if able is None:
        raise InputError(f"no method takes this problem; {first} cannot because {objection}")
    if name != "auto":
        raise InputError(f"{name} cannot take this problem: {objection}; use method={able!r}")
    return able
