"""Read a model file, whichever its format."""

import os
from pathlib import Path

from daskdecomp.errors import InputError
from daskdecomp.formats.lp import read_lp
from daskdecomp.formats.mps import read_mps
from daskdecomp.formats.mps_sections import KEYWORDS, MAXIMIZE
from daskdecomp.formats.smps import INDEX_SUFFIX, SUFFIXES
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
    return read_lp(file) if is_lp(file) else read_mps(file).model


def is_lp(path: Path) -> bool:
    return (_format(path) or split_name(path)[1]) == ".lp"


def is_smps(path: str | os.PathLike[str]) -> bool:
    """Whether the extension is that of the core, time or stoch file of an SMPS model, or of a list of the three."""
    file = as_path(path)
    suffix = split_name(file)[1]
    if suffix != INDEX_SUFFIX:
        return any(suffix in suffixes for suffixes in SUFFIXES.values())
    try:
        return _format(file) is None
    except InputError:  # reading it will say what is wrong
        return True


def _format(path: Path) -> str | None:
    """The extension that the first word calls for, if it calls for one."""
    with Source(path) as source:
        for _, text in source.lines:
            words = text.split(maxsplit=1)
            if not words or words[0].startswith("*"):
                continue
            if words[0].startswith("\\") or words[0].upper().rstrip(":") in MAXIMIZE:
                return ".lp"
            if words[0].upper() in KEYWORDS:
                return ".mps"
            break
    return None
