"""Lines and numbers from a text file, however it was compressed or encoded."""

import bz2
import gzip
import inspect
import io
import itertools
import lzma
import math
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import TracebackType
from typing import Any, Self, TypeVar

import numpy as np

from daskdecomp.errors import InputError
from daskdecomp.runtime.watch import heed

T = TypeVar("T")

MAX_COUNT = 2**31 - 1  # of rows, of columns and of entries
MAX_LINE = 2**26  # characters; LP files may hold a whole objective on one line
INFINITE_BOUND = 1e20
CACHED_NUMBERS = 2**16
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")

_CHUNK = 2**16  # characters between two looks at the clock
_HEEDED_ITEMS = 2**12
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_BYTE_ORDER_MARKS = {
    b"\xff\xfe\x00\x00": "utf-32-le",
    b"\x00\x00\xfe\xff": "utf-32-be",
    b"\xff\xfe": "utf-16-le",
    b"\xfe\xff": "utf-16-be",
}
# Bytes that are not UTF-8 arrive as lone surrogates. They are Latin-1, or its Windows superset.
# No-break spaces become plain ones, and invisible marks are dropped.
_REPAIRS: dict[int, str] = {
    **{0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)},
    0xDCA0: " ",
    0x00A0: " ",
    0x202F: " ",
    0xFEFF: "",
    0x200B: "",
}
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)


class Refusal(Exception):
    """A fault in the text. The enclosing `Source` adds the file and, unless given, the line."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


class TooLong(Exception):
    """A file has more text than `at_most` allows."""


_allowed: ContextVar[float] = ContextVar("allowed characters", default=math.inf)


@contextmanager
def at_most(characters: float) -> Iterator[None]:
    """Give up any file that turns out to be longer."""
    token = _allowed.set(characters)
    try:
        yield
    finally:
        _allowed.reset(token)


class Source:
    """An open text file, as a context in which a `Refusal` becomes an InputError with its place.

    Parsers iterate over `lines`, pairs of number and text, and keep `line` at the one in hand.
    Compiled ones take `texts` instead, each of which is some whole lines less the last line's ending.
    Warnings are held back until the file has been read without fault.
    """

    def __init__(self, path: Path, chunk: int = _CHUNK) -> None:
        self.path = path
        self.line = 0
        self.lines_before = 0  # the text last given
        self.refused_line: int | None = None
        self._files = ExitStack()
        self._warnings: dict[str, tuple[int, str, int]] = {}
        self.texts = self._texts(chunk)
        lines = itertools.chain.from_iterable(text.split("\n") for text in self.texts)
        self.lines: Iterator[tuple[int, str]] = enumerate(lines, 1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._files.close()
        if isinstance(error, Refusal):
            self.refused_line = error.line or max(self.line, 1)
            raise InputError(f"{self.path}, line {self.refused_line}: {error}") from None
        if error is None:
            for message, (line, name, count) in sorted(self._warnings.items(), key=lambda item: item[1][0]):
                others = f" (and {count - 1} more like it)" if count > 1 else ""
                warnings.warn(f"{self.path}, line {line}: {message.format(name)}{others}", stacklevel=_caller_level())

    def showing(self, excerpt: "Excerpt | None") -> Self:
        """This source, with `lines` that are an excerpt of it."""
        self.lines = self.lines if excerpt is None else excerpt(self)
        return self

    def warn(self, message: str, name: str = "", line: int | None = None) -> None:
        """Note a doubt, once for each message. `{}` in the message stands for the quoted name."""
        line, name, count = self._warnings.get(message, (line or self.line, quote(name), 0))
        self._warnings[message] = (line, name, count + 1)

    def _texts(self, size: int) -> Iterator[str]:
        done, length, allowed = 0, 0, _allowed.get()
        unfinished: list[str] = []  # the pieces of a line that spans chunks
        try:
            stream = self._open()
            while chunk := stream.read(size):
                heed("reading")
                if (allowed := allowed - len(chunk)) < 0:
                    raise TooLong
                if not chunk.isascii():
                    chunk = chunk.translate(_REPAIRS)
                if "\0" in chunk:
                    line = done + 1 + chunk.count("\n", 0, chunk.index("\0"))
                    raise Refusal("binary data; expected text, plain or compressed with gzip, bzip2 or xz", line)
                if "\x1a" in chunk:  # DOS marks the end of a file with Ctrl-Z
                    chunk = chunk.replace("\x1a", "")
                whole, ending, rest = chunk.rpartition("\n")
                if length + (chunk.index("\n") if ending else len(chunk)) > MAX_LINE:
                    raise Refusal(f"the line is longer than the limit of {MAX_LINE:,} characters", done + 1)
                if ending:
                    whole, unfinished, length = "".join([*unfinished, whole]), [], 0
                    self.lines_before, done = done, done + _line_ends(chunk)
                    yield whole
                unfinished.append(rest)
                length += len(rest)
        except (OSError, EOFError, zlib.error, lzma.LZMAError, UnicodeError) as error:
            raise Refusal(f"the file is damaged or cut short at or after this line ({error})", done + 1) from None
        if last := "".join(unfinished):
            self.lines_before = done
            yield last
        elif not done:
            raise Refusal("the file is empty")

    def _open(self) -> io.TextIOWrapper:
        try:
            if not self.path.is_file():
                raise InputError(f"{self.path}: {'not a regular file' if self.path.exists() else 'no such file'}")
            stream = self._files.enter_context(self.path.open("rb"))
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from None
        for magic, decompress in _DECOMPRESSORS.items():
            if stream.peek(8).startswith(magic):
                stream = self._files.enter_context(decompress(stream))
                break
        encoding = _encoding(stream.read(256))
        stream.seek(0)
        errors = "surrogateescape" if encoding == "utf-8" else "strict"
        return self._files.enter_context(io.TextIOWrapper(stream, encoding, errors))


Excerpt = Callable[[Source], Iterator[tuple[int, str]]]


def heeding(items: Iterable[T]) -> Iterator[T]:
    """The items, for a long loop that reads no text and must still obey the time limit and Ctrl-C."""
    rest = iter(items)
    while some := list(itertools.islice(rest, _HEEDED_ITEMS)):
        heed("reading")
        yield from some


def _caller_level() -> int:
    """The stack level at which a warning points to the user's own code."""
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("daskdecomp."):
        level, frame = level + 1, frame.f_back
    return level


def _line_ends(text: str) -> int:
    """Several times as fast as `str.count`."""
    return int(np.count_nonzero(np.frombuffer(text.encode(errors="replace"), np.uint8) == ord("\n")))


def _encoding(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Mostly ASCII text in UTF-16 has a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def as_path(path: str | os.PathLike[str]) -> Path:
    try:
        return Path(os.path.expanduser(os.fsdecode(path)))
    except (TypeError, ValueError):
        raise InputError(f"expected the path of a file, not {type(path).__name__}") from None


def split_name(path: Path) -> tuple[str, str]:
    """The stem and the lower-case extension, looking through one that names a compression."""
    stem, suffix = os.path.splitext(path.name)
    if suffix.lower() in COMPRESSED_SUFFIXES:
        stem, suffix = os.path.splitext(stem)
    return stem, suffix.lower()


def quote(text: str) -> str:
    """Text from a file, made short and printable for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def check_count(count: int, what: str) -> None:
    if count > MAX_COUNT:
        raise Refusal(f"more {what} than the limit of {MAX_COUNT:,}")


def as_bound(value: float) -> float:
    return value if abs(value) < INFINITE_BOUND else math.copysign(math.inf, value)


class Numbers(dict[str, float]):
    """`numbers[text]` is the value of a strictly spelled number. Models repeat few values, hence the cache.

    With `bounds`, infinity may be spelled out, and is the value of anything from 1e20 up.
    """

    def __init__(self, bounds: bool = False) -> None:
        self.bounds = bounds

    def __missing__(self, text: str) -> float:
        try:
            # float() alone would also take nan, 1_0 and the digits of other scripts.
            if text.strip("0123456789+-.eEdD") or not text.isascii() or "_" in text:
                value = float(text if _INFINITY.fullmatch(text) else "")
            else:
                value = float(text.replace("D", "e").replace("d", "e"))
        except ValueError:
            raise Refusal(f"{quote(text)} is not a number") from None
        if self.bounds:
            value = as_bound(value)
        elif math.isinf(value):
            raise Refusal(f"{quote(text)} is not a finite number")
        if len(self) < CACHED_NUMBERS:
            self[text] = value
        return value
