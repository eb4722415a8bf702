"""Read a model file, whichever its format."""

import os
from pathlib import Path

from daskdecomp.formats.lp import read_lp
from daskdecomp.formats.mps import KEYWORDS, MAXIMIZE, read_mps
from daskdecomp.formats.smps import SUFFIXES
from daskdecomp.formats.text import Source, as_path, split_name
from daskdecomp.model.flat import FlatModel


def read_model(path: str | os.PathLike[str]) -> FlatModel:
    """Read an MPS, QPS or LP file, plain or compressed with gzip, bzip2 or xz.

    The text is streamed, and the model is held in memory.

    Parameters
    ----------
    path : str or PathLike
        The content decides the format. Where it does not, the extension does.

    Returns
    -------
    FlatModel
        Rows and columns in the file's order. `Q` and `integer` (a mask) are None if the file has none.

    Raises
    ------
    InputError
        If the file is malformed, cut short or uses an unsupported feature. The message names the line.
    """
    file = as_path(path)
    return read_lp(file) if _is_lp(file) else read_mps(file).model


def is_smps(path: str | os.PathLike[str]) -> bool:
    """Whether the extension is that of the core, time or stoch file of an SMPS model."""
    return any(split_name(as_path(path))[1] in suffixes for suffixes in SUFFIXES.values())


def _is_lp(path: Path) -> bool:
    with Source(path) as source:
        for _, text in source.lines:
            words = text.split(maxsplit=1)
            if not words or words[0].startswith("*"):
                continue
            if words[0].startswith("\\") or words[0].upper().rstrip(":") in MAXIMIZE:
                return True
            if words[0].upper() in KEYWORDS:
                return False
            break
    return split_name(path)[1] == ".lp"
