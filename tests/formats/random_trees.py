"""Seeded multistage programs: their SMPS files, and their deterministic equivalents built a path at a time."""

import itertools
import math

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp


class RandomTree:
    """Numbers are keyed as in a stoch file: (column, row), ("RHS", row), (column, "cost") or ("UP BND", column).

    A factor is a list of (probability, numbers, history). Outcomes whose histories agree up to a stage share its node.
    """

    def __init__(self, seed, sections):
        self.rng = rng = np.random.default_rng(seed)
        self.stages, self.explicit = int(rng.integers(3, 6)), bool(seed % 2)
        self.rows = {f"r{t}{k}": t for t in range(self.stages) for k in range(rng.integers(t < 2, 3))}
        self.columns, self.core, self.open = {}, {}, []
        for t in range(self.stages):
            for name in (f"x{t}{k}" for k in range(rng.integers(1, 4))):
                self.columns[name] = t
                keys = [(name, row) for row, stage in self.rows.items() if stage >= t]
                stated = [(name, "cost"), ("UP BND", name), *(key for key in keys if rng.random() < 0.6)]
                self.core |= {key: self.value(key) for key in stated}
                self.open += [*stated[:2], *keys]
            for row in (row for row, stage in self.rows.items() if stage == t):
                self.columns[f"s{row}"] = t  # a dear slack, so that every node is feasible
                self.core |= {(f"s{row}", row): 1.0, (f"s{row}", "cost"): 9.0, ("RHS", row): self.value(("RHS", row))}
                self.open.append(("RHS", row))
        if self.explicit:
            self.rows, self.columns = (dict(self.shuffled(names.items())) for names in (self.rows, self.columns))
        self.open, self.lines, self.factors = self.shuffled(self.open), [], []
        for section in sections:
            self.lines.append(f"{section} DISCRETE")
            getattr(self, section.lower())()

    def shuffled(self, items):
        items = list(items)
        return [items[k] for k in self.rng.permutation(len(items))]

    def value(self, key):
        return round(self.rng.uniform(1, 4) if key[0] in ("UP BND", "RHS") else self.rng.uniform(-2, 2), 3)

    def stage(self, key):
        return self.rows.get(key[1], self.columns.get(key[1], self.columns.get(key[0])))

    def take(self, count, earliest):
        """Numbers that no other factor has."""
        keys = [key for key in self.open if self.stage(key) >= earliest][:count]
        self.open = [key for key in self.open if key not in keys]
        return keys

    def state(self, keys):
        numbers = {key: self.value(key) for key in keys}
        self.lines += [f" {name} {other} {value}" for (name, other), value in numbers.items()]
        return numbers

    def chances(self, count):
        return self.rng.dirichlet(np.full(count, 3)).tolist()

    def indep(self):
        for key in self.take(2, 1):
            named = self.rng.random() < 0.5
            stage = int(self.rng.integers(1, self.stage(key) + 1)) if named else self.stage(key)
            self.factors.append([])
            for k, chance in enumerate(self.chances(2)):
                self.factors[-1].append((chance, self.state([key]), [None] * stage + [k] * (self.stages - stage)))
                self.lines[-1] += f" T{stage} {chance}" if named else f" {chance}"

    def blocks(self):
        for stage in self.rng.integers(1, self.stages, 2).tolist():
            keys, first = self.take(3, stage), {}
            self.factors.append([])
            for k, chance in enumerate(self.chances(self.rng.integers(2, 4))):
                self.lines.append(f" BL B{len(self.factors)} T{stage} {chance}")
                numbers = first | self.state(keys[k:])
                first = first or numbers
                self.factors[-1].append((chance, numbers, [None] * stage + [k] * (self.stages - stage)))

    def scenarios(self):
        keys, made = self.take(12, 1), {"ROOT": (0, {}, [None] * self.stages)}
        for k, chance in enumerate(self.chances(self.rng.integers(2, 8))):
            parent, stage = str(self.rng.choice(list(made))), int(self.rng.integers(1, self.stages))
            self.lines.append(f" SC S{k} {parent} {chance} T{stage}")
            own = self.state(key for key in keys if self.stage(key) >= stage and self.rng.random() < 0.6)
            made[f"S{k}"] = chance, made[parent][1] | own, made[parent][2][:stage] + [k] * (self.stages - stage)
        self.factors.append(list(made.values())[1:])

    def write(self, folder):
        def section(title, wanted):
            return [
                title,
                *(f" {a} {b} {value}" for name in wanted for (a, b), value in self.core.items() if a == name),
            ]

        core = ["NAME tree", "ROWS", " N cost", *(f" G {row}" for row in self.rows), *section("COLUMNS", self.columns)]
        core += section("RHS", ["RHS"]) + section("BOUNDS", ["UP BND"])
        if self.explicit:
            time = [f" T{t}" for t in range(self.stages)]
            for title, names in (("ROWS", self.rows), ("COLUMNS", self.columns)):
                time += [title, *(f" {name} T{t}" for name, t in names.items())]
        else:
            starts = [next((row for row in self.rows if self.rows[row] >= t), "end") for t in range(self.stages)]
            core.insert(core.index("COLUMNS"), " N end")
            time = [f" x{t}0 {row} T{t}" for t, row in enumerate(starts)]
        for suffix, lines in {"cor": core, "tim": ["TIME", "PERIODS", *time], "sto": ["STOCH", *self.lines]}.items():
            (folder / f"tree.{suffix}").write_text("\n".join([*lines, "ENDATA\n"]))
        return folder / "tree.cor"

    def nodes(self):
        """Depth first: each node's stage, probability and numbers."""

        def visit(paths, stage):
            weight = sum(math.prod(outcome[0] for outcome in path) for path in paths)
            yield stage, weight, self.core | {key: value for outcome in paths[0] for key, value in outcome[1].items()}
            children = {}
            for path in paths if stage + 1 < self.stages else ():
                children.setdefault(tuple(outcome[2][stage + 1] for outcome in path), []).append(path)
            for child in children.values():
                yield from visit(child, stage + 1)

        return visit(list(itertools.product(*self.factors)), 0)

    def equivalent(self):
        """The names of columns and rows, c, A, the rows' lower bounds and the upper bounds of x."""
        columns, rows, c, rhs, upper, entries = [], [], [], [], [], []
        latest, seen = {}, [0] * self.stages
        for stage, weight, numbers in self.nodes():
            suffix = f"@{seen[stage]}" if stage else ""
            seen[stage] += 1
            for name in (name for name, t in self.columns.items() if t == stage):
                latest[name] = len(columns)
                columns.append(name + suffix)
                c.append(weight * numbers[name, "cost"])
                upper.append(numbers.get(("UP BND", name), np.inf))
            for row in (row for row, t in self.rows.items() if t == stage):
                entries += [(numbers[name, row], len(rows), j) for name, j in latest.items() if (name, row) in numbers]
                rows.append(row + suffix)
                rhs.append(numbers["RHS", row])
        values, i, j = zip(*entries, strict=True)
        return columns, rows, np.array(c), sp.csr_array((values, (i, j)), (len(rows), len(c))), rhs, upper


def optimum(c, A, rhs, upper):
    return milp(c, constraints=LinearConstraint(A, rhs), bounds=Bounds(0, upper)).fun
