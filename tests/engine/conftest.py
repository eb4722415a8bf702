"""Small problems with answers from HiGHS, and clusters whose workers may be killed."""

import contextlib
import logging
import os
import subprocess
import sys
import uuid
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import daskdecomp as ddc


@dataclass
class Fleet:
    """An LP of blocks of different sizes, each with two local rows, under five coupling rows."""

    count: int = 24
    seed: int = 0

    def arrays(self, i):
        rng, n = np.random.default_rng([self.seed, i]), 30 + 7 * (i % 5)
        return -rng.uniform(1, 2, n), rng.uniform(0, 1, (5, n)), rng.uniform(0.5, 1, (2, n))

    def block(self, i):
        c, A, E = self.arrays(i)
        return ddc.Block(ddc.Linear(c), A, (0, 1), (E, None, 6.0))

    @property
    def capacity(self):
        return self.count * np.linspace(2, 3, 5)

    def problem(self, partition_size="40kB", **options):
        blocks = map(self.block, range(self.count))
        return ddc.Problem.from_blocks(blocks, upper=self.capacity, partition_size=partition_size, **options)

    def check(self, result):
        c, A, E = zip(*map(self.arrays, range(self.count)), strict=True)
        rows, sides = sp.vstack([np.hstack(A), sp.block_diag(E)]), np.r_[self.capacity, [6.0] * 2 * self.count]
        peer = linprog(np.concatenate(c), rows, sides, bounds=(0, 1))
        assert result.status == "optimal"
        assert result.objective == pytest.approx(peer.fun, rel=1e-7)
        np.testing.assert_allclose(result.x.compute(scheduler="sync"), peer.x, atol=2e-3)
        np.testing.assert_allclose(result.row_duals.compute(scheduler="sync"), peer.ineqlin.marginals, atol=1e-4)


@pytest.fixture
def fleet():
    return Fleet()


@pytest.fixture
def start_cluster():
    """Starts clusters of worker processes, which their nannies restart."""
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:

        def start(workers=2, default=False, **options):
            options = {"threads_per_worker": 1, "silence_logs": logging.WARNING, **options}
            options |= {} if options.get("processes", True) else {"protocol": "tcp://"}
            cluster = LocalCluster(n_workers=workers, host="127.0.0.1", dashboard_address="127.0.0.1:0", **options)
            client = Client(stack.enter_context(cluster), set_as_default=default)
            stack.callback(client.close)
            return client

        yield start


@pytest.fixture
def start_python(tmp_path):
    """Runs code in a process group of its own, in the temporary directory."""
    started = []

    def start(code, *arguments, **environment):
        script = tmp_path / f"script{len(started)}.py"
        script.write_text(code)
        command, variables = [sys.executable, str(script), *map(str, arguments)], os.environ | environment
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, env=variables, start_new_session=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def s3(monkeypatch):
    """A bucket's URL. Credentials are dummies, and nothing looks for others."""
    s3fs, moto = pytest.importorskip("s3fs"), pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    s3fs.S3FileSystem().mkdir(bucket := f"test-{uuid.uuid4().hex}")
    yield f"s3://{bucket}"
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()
