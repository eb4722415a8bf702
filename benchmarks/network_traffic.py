"""Count the bytes that an iteration sends, with each worker in a network namespace of its own.

    python benchmarks/network_traffic.py --variables 100000 --rows 100 --workers 2

It needs Linux, `ip` and root. The script first moves into a new namespace, so its bridge and addresses are cut
off from every real network and go when it ends. It then varies the variables, the rows and the workers in turn.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from distributed import Client, LocalCluster
from out_of_core import generate, peak_bytes

import daskdecomp as ddc

SUBNET = "10.77.0"
FIRST, LAST = 2, 6


def ip(arguments: str, process: int | None = None) -> str:
    inside = [] if process is None else ["nsenter", f"--net=/proc/{process}/ns/net"]
    return subprocess.run([*inside, "ip", *arguments.split()], check=True, stdout=subprocess.PIPE, text=True).stdout


@contextlib.contextmanager
def worker(number: int, scheduler: str) -> Iterator[None]:
    """A worker that starts once its namespace has a link to the bridge."""
    address = f"{SUBNET}.{number + 2}"
    start = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler, "--host", address, "--nthreads", "1"]
    start += ["--no-nanny", "--no-dashboard"]
    command = ["unshare", "--net", "sh", "-c", 'echo; read line; exec "$@"', "sh", *start]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            process.stdout.readline()
            ip(f"link add worker{number} type veth peer name eth0 netns {process.pid}")
            ip(f"link set worker{number} master hub up")
            for step in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                ip(step, process.pid)
            process.stdin.close()
            yield
        finally:
            process.kill()


def traffic() -> int:
    """The bytes to and from all workers. Those between two workers count twice."""
    links = [link["stats64"] for link in json.loads(ip("-json -statistics link show master hub"))]
    return sum(link["rx"]["bytes"] + link["tx"]["bytes"] for link in links)


def measure(client: Client, variables: int, rows: int) -> float:
    marks = {}

    def mark(record) -> None:
        marks[record.iteration] = traffic(), time.perf_counter()

    with tempfile.TemporaryDirectory() as folder:
        problem = generate("allocation", variables, rows, Path(folder, "problem.zarr"))
        ddc.solve(problem, client=client, max_iter=LAST, callback=mark)
    sent, seconds = ((last - first) / (LAST - FIRST) for first, last in zip(marks[FIRST], marks[LAST], strict=True))
    print(
        f"{variables:>10,} variables, {rows:>4} rows, {len(client.nthreads())} workers: {sent / 1e3:8.1f} kB and "
        f"{seconds:.2f} s an iteration, workers' peak {max(client.run(peak_bytes).values()) / 1e6:.0f} MB",
        flush=True,
    )
    return sent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--variables", type=int, default=100_000)
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--outside", help=argparse.SUPPRESS)
    options, namespace = parser.parse_args(), os.readlink("/proc/self/ns/net")
    if options.outside in (None, namespace):
        os.execvp("unshare", ["unshare", "--net", sys.executable, *sys.argv, "--outside", namespace])
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)  # the workers import out_of_core too
    for step in ("link set lo up", "link add hub type bridge", f"address add {SUBNET}.1/24 dev hub", "link set hub up"):
        ip(step)
    with contextlib.ExitStack() as stack:
        place = {"host": f"{SUBNET}.1", "dashboard_address": "127.0.0.1:0"}
        client = stack.enter_context(Client(stack.enter_context(LocalCluster(n_workers=0, **place))))

        def add_workers(first: int) -> None:
            for number in range(first, first + options.workers):
                stack.enter_context(worker(number, client.scheduler.address))
            client.wait_for_workers(first + options.workers, timeout=120)

        add_workers(0)
        usual = measure(client, options.variables, options.rows)
        ratios = {
            "ten times the variables": measure(client, 10 * options.variables, options.rows),
            "four times the rows": measure(client, options.variables, 4 * options.rows),
        }
        add_workers(options.workers)
        ratios["twice the workers"] = measure(client, options.variables, options.rows)
    for name, sent in ratios.items():
        print(f"{name}: {sent / usual:.2f} times the bytes")


if __name__ == "__main__":
    main()
