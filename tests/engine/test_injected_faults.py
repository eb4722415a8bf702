"""An error at each store operation in turn: nobody else's key is touched, and the last good state opens."""

import contextlib
import errno
import functools
import itertools
import random
import shutil
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
import zarr
from zarr.core.buffer import cpu

import daskdecomp as ddc
from daskdecomp.errors import AccessError
from daskdecomp.store import location
from daskdecomp.store.checkpoints import Checkpoints
from daskdecomp.store.location import Directory, locate
from daskdecomp.store.remote import Remote

PLACE = "run[1].zarr"
NEIGHBOURS = dict.fromkeys(["report.txt", "run1.zarr/zarr.json", "run1.zarr/x/c/0", f"{PLACE}.old/zarr.json"], b"mine")
OPERATIONS = ["_read", "_write", "_children", "_files", "_delete"]
LODGERS = ["notes.txt", "x/notes.txt", "data-20240131/zarr.json", "data-20240131/x/c/0"]


class Folder:
    def __init__(self, path):
        self.path, self.url = path, str(path)

    def files(self):
        return {p.relative_to(self.path).as_posix(): p.read_bytes() for p in self.path.rglob("*") if p.is_file()}

    def reset(self, files):
        shutil.rmtree(self.path)
        for key, content in files.items():
            (self.path / key).parent.mkdir(parents=True, exist_ok=True)
            (self.path / key).write_bytes(content)


class Bucket:
    """Looked at and reset from inside moto's server."""

    def __init__(self, url):
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        self.url, self.name, self.backend = url, url.removeprefix("s3://"), s3_backends[DEFAULT_ACCOUNT_ID]["aws"]

    def files(self):
        keys = self.backend.get_bucket(self.name).keys
        return {key: keys[key].value for key in list(keys)}

    def reset(self, files):
        for key in self.files():
            self.backend.delete_object(self.name, key)
        for key, content in files.items():
            self.backend.put_object(self.name, key, content)

    def shortcut(self, name, target, *args):
        """An operation without HTTP, for reaching the one under test in little time."""
        files = [key.removeprefix(f"{PLACE}/") for key in self.backend.get_bucket(self.name).keys]
        if name == "_write":
            return self.backend.put_object(self.name, f"{PLACE}/{target}", b"".join(args[0]))
        if name == "_delete":
            return [self.backend.delete_object(self.name, f"{PLACE}/{key}") for key in target]
        if name == "_files":
            return [key for key in files if key.startswith(f"{target}/")]
        found = self.backend.get_object(self.name, f"{PLACE}/{target}")
        return found and np.frombuffer(found.value, np.uint8).copy()


@dataclass
class Fault:
    """Strikes operation `at` before or after it acts. A hiccup passes; in an outage all later ones fail too."""

    at: int
    kind: str
    acts: bool
    shortcut: Callable | None = None
    count: int = 0

    def install(self, patch):
        for place, name in itertools.product([Directory, Remote], OPERATIONS):
            patch.setattr(place, name, self.around(getattr(place, name)))
        if self.shortcut:
            patch.setattr(Remote, "_tidy", lambda *args: None)  # a bucket has no folders

    def around(self, operation):
        def faulty(place, target, *args):
            number, self.count = self.count, self.count + 1
            if number < self.at and self.shortcut and operation.__name__ != "_children":
                return self.shortcut(operation.__name__, target, *args)
            if number < self.at or (number > self.at and self.kind != "outage"):
                return operation(place, target, *args)
            if number == self.at and self.acts:
                operation(place, target[::2] if isinstance(target, list) else target, *args)
            raise OSError(errno.EACCES if self.kind == "refusal" else errno.ETIMEDOUT, "injected")

        return faulty


@pytest.fixture
def quickly(monkeypatch):
    monkeypatch.setattr(location, "_PAUSES", [0])
    monkeypatch.setattr(location, "_flush", lambda *args: None)


def small(cost, **options):
    return ddc.Problem.from_blocks([ddc.Block(ddc.Linear([cost]), bounds=(1, 2))], **options)


def problem_versions():
    def read(place):
        return round(ddc.Problem.open(place)._catalog.entries[0].load().c[0])

    return lambda place, version: small(float(version), store=place, overwrite=True), read


def result_versions():
    results = {version: ddc.solve(small(float(version))) for version in (1, 2, 3)}

    def read(place):
        found = ddc.Result.open(place)
        for name, vector in results[round(found.objective)]._vectors.items():
            np.testing.assert_array_equal(found._vectors[name].read(), vector.read())
        return round(found.objective)

    return lambda place, version: results[version].to_zarr(place, True), read


def save_versions():
    """From the third on, a save also prunes."""

    def write(place, version):
        saves = Checkpoints(locate(place), "", "")
        for path in itertools.islice(saves.finished(), 1):
            saves.trust(path)
        saves.commit(saves.begin(), {"version": np.array([float(version)])}, {}, [])

    def read(place):
        saves = Checkpoints(locate(place), "", "")
        return [round(saves.read(path).arrays["version"][0]) for path in saves.finished()][0]  # noqa: RUF015

    return write, read


@pytest.mark.parametrize("earlier", [0, 2], ids=["first", "again"])
@pytest.mark.parametrize("versions", [problem_versions, result_versions, save_versions])
@pytest.mark.parametrize("where", ["local", pytest.param("s3", marks=pytest.mark.slow)])
def test_a_fault_at_every_operation(where, versions, earlier, tmp_path, request, monkeypatch, quickly):
    (write, read), rng = versions(), random.Random(where)
    site = Bucket(request.getfixturevalue("s3")) if where == "s3" else Folder(tmp_path)
    place, foreign = f"{site.url}/{PLACE}", dict(NEIGHBOURS)
    for version in range(1, earlier + 1):
        write(place, version)
    if earlier:
        groups = {key.split("/")[1] for key in site.files() if key.count("/") > 2}
        foreign |= {f"{PLACE}/{key}": b"{}" for key in (*LODGERS, *(f"{group}/mine.txt" for group in groups))}
    start = site.files() | foreign

    def attempt(fault):
        """The version that opens after a write of the third; 0 if none does."""
        site.reset(start)
        with monkeypatch.context() as patch:
            fault.install(patch)
            try:
                write(place, 3)
                allowed = {3}
            except ddc.StoreError as error:
                assert fault.kind != "hiccup" and PLACE in str(error) and "injected" in str(error)
                allowed = {earlier, 3}
        files = site.files()
        assert foreign.items() <= files.items(), fault
        assert all(key.startswith(f"{PLACE}/") for key in files.keys() - foreign.keys()), fault
        copy = zarr.storage.MemoryStore()
        for key in files.keys() - NEIGHBOURS.keys():
            copy._store_dict[key.removeprefix(f"{PLACE}/")] = cpu.Buffer.from_bytes(files[key])
        try:
            found = read(copy if where == "s3" else place)
        except (ddc.StoreError, IndexError):
            found = 0
        assert found in allowed, fault
        return found

    whole = Fault(2, "hiccup", True)
    assert attempt(whole) == read(place) == 3
    outcomes, shortcut = set(), getattr(site, "shortcut", None)
    for at in range(whole.count - 1):
        outcomes.add(attempt(Fault(at, rng.choice(["refusal", "outage"]), rng.random() < 0.5, shortcut)))
        if where == "local":
            write(place, 1)
            assert read(place) == 1 and foreign.items() <= site.files().items()
    assert earlier in outcomes


def test_a_run_resumes_after_a_fault_at_any_operation_of_its_checkpoint(fleet, tmp_path, monkeypatch, quickly):
    problem, site, rng = type(fleet)(count=3).problem("10MB"), Folder(tmp_path), random.Random(0)
    run = functools.partial(ddc.solve, problem, tol=1e-13, checkpoint=tmp_path)
    assert [run(max_iter=k).iterations for k in (1, 2)] == [1, 2]
    start = site.files()
    for at in itertools.count():
        site.reset(start)
        with monkeypatch.context() as patch, contextlib.suppress(AccessError):
            (fault := Fault(at, rng.choice(["refusal", "outage", "hiccup"]), rng.random() < 0.5)).install(patch)
            run(max_iter=3)
        assert run(max_iter=0).iterations in ({3} if fault.kind == "hiccup" else {2, 3}), fault
        if fault.count <= at:
            break
    assert at > 20


@pytest.mark.slow
def test_a_failed_write_at_the_top_of_a_bucket_keeps_it_and_its_old_versions(s3):
    backend, name = Bucket(s3).backend, Bucket(s3).name
    backend.put_bucket_versioning(name, "Enabled")
    old = backend.put_object(name, "report.txt", b"recoverable").version_id
    backend.delete_object(name, "report.txt")
    with pytest.raises(ddc.InputError, match="NaN"):
        small(np.nan, store=s3)
    assert backend.get_object(name, "report.txt", version_id=old).value == b"recoverable"


def test_a_save_that_cannot_be_read_just_now_is_kept(fleet, tmp_path, monkeypatch):
    for iterations in (1, 2):
        ddc.solve(fleet.problem(), checkpoint=tmp_path, max_iter=iterations)
    before, newest, read, pauses = Folder(tmp_path).files(), max(tmp_path.glob("save-*")).name, Directory._read, []

    def busy(place, key, mapped):
        if key.startswith(f"{newest}/part-0/"):
            raise OSError(errno.EIO, "Input/output error")
        return read(place, key, mapped)

    monkeypatch.setattr(Directory, "_read", busy)
    monkeypatch.setattr(location.time, "sleep", pauses.append)
    with pytest.raises(ddc.StoreError, match=f"^cannot read .*{newest}"):
        ddc.solve(fleet.problem(), checkpoint=tmp_path)
    assert Folder(tmp_path).files() == before and len(pauses) > 3 and pauses == sorted(pauses)
