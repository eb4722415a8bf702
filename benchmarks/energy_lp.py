"""Write a capacity expansion model of any size as an LP file, laid out as linopy lays out PyPSA's.

    python benchmarks/energy_lp.py model.lp --nodes 10 --hours 8760

Variables and rows are ordered by component and then by time, with one term on a line. Variables are free, and their
bounds are rows. Every hour sees the capacities, two kinds of storage chain the hours into a ring, and one row caps CO2.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_AT_ONCE = 2**15  # statements
_LEVELS = 1024  # of weather and load, so that each number is spelled once
_DIGITS = np.array([f"{k:04}" for k in range(10_000)], "S4")
# Each hourly variable, with the capacity that bounds it and how many hours of that it holds.
_HOURLY = {
    "wind": ("wind", 1),
    "sun": ("sun", 1),
    "gas": ("gas", 1),
    "charge": ("battery", 1),
    "discharge": ("battery", 1),
    "charged": ("battery", 4),
    "fill": ("cavern", 1),
    "drain": ("cavern", 1),
    "filled": ("cavern", 168),
    "flow": ("line", 1),
}
_HOURLY_RENT = {"wind": 14.6, "sun": 5.5, "gas": 5.9, "battery": 9.3, "cavern": 27.1, "line": 2.2}


def _text(*fields) -> bytes:
    """Statements side by side. A field is a string, or an array of integers or of byte strings."""
    count = max(len(field) for field in fields if not isinstance(field, str))
    blocks = []
    for field in fields:
        if isinstance(field, str):
            blocks.append(np.broadcast_to(np.frombuffer(field.encode(), np.uint8), (count, len(field))))
        elif field.dtype.kind == "S":
            blocks.append(field.view(np.uint8).reshape(count, -1))
        else:
            digits = _DIGITS[np.c_[field // 10**8, field // 10**4 % 10**4, field % 10**4]].view(np.uint8)
            blocks.append(digits * (np.maximum(field, 1)[:, None] >= 10 ** np.arange(11, -1, -1)))
    return np.hstack(blocks).tobytes().translate(None, b"\0")


class _Model:
    def __init__(self, nodes: int, hours: int) -> None:
        self.nodes, self.hours, self.rows = nodes, hours, 0
        self.first = len(_HOURLY_RENT) * nodes
        self.shares = np.array([f"{-k / _LEVELS / 1.003:+}" for k in range(_LEVELS)], "S")
        self.loads = np.array([f"{60 + 40 * k / _LEVELS / 1.003:+}" for k in range(_LEVELS)], "S")

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, self.nodes * self.hours, _AT_ONCE):
            yield np.divmod(np.arange(start, min(start + _AT_ONCE, self.nodes * self.hours)), self.nodes)

    def capacity(self, kind: str, node: np.ndarray) -> np.ndarray:
        return list(_HOURLY_RENT).index(kind) * self.nodes + node

    def hourly(self, kind: str, hour: np.ndarray, node: np.ndarray) -> np.ndarray:
        return (
            self.first + (list(_HOURLY).index(kind) * self.hours + hour % self.hours) * self.nodes + node % self.nodes
        )

    def level(self, kind: str, hour: np.ndarray, node: np.ndarray) -> np.ndarray:
        day, year = np.sin(2 * np.pi * (hour / 24 + node / 80)), np.cos(2 * np.pi * hour / 8760)
        fronts = np.sin(hour / 17.3 + node) * np.sin(hour / 71.9 + 0.4 * node)
        share = {"wind": 0.4 + 0.45 * fronts + 0.1 * year, "sun": day * (0.7 - 0.2 * year), "load": 0.5 + 0.3 * day}
        return (np.clip(share[kind], 0, 0.999) * _LEVELS).astype(int)

    def constraint(self, terms: list[tuple], sense: str, rhs="-0.0") -> bytes:
        numbers = self.rows + np.arange(len(terms[0][1]))
        self.rows += numbers.size
        body = [field for coefficient, columns in terms for field in (coefficient, " x", columns, "\n")]
        return _text("c", numbers, ":\n", *body, f"{sense} ", rhs, "\n\n")

    def statements(self) -> Iterator[bytes]:
        x, everywhere = self.hourly, np.arange(self.nodes)
        yield b"min\n\nobj:\n\n"
        for kind, rent in _HOURLY_RENT.items():
            yield _text(f"{rent * self.hours:+} x", self.capacity(kind, everywhere), "\n")
        for kind, cost in (("wind", 0.015), ("sun", 0.01), ("gas", 62.46765754168094), ("discharge", 0.02)):
            yield from (_text(f"{cost:+} x", x(kind, *at), "\n") for at in self.batches())
        yield b"\n\ns.t.\n\n"
        yield self.constraint([("+1.0", np.arange(self.first))], ">=")
        for kind, (owner, hours) in _HOURLY.items():
            for hour, node in self.batches():
                back = [("+1.0", self.capacity(owner, node))] * (kind == "flow")
                yield self.constraint([("+1.0", x(kind, hour, node)), *back], ">=")
            for hour, node in self.batches():
                share = self.shares[self.level(kind, hour, node)] if kind in ("wind", "sun") else f"-{hours}.0"
                yield self.constraint([("+1.0", x(kind, hour, node)), (share, self.capacity(owner, node))], "<=")
        for hour, node in self.batches():
            terms = [("+1.0", x(kind, hour, node)) for kind in ("wind", "sun", "gas", "discharge", "drain")]
            terms += [("-1.0", x(kind, hour, node)) for kind in ("charge", "fill", "flow")]
            terms.append(("+1.0", x("flow", hour, node - 1)))
            yield self.constraint(terms, "=", self.loads[self.level("load", hour, node)])
        for into, out, held, kept in (("charge", "discharge", "charged", 0.96**0.5), ("fill", "drain", "filled", 0.64)):
            for hour, node in self.batches():
                terms = [("-1.0", x(held, hour, node)), ("+1.0", x(held, hour - 1, node))]
                terms += [(f"{kept:+}", x(into, hour, node)), (f"{-1 / kept:+}", x(out, hour, node))]
                yield self.constraint(terms, "=")
        yield f"c{self.rows}:\n".encode()
        yield from (_text("+0.4876847290640394 x", x("gas", *at), "\n") for at in self.batches())
        yield f"<= {2.0 * self.nodes * self.hours}\n\n\nbounds\n\n".encode()
        count = self.first + len(_HOURLY) * self.nodes * self.hours
        for start in range(0, count, _AT_ONCE):
            yield _text("-inf <= x", np.arange(start, min(start + _AT_ONCE, count)), " <= +inf\n")
        yield b"end\n"


def write(path: Path, nodes: int, hours: int) -> None:
    with open(path, "wb") as file:
        file.writelines(_Model(nodes, hours).statements())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", type=Path)
    parser.add_argument("--nodes", type=int, default=10)
    parser.add_argument("--hours", type=int, default=8760)
    write(**vars(parser.parse_args()))
