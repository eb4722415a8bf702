"""Problems and results as text, as HTML and as pictures."""

import importlib
from types import ModuleType


def load_plots() -> ModuleType:
    """The module that draws, which needs an optional dependency."""
    try:
        importlib.import_module("matplotlib")
    except ImportError:
        raise ImportError("drawing needs matplotlib: pip install matplotlib") from None
    return importlib.import_module("daskdecomp.display.plots")
