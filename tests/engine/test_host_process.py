"""A solve shares its process with other people's code: forks, Dask's settings and the allocator."""

import asyncio
import os
import platform
from concurrent.futures import Executor

import dask
import pytest
from dask.callbacks import Callback
from dask.diagnostics import ProgressBar

import daskdecomp as ddc
from daskdecomp.runtime import platforms

CHILDREN = """
import multiprocessing, sys
import dask, distributed
import daskdecomp as ddc

def work(problem):
    with dask.config.set(num_workers=2):
        result = ddc.solve(problem or inherited)
    return result, result.x.sum().compute(scheduler="threads")

if __name__ == "__main__":
    inherited = ddc.Problem.open(sys.argv[1])
    first, total = work(None)
    place = dict(host="127.0.0.1", protocol="tcp://", dashboard_address="127.0.0.1:0")
    with distributed.Client(processes=False, n_workers=0, **place):
        for method, problem in [("fork", None), ("spawn", inherited)]:
            with multiprocessing.get_context(method).Pool(1) as pool:
                result, found = pool.apply_async(work, [problem]).get(60)
            print(result.status, abs(found - total) < 1e-6, abs(result.block(1) - first.block(1)).max() < 1e-6)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_children_solve_after_their_parent_has_used_threads_s3_and_a_client(fleet, s3, start_python):
    fleet.problem("150kB", store=f"{s3}/p")
    printed, errors = start_python(CHILDREN, f"{s3}/p").communicate(timeout=200)
    assert printed.splitlines() == ["optimal True True"] * 2, errors


def test_callbacks_see_no_key_twice_and_other_settings_are_not_used(fleet, capsys):
    keys, cache = [], {}
    settings = {"num_workers": 2, "pool": Executor(), "cache": cache}
    with Callback(pretask=lambda key, *state: keys.append(key)), ProgressBar(), dask.config.set(settings):
        results = [ddc.solve(fleet.problem(), tol=1e-9) for _ in range(2)]
    assert len(set(keys)) == len(keys) > 0 and not cache and not capsys.readouterr().out
    fleet.check(results[1])


def test_an_asynchronous_default_client_is_refused(fleet):
    from distributed import Client

    async def main():
        place = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
        async with Client(n_workers=0, processes=False, asynchronous=True, **place):
            ddc.solve(fleet.problem())

    with pytest.raises(ddc.InputError, match="client is asynchronous"):
        asyncio.run(main())


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
@pytest.mark.parametrize(
    ("environment", "after"),
    [
        ({}, {}),
        ({"MALLOC_TRIM_THRESHOLD_": "65536"}, {-1: 65536, -3: 131072}),
        ({"MALLOC_MMAP_THRESHOLD_": "4096", "GLIBC_TUNABLES": "glibc.malloc.trim_threshold=1"}, {}),
    ],
)
def test_the_allocator_is_left_as_it_was_found(fleet, monkeypatch, environment, after):
    settings = {}
    monkeypatch.setattr("psutil.Process.environ", lambda process: environment)
    monkeypatch.setattr(platforms, "_fixed_thresholds", platforms._fixed_thresholds.__wrapped__)
    monkeypatch.setattr(platforms, "_call_glibc", lambda name, *args: name == "mallopt" and settings.update([args]))
    with pytest.raises(ZeroDivisionError):
        ddc.solve(fleet.problem(), callback=lambda record: 1 / 0)
    assert settings == after
