from pathlib import Path

import pytest
import signatures
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def every_call_of_a_kernel_is_listed():
    """So whatever the tests solve in this process, `daskdecomp compile` prepares."""
    yield
    assert not sorted(signatures.unlisted()), signatures.ADVICE


@pytest.fixture(scope="session")
def shared():
    """The folder of public models beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the public models in ../shared")
    return folder


@pytest.fixture(scope="session")
def cluster_client():
    """A client of two worker processes. It is not the default one: pass it as `client=`."""
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client
