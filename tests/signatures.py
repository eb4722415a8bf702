"""Keeps daskdecomp/runtime/signatures.txt, the list that `daskdecomp compile` works from.

After adding a kernel or changing its arguments, run the tests that call it, and then `python tests/signatures.py`.
That adds what the compile cache holds, and drops the lines that no longer compile.
"""

import importlib
import sys

from daskdecomp.runtime import signatures
from daskdecomp.runtime.compiling import is_ours, kernel_name
from daskdecomp.runtime.kernel_cache import cached_signatures, kernel_modules
from daskdecomp.runtime.pipeline import Kernel

ADVICE = "`daskdecomp compile` would miss these; run `python tests/signatures.py` to list them"


def kernels(everywhere=True):
    """By name, the kernels of the whole package, or of the modules that are already imported."""
    loaded = [module for name, module in list(sys.modules.items()) if is_ours(name)]
    modules = map(importlib.import_module, kernel_modules()) if everywhere else loaded
    found = [value for module in modules for value in vars(module).values() if hasattr(value, "py_func")]
    return {kernel_name(kernel.py_func): kernel for kernel in found}


def unlisted():
    """The calls that this process has made, and that the list lacks."""
    listed = signatures.listed()
    called = {name: kernel.signatures for name, kernel in kernels(False).items() if isinstance(kernel, Kernel)}
    made = [(name, signatures.to_text(types)) for name in called for types in called[name]]
    return {f"{name} {text}" for name, text in made if text not in listed.get(name, ())}


def compiles(name, text):
    try:
        signatures.compile_listed(name, [text])
    except Exception as error:
        print(f"dropped {name}: {type(error).__name__}")
        return False
    return True


if __name__ == "__main__":
    calls = {(name, text) for name, texts in signatures.listed().items() for text in texts}
    calls |= {(name, signatures.to_text(t)) for name, kernel in kernels().items() for t in cached_signatures(kernel)}
    signatures.LISTING.write_text("".join(f"{name} {text}\n" for name, text in sorted(calls) if compiles(name, text)))
