"""Checkpoints: numbered saves of a run, each committed by its last write."""

import contextlib
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from daskdecomp.errors import InputError, StoreError
from daskdecomp.store import nodes
from daskdecomp.store.bundle import Arrays, Bundle, write_bundle
from daskdecomp.store.header import contents, read_header, write_header
from daskdecomp.store.keys import SAVE
from daskdecomp.store.location import Location


@dataclass(frozen=True)
class Save:
    """The client's arrays and values, and a bundle for each partition."""

    arrays: Arrays
    values: dict
    partitions: Sequence[Bundle]


class Checkpoints:
    """The saves at one location, all of one problem and one method."""

    def __init__(self, location: Location, problem: str, method: str, recipe: dict | None = None) -> None:
        """A new checkpoint notes the `recipe` of the model that the run works on; `describe` reads it back."""
        self.location = location
        self._trusted: str | None = None
        location.require_writable()
        if not contents(location):
            write_header(location, "checkpoint", {"problem": problem, "method": method, **(recipe or {})})
            return
        found = nodes.read_attributes(location, "")
        if found is None or found[0].get("kind") != "checkpoint":
            raise InputError(f"{location.name} exists and is not a checkpoint; choose another path")
        header = read_header(location, "checkpoint")
        if header.get("problem") != problem:
            raise InputError(f"the checkpoint {location.name} is from another problem; delete it or use another path")
        if header.get("method") != method:
            raise InputError(f"the checkpoint {location.name} is from method {header.get('method')}, not {method}")

    def _saves(self) -> list[str]:
        return [child for child in self.location.children() if SAVE.fullmatch(child)]

    def begin(self) -> str:
        """The path of a new save, under which partitions are written as `partition_path` says."""
        number = max((int(name.split("-")[1]) for name in self._saves()), default=0) + 1
        return f"save-{number:08d}-{uuid.uuid4().hex[:8]}"

    def commit(self, path: str, arrays: Arrays, values: dict, digests: Sequence[str]) -> None:
        """Finish a save, and delete all others but the last one known to be good."""
        client = write_bundle(self.location, f"{path}/client", arrays, values)
        nodes.commit_group(self.location, path, {"client": client.digest, "partitions": list(digests)}, [path])
        with contextlib.suppress(StoreError):  # the save is whole, and the next one prunes again
            for other in self._saves():
                if other not in (path, self._trusted):
                    self.discard(other)
        self._trusted = path

    def discard(self, path: str) -> None:
        """Delete a save. What cannot be deleted now, the next commit tries again."""
        with contextlib.suppress(StoreError):
            self.location.remove(nodes.metadata_key(path))
            self.location.remove(path)

    def finished(self) -> Iterator[str]:
        """The paths of committed saves, newest first."""
        for path in reversed(self._saves()):
            if self.location.read(nodes.metadata_key(path)) is not None:
                yield path

    def read(self, path: str) -> Save:
        content = nodes.read_group(self.location, path)
        with nodes.damaged(self.location, path):
            arrays, values = Bundle(self.location, f"{path}/client", content["client"]).read()
            digests = enumerate(content["partitions"])
            return Save(arrays, values, [Bundle(self.location, partition_path(path, i), d) for i, d in digests])

    def trust(self, path: str) -> None:
        """Note that a save was read whole, so that it is the one to keep beside the next."""
        self._trusted = path


def describe(location: Location) -> dict | None:
    """The header of the checkpoint at a location; None if there is none."""
    found = nodes.read_attributes(location, "")
    return read_header(location, "checkpoint") if found and found[0].get("kind") == "checkpoint" else None


def partition_path(save: str, index: int) -> str:
    return f"{save}/part-{index}"
