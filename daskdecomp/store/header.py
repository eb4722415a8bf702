"""The top of a store: its kind, its version, and replacing it without ever harming what is there."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator, Sequence

from daskdecomp.errors import InputError, StoreError
from daskdecomp.store import nodes
from daskdecomp.store.location import Directory, Location

FORMAT_VERSION = 1
_GENERATION = re.compile(r"data-[0-9a-f]{8}")
_DRAFT = re.compile(r"(zarr\.json\.|probe-)[0-9a-f]{8}\.partial")


def write_header(
    location: Location, kind: str, content: dict, plain: dict | None = None, after: Sequence[str] = ()
) -> None:
    """Commit a store, once the generation that `content` names and the paths `after` are on disk."""
    header = {"kind": kind, "format_version": FORMAT_VERSION, **content}
    nodes.commit_group(location, "", header, [*after, *filter(None, [content.get("generation")])], plain)


def contents(location: Location) -> list[str]:
    """What is at the top of a location, leaving out the drafts of writers that were killed."""
    return [child for child in location.children() if not _DRAFT.fullmatch(child)]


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
    if version != FORMAT_VERSION:
        raise StoreError(f"{location.place('zarr.json')} is damaged: its format version is {version!r}")
    if content.get("kind") != kind:
        raise StoreError(f"{location.name} holds a {content.get('kind')}, not a {kind}")
    if content.get("unfinished"):
        raise StoreError(f"{location.name} is unfinished: its writer was stopped; write it again with overwrite=True")
    return content


def _claim(location: Location, kind: str, overwrite: bool) -> bool:
    """Check that the location may be written, and say whether it holds a store."""
    children = contents(location)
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
    generation, existed = (
        f"data-{uuid.uuid4().hex[:8]}",
        isinstance(location, Directory) and os.path.isdir(location.name),
    )
    try:
        if not replacing:
            write_header(location, kind, {"unfinished": True})
        nodes.write_group(location, generation)
        yield generation
    except BaseException:
        with contextlib.suppress(StoreError):
            if not replacing:
                for child in sorted(location.children(), key="zarr.json".__eq__) if existed else [""]:
                    location.remove(child)
            elif not _names(location, generation):
                location.remove(generation)
        raise
    with contextlib.suppress(StoreError):  # the next writer removes what is left
        for child in filter(_GENERATION.fullmatch, location.children() if replacing else ()):
            if child != generation:
                location.remove(child)


def _names(location: Location, generation: str) -> bool:
    """Whether the header was committed after all."""
    header = location.read("zarr.json")
    return header is not None and generation.encode() in header.tobytes()
