"""The top of a store: its kind, its version, and replacing it without ever harming what is there."""

import contextlib
import re
import uuid
from collections.abc import Iterator

from daskdecomp.errors import InputError, StoreError
from daskdecomp.store import nodes
from daskdecomp.store.location import Location

FORMAT_VERSION = 1
_GENERATION = re.compile(r"data-[0-9a-f]{8}")


def write_header(location: Location, kind: str, content: dict, plain: dict | None = None) -> None:
    nodes.write_group(location, "", {"kind": kind, "format_version": FORMAT_VERSION, **content}, plain)


def read_header(location: Location, kind: str) -> dict:
    """The checked content of a finished store of the given kind."""
    found = nodes.read_attributes(location, "")
    if found is None:
        cause = "it is not a daskdecomp store" if location.children() else "there is nothing there"
        raise StoreError(f"cannot open {location.name}: {cause}")
    version = found[0].get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{location.name} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "daskdecomp reads; upgrade daskdecomp"
        )
    content = nodes.read_group(location, "")
    if content.get("kind") != kind:
        raise StoreError(f"{location.name} holds a {content.get('kind')}, not a {kind}")
    if content.get("unfinished"):
        raise StoreError(f"{location.name} is unfinished: its writer was stopped; write it again with overwrite=True")
    return content


def _claim(location: Location, kind: str, overwrite: bool) -> bool:
    """Check that the location may be written, and say whether it holds a store."""
    children = location.children()
    if not children:
        return False
    if not overwrite:
        raise InputError(f"{location.name} already exists; pass overwrite=True (--overwrite) to replace it")
    try:
        found = nodes.read_attributes(location, "")
    except StoreError:
        found = None
    if found[0].get("kind") != kind if found else not any(map(_GENERATION.fullmatch, children)):
        raise InputError(f"{location.name} is not a daskdecomp {kind}, so it is not overwritten; choose another path")
    return True


@contextlib.contextmanager
def new_generation(location: Location, kind: str, overwrite: bool) -> Iterator[str]:
    """Yield a fresh group to write into. The block ends by calling `write_header`, which commits it.

    Earlier generations go only after that. If the block fails, the location is left as it was.
    """
    replacing = _claim(location, kind, overwrite)
    generation = f"data-{uuid.uuid4().hex[:8]}"
    try:
        if not replacing:
            write_header(location, kind, {"unfinished": True})
        nodes.write_group(location, generation)
        yield generation
    except BaseException:
        with contextlib.suppress(StoreError):
            found = nodes.read_attributes(location, "") if replacing else None
            if not (found and found[0].get("generation") == generation):
                location.remove(generation if replacing else "")
        raise
    if replacing:
        location.flush(generation)
        for child in filter(_GENERATION.fullmatch, location.children()):
            if child != generation:
                location.remove(child)
