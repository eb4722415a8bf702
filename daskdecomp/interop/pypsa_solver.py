"""Optimising a PyPSA network."""

import inspect
from collections.abc import Callable
from typing import Any

import pypsa

from daskdecomp.errors import InputError
from daskdecomp.interop import tools
from daskdecomp.interop.linopy_solver import solve_linopy

tools.require("pypsa", "1.4.0")


def optimize_pypsa(
    network: pypsa.Network, extra_functionality: Callable[[Any, Any], Any] | None = None, **options: Any
) -> tuple[str, str]:
    """Optimise as `network.optimize()` does: fill in the network's tables, and return (status, condition).

    `options` are the arguments of `daskdecomp.solve`, `relax_integers`, and those of `network.optimize` that shape
    the model or its tables, such as `snapshots`, `multi_investment_periods` and `assign_all_duals`. Afterwards
    `network.model.solver_model` is the `Result`.
    """
    if not isinstance(network, pypsa.Network):
        raise InputError(f"network must be a pypsa.Network, found {type(network).__name__}")
    if extra_functionality is not None and not callable(extra_functionality):
        raise InputError(f"extra_functionality must be a function, found {type(extra_functionality).__name__}")
    steps = network.optimize
    shaping = [name for name in inspect.signature(steps.create_model).parameters if name != "kwargs"]
    shaping.remove("consistency_check")
    tools.known(options, [*shaping, "model_kwargs", "assign_all_duals"])
    if (building := options.get("model_kwargs")) is None:
        building = pypsa.options.params.optimize.model_kwargs

    network.consistency_check(strict=["unknown_buses", "maintenance", "phase_shift_bounds"])
    given = {name: options[name] for name in shaping if name in options}
    model = steps.create_model(consistency_check=False, **given, **building)
    if extra_functionality is not None:
        extra_functionality(network, steps._window.model_index)
    status, condition = solve_linopy(model, **{name: options[name] for name in tools.TOOL_OPTIONS if name in options})
    if status == "ok":
        steps.assign_solution()
        steps.assign_duals(options.get("assign_all_duals", False))
        steps.post_processing()
    return status, condition
