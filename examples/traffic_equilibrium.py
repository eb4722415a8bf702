"""Traffic equilibrium on a road network in TNTP format, with a block for each origin.

    python examples/traffic_equilibrium.py SiouxFalls_net.tntp
    python examples/traffic_equilibrium.py Chicago-Sketch/ --toll-weight 0.02 --distance-weight 0.04

Drivers are in equilibrium when the link flows minimise Beckmann's objective: the sum over links of the integral
of the travel time, free_flow_time * (1 + B * (flow / capacity) ^ power), plus weighted tolls and lengths.
Each origin routes its own trips. A coupling row for each congestible link adds up their flows, and its price is
the link's delay.
"""

import argparse
import gzip
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

import daskdecomp as ddc


class Network(NamedTuple):
    """Nodes count from 0. Those before `first_through` carry no through traffic."""

    nodes: int
    first_through: int
    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    length: np.ndarray
    free_flow_time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    toll: np.ndarray


def read_tntp(path):
    """The metadata of a plain or gzipped file, and the rest of it without comments."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        header, end, body = file.read().partition("<END OF METADATA>")
    if not end:
        raise ValueError(f"{path} is not a TNTP file: it has no <END OF METADATA>")
    return dict(re.findall(r"<([^>]+)>[ \t]*(\S*)", header)), re.sub(r"~.*", "", body)


def read_network(path):
    metadata, body = read_tntp(path)
    links = np.loadtxt(body.replace(";", " ").splitlines(), usecols=range(9), ndmin=2).T
    ends = links[:2].astype(int) - 1
    nodes = max(int(metadata.get("NUMBER OF NODES", 0)), ends.max() + 1)
    return Network(nodes, int(metadata.get("FIRST THRU NODE", 1)) - 1, *ends, *links[2:7], links[8])


def read_trips(path, nodes):
    """For each origin with trips to other zones, the trips to every node."""
    trips = {}
    for section in read_tntp(path)[1].split("Origin")[1:]:
        origin, demand = int(section.split()[0]) - 1, np.zeros(nodes)
        for destination, count in re.findall(r"(\d+)\s*:\s*([^\s;]+)", section):
            demand[int(destination) - 1] += float(count)
        demand[origin] = 0
        if demand.any():
            trips[origin] = demand
    return trips


def usable_links(network, origin, demand):
    """The links that trips from `origin` can reach."""
    allowed = (network.tail >= network.first_through) | (network.tail == origin)
    arcs = np.ones(allowed.sum()), (network.tail[allowed], network.head[allowed])
    reached = np.zeros(network.nodes, bool)
    reached[breadth_first_order(sp.csr_array(arcs, shape=(network.nodes,) * 2), origin, True, False)] = True
    if (stranded := (demand > 0) & ~reached).any():
        raise ValueError(f"zone {origin + 1} has trips to zone {stranded.argmax() + 1}, which it cannot reach")
    return np.flatnonzero(allowed & reached[network.tail])


def build(network, trips, toll_weight=0.0, distance_weight=0.0, store=None):
    """The problem, and the links that each origin's block has a variable for. The last block is the congestion."""
    time, count = network.free_flow_time, network.tail.size
    fixed_cost = time * (1 + network.b * (network.power == 0)) + toll_weight * network.toll
    fixed_cost += distance_weight * network.length
    congestible = np.flatnonzero((time * network.b > 0) & (network.power > 0))
    load = sp.eye_array(count, format="csr")[congestible].tocsc()
    ends = np.r_[network.head, network.tail], np.tile(np.arange(count), 2)
    inflow = sp.csc_array((np.repeat([1.0, -1.0], count), ends), shape=(network.nodes, count))
    links = [usable_links(network, origin, demand) for origin, demand in trips.items()]

    def blocks():
        for (origin, demand), own in zip(trips.items(), links, strict=True):
            balance = demand.copy()
            balance[origin] = -demand.sum()
            yield ddc.Block(ddc.Linear(fixed_cost[own]), load[:, own], (0, None), (inflow[:, own], balance, balance))
        if congestible.size:
            # Each total is measured in units of the flow that doubles the link's time.
            power = network.power[congestible]
            unit = network.capacity[congestible] * network.b[congestible] ** (-1 / power)
            yield ddc.Block(ddc.Power(time[congestible] * unit / (power + 1), power + 1), sp.diags_array(-unit))

    sides = np.zeros(congestible.size)
    return ddc.Problem.from_blocks(blocks(), sides, sides, store), links


def link_flows(network, links, result):
    used = np.concatenate(links)
    return np.bincount(used, result.x[: used.size].compute(), network.tail.size)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("network", type=Path, help="a NAME_net.tntp file, plain or gzipped, or the folder it is in")
    parser.add_argument("--trips", type=Path, help="the trip table; by default NAME_trips.tntp beside the network")
    parser.add_argument("--toll-weight", type=float, default=0.0, help="the time that one unit of toll is worth")
    parser.add_argument("--distance-weight", type=float, default=0.0, help="the time that one unit of length is worth")
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--progress", action="store_true", help="show each iteration")
    parser.add_argument("--out", type=Path, help="write each link's flow to this CSV file")
    options = parser.parse_args(arguments)
    path = next(iter(sorted(options.network.glob("*_net.tntp*"))), options.network)
    try:
        network = read_network(path)
        trips = read_trips(options.trips or path.with_name(path.name.replace("_net.", "_trips.")), network.nodes)
        problem, links = build(network, trips, options.toll_weight, options.distance_weight)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(f"{len(trips)} origins, {network.tail.size:,} links, {problem.n_variables:,} variables")
    result = ddc.solve(problem, tol=options.tol, progress=options.progress)
    print(f"{result.status} after {result.iterations} iterations and {result.seconds:.1f} s")
    print(f"objective {result.objective:.10g}")
    if options.out:
        table = np.c_[network.tail + 1, network.head + 1, link_flows(network, links, result)]
        np.savetxt(options.out, table, "%d,%d,%.10g", header="from,to,flow", comments="")
    return result


if __name__ == "__main__":
    raise SystemExit(main().status != "optimal")
