"""The top of a store: its kind, its version, and replacing it without ever harming what is there."""

import contextlib
import os
import uuid
from collections.abc import Iterator, Sequence

from daskdecomp.errors import AccessError, InputError, StoreError
from daskdecomp.store import keys, nodes
from daskdecomp.store.location import Directory, Location

# Only a problem with cones is written in the newest version, so that earlier releases open all that they can solve.
FIRST_VERSION, FORMAT_VERSION = 1, 2


def write_header(
    location: Location, kind: str, content: dict, plain: dict | None = None, after: Sequence[str] = ()
) -> None:
    """Commit a store, once the generation that `content` names and the paths `after` are on disk."""
    header = {"kind": kind, "format_version": FIRST_VERSION, **content}
    nodes.commit_group(location, "", header, [*after, *filter(None, [content.get("generation")])], plain)


def contents(location: Location) -> list[str]:
    """What is at the top of a location, leaving out the system's clutter and the drafts of writers that were killed."""
    return [child for child in location.children() if not keys.is_clutter(child)]


def read_header(location: Location, kind: str) -> dict:
    """The checked content of a finished store of the given kind."""
    found = nodes.read_attributes(location, "")
    if found is None:
        cause = "it is not a daskdecomp store" if contents(location) else "there is nothing there"
        raise StoreError(f"cannot open {location.name}: {cause}")
    version = found[0].get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{location.name} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "daskdecomp reads; upgrade daskdecomp"
        )
    content = nodes.read_group(location, "")
    if version not in range(FIRST_VERSION, FORMAT_VERSION + 1):
        raise StoreError(f"{location.place('zarr.json')} is damaged: its format version is {version!r}")
    if content.get("kind") != kind:
        raise StoreError(f"{location.name} holds a {content.get('kind')}, not a {kind}")
    if content.get("unfinished"):
        raise StoreError(f"{location.name} is unfinished: its writer was stopped; write it again with overwrite=True")
    return content


def claim(location: Location, kind: str, overwrite: bool) -> dict | None:
    """Check that the location may be written. Return the header of the store there, if there is one."""
    location.require_writable()
    children = contents(location)
    if not children:
        return None
    if not overwrite:
        raise InputError(f"{location.name} already exists; pass overwrite=True (--overwrite) to replace it")
    header = _content(location, "")
    if header is None:  # lost or damaged, so a generation must vouch for the store
        ours = any(_generation_kind(location, child) == kind for child in children)
    else:
        ours = header.get("kind") == kind
    if not ours:
        raise InputError(f"{location.name} is not a daskdecomp {kind}, so it is not overwritten; choose another path")
    return header or {}


def _content(location: Location, path: str) -> dict | None:
    """A group's content, which is empty if the group is someone else's. None if it is missing or damaged."""
    try:
        found = nodes.read_attributes(location, path)
    except AccessError:
        raise
    except StoreError:
        return None
    return found[0] if found else None if location.read(nodes.metadata_key(path)) is None else {}


def _generation_kind(location: Location, child: str) -> str | None:
    """The kind of store that a generation was written for. A name alone proves nothing: data-20240131 fits too."""
    if not keys.GENERATION.fullmatch(child):
        return None
    if mark := _content(location, child):
        return mark.get("kind") if mark.get("generation") == child else None
    return "problem" if _content(location, f"{child}/root") else None  # older writers left no mark


@contextlib.contextmanager
def new_generation(location: Location, kind: str, overwrite: bool) -> Iterator[str]:
    """Yield a fresh group to write into. The block ends by calling `write_header`, which commits it.

    Earlier generations go only after that. If the block fails, the location is left as it was.
    """
    earlier, generation = claim(location, kind, overwrite), f"data-{uuid.uuid4().hex[:8]}"
    made = isinstance(location, Directory) and not os.path.lexists(location.name)
    try:
        if earlier is None:
            write_header(location, kind, {"unfinished": True})
        nodes.write_group(location, generation, {"kind": kind, "generation": generation})
        yield generation
    except BaseException:
        with contextlib.suppress(OSError):
            _abandon(location, kind, generation, first=earlier is None)
            if made:
                os.rmdir(location.name)
        raise
    if earlier is not None:
        with contextlib.suppress(StoreError):  # the next writer removes what is left
            for child in filter(keys.GENERATION.fullmatch, location.children()):
                if child != generation and (child == earlier.get("generation") or _generation_kind(location, child)):
                    location.remove(child)


def _abandon(location: Location, kind: str, generation: str, first: bool) -> None:
    """Take back a write that failed, unless its header was committed after all."""
    header = _content(location, "") or {}
    if header.get("generation") == generation:
        return
    location.remove(generation)
    if first and header.get("unfinished"):
        for child in location.children() if kind == "result" else ():
            if child in keys.VECTORS:
                location.remove(child)
        location.remove("zarr.json")
