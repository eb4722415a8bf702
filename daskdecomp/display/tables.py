"""Summaries as a title and labelled rows, which render as text or as HTML."""

from html import escape
from typing import Any, NamedTuple

import daskdecomp
from daskdecomp.engine.memory import format_size
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.flattening import is_flat, structure_of

_LISTED = 5
_SYSTEMS = {
    "dense": "dense factorisation",
    "sparse": "sparse factorisation",
    "nested": "nested elimination",
    "cg": "conjugate gradients",
}


class Table(NamedTuple):
    title: str
    rows: list[tuple[str, str]]

    def text(self) -> str:
        width = max(len(label) for label, _ in self.rows)
        lines = [self.title, *(f"  {label:{width}}  {value}" for label, value in self.rows)]
        return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)

    def html(self) -> str:
        left = 'style="text-align: left; vertical-align: top; padding: 0.15em 0.7em"'
        rows = "".join(f"<tr><td {left}>{escape(k)}</td><td {left}>{escape(v)}</td></tr>" for k, v in self.rows)
        head = f'<thead><tr><th colspan="2" {left}>{escape(self.title)}</th></tr></thead>'
        # The classes keep MathJax away from names that hold dollar signs.
        return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{rows}</tbody></table>'


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def problem_facts(catalog: Catalog) -> dict[str, Any]:
    summaries = [entry.summary for entry in catalog.entries]
    return {
        "n_variables": int(catalog.n_variables),
        "n_rows": int(catalog.n_rows),
        "n_blocks": int(sum(summary.pieces for summary in summaries)),
        "n_coupling": int(catalog.n_coupling),
        "n_shared": int(catalog.n_shared),
        "n_entries": int(catalog.root.E.nnz + sum(summary.entries for summary in summaries)),
        "n_partitions": len(summaries),
        "largest_block": int(max((summary.largest_piece for summary in summaries), default=0)),
        "nbytes": int(catalog.root.nbytes + sum(summary.nbytes for summary in summaries)),
    }


def headline(catalog: Catalog) -> str:
    facts = problem_facts(catalog)
    ties = [counted(catalog.n_coupling, "coupling row")] * bool(catalog.n_coupling)
    ties += [counted(catalog.n_shared, "shared variable")] * bool(catalog.n_shared)
    sizes = f"{counted(catalog.n_variables, 'variable')} in {counted(facts['n_blocks'], 'block')}"
    return f"{sizes}, tied by {' and '.join(ties)}" if ties else sizes


def problem_table(catalog: Catalog) -> Table:
    facts = problem_facts(catalog)
    traits = {"LeastSquares" if trait in ("Chunked", "SquaresOperator") else trait for trait in catalog.traits}
    terms = ", ".join(sorted(traits.intersection(daskdecomp.__all__)))
    where = "in memory" if all(entry.source.cost == "none" for entry in catalog.entries) else "in a store"
    rows = [
        ("objective", f"{'maximised' if catalog.sense < 0 else 'minimised'}, {f'with {terms}' if terms else 'linear'}"),
        ("variables", f"{catalog.n_variables:,}"),
        ("rows", f"{catalog.n_rows:,}"),
        ("matrix entries", f"{facts['n_entries']:,}"),
        ("blocks", f"{facts['n_blocks']:,}, the largest of {counted(facts['largest_block'], 'variable')}"),
        ("coupling rows", f"{catalog.n_coupling:,}"),
        ("shared variables", f"{catalog.n_shared:,}"),
        ("data", f"{format_size(facts['nbytes'])} in {counted(facts['n_partitions'], 'partition')}, {where}"),
    ]
    return Table("Problem", rows)


def link_facts(catalog: Catalog) -> dict[str, list]:
    """The coupling rows and the shared variables that are in x: by name if they have names, else by place."""
    rows, columns = (lines.tolist() for lines in structure_of(catalog))
    return {
        "coupling_rows": rows if catalog.row_names is None else list(map(catalog.row_name, rows)),
        "shared_columns": columns if catalog.column_names is None else list(map(catalog.column_name, columns)),
    }


def link_rows(shown: Catalog, working: Catalog) -> list[tuple[str, str]]:
    rows = [
        (label, ", ".join(map(str, names[:_LISTED])) + f" and {len(names) - _LISTED:,} more" * (len(names) > _LISTED))
        for label, names in zip(("linking rows", "linking columns"), link_facts(shown).values(), strict=True)
        if names and is_flat(shown)
    ]
    return rows + [("solved as", f"{headline(working)}, which is faster on these cores")] * (working is not shown)


def presolve_rows(removed: Any) -> list[tuple[str, str]]:
    if removed is None:
        return []
    sizes = f"{counted(removed.rows, 'row')}, {counted(removed.columns, 'variable')} and {removed.entries:,} entries"
    where = f" from the first {counted(removed.partitions, 'partition')}" * (removed.partitions < removed.of_partitions)
    rows = [("presolve", f"removes {sizes if removed.reductions else 'nothing'}{where}")]
    return rows + [(f"  {reason}", f"{count:,}") for reason, count in removed.reductions.items()]


def plan_rows(plan: Any) -> list[tuple[str, str]]:
    rows = [("method", f"{plan.method or 'none'}: {plan.method_reason}")]
    if plan.coupling_system:
        rows.append(("coupling system", f"{_SYSTEMS[plan.coupling_system]}: {plan.coupling_reason}"))
    if plan.predicted_memory <= plan.memory_limit:
        outlook = "everything stays in memory"
    else:
        outlook = "the rest streams from disk" if plan.least_memory <= plan.memory_limit else "too small"
    held, least = format_size(plan.predicted_memory), format_size(plan.least_memory)
    rows.append(("predicted memory", f"{held} to hold everything, {least} if streamed, plus fill in the factors"))
    return [*rows, ("memory limit", f"{format_size(plan.memory_limit)}: {outlook}")]


def measure_rows(measured: Any) -> list[tuple[str, str]]:
    return [
        ("objective", f"{measured.objective:.10g}"),
        ("gap", f"{measured.gap:.1e}"),
        ("primal residual", f"{measured.primal_residual:.1e}"),
        ("dual residual", f"{measured.dual_residual:.1e}"),
        ("tolerance", f"{measured.tol:.1e}"),
    ]


def result_table(result: Any) -> Table:
    rows = [] if result.status == "optimal" else [("reason", result.message)]
    rows += measure_rows(result) if result.status not in ("infeasible", "unbounded") else []
    rows.append(("method", f"{result.method}, {counted(result.iterations, 'iteration')} in {result.seconds:.2f} s"))
    return Table(f"Result: {result.status}", rows)
