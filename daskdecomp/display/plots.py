"""Pictures of a run and of a problem's structure. They need no display."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from daskdecomp.display import pattern
from daskdecomp.display.tables import counted, headline
from daskdecomp.model.catalog import Catalog

_BLUE, _ORANGE, _GREEN, _GREY = "#0072b2", "#d55e00", "#009e73", "#8a8a8a"
_BARS = 8


@contextlib.contextmanager
def _figure(path: str | os.PathLike | None, width: float, height: float) -> Iterator[Figure]:
    """A figure for a file stays out of pyplot. Any other is pyplot's, so that notebooks and `show` find it."""
    options: dict[str, Any] = {"figsize": (width, height), "layout": "constrained"}
    if path is None:
        from matplotlib import pyplot

        yield (figure := pyplot.figure(**options))
        if "inline" in pyplot.get_backend():  # a notebook shows the returned figure, and would show it twice
            pyplot.close(figure)
    else:
        yield (figure := Figure(**options))
        figure.savefig(path, dpi=130)


def convergence(result: Any, path: str | os.PathLike | None) -> Figure:
    with _figure(path, 10, 4.4) as figure:
        errors, times = figure.subplots(1, 2, width_ratios=[5, 3])
        figure.suptitle(f"{result.status} after {counted(result.iterations, 'iteration')} of {result.method}")
        _draw_errors(errors, result)
        _draw_times(times, result)
        for axes in (errors, times):
            axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_errors(axes: Any, result: Any) -> None:
    iterations = [record.iteration for record in result.history]
    styles = {"gap": (_BLUE, ".-"), "primal_residual": (_ORANGE, "x-"), "dual_residual": (_GREEN, ".:")}
    for name, (colour, style) in styles.items():
        values = np.array([getattr(record, name) for record in result.history], float)
        values = np.where(np.isfinite(values), np.maximum(values, 1e-16), np.nan)  # zero has no logarithm
        axes.plot(
            iterations, values, style, color=colour, markevery=len(values) // 60 + 1, label=name.replace("_", " ")
        )
    axes.axhline(result.tol, color=_GREY, linestyle="--", linewidth=1, label="tolerance")
    axes.set(yscale="log", xlabel="iteration", ylabel="relative error", title="Convergence")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=4, frameon=False, columnspacing=1)


def _draw_times(axes: Any, result: Any) -> None:
    rounds = sorted(result.timings.items(), key=lambda item: -item[1][1])
    bars = {f"{name} ({passes:,})": seconds for name, (passes, seconds) in rounds[:_BARS]}
    if rounds[_BARS:]:
        bars["other passes"] = sum(seconds for _, (_, seconds) in rounds[_BARS:])
    bars["between passes"] = max(result.seconds - sum(bars.values()), 0)
    drawn = axes.barh(list(bars), list(bars.values()), color=[_BLUE] * (len(bars) - 1) + [_GREY])
    axes.bar_label(drawn, [f"{seconds / max(result.seconds, 1e-9):.0%}" for seconds in bars.values()], padding=3)
    axes.set(xlabel="seconds", ylabel="kind of pass (count)", title="Where the time went")
    axes.margins(x=0.15)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.invert_yaxis()


def structure(catalog: Catalog, path: str | os.PathLike | None) -> Figure:
    found = pattern.sample(catalog)
    heights, widths = pattern.shares(found.coupling, found.rows), pattern.shares(found.shared, found.columns)
    panels = {
        (0, 0): (found.root, _GREY, "rows on shared variables"),
        (0, 1): (found.A, _ORANGE, "coupling rows"),
        (1, 0): (found.T, _GREEN, "shared variables"),
        (1, 1): (found.E, _BLUE, "blocks"),
    }
    with _figure(path, 8, 6.5) as figure:
        axes, keys = figure.subplots(), []
        for (i, j), (image, colour, label) in panels.items():
            if image.any():
                left, top = j * widths[0], i * heights[0]
                extent = (left, left + widths[j], top + heights[i], top)
                shades = ListedColormap(["white", colour])
                axes.imshow(image, cmap=shades, vmin=0, vmax=1, extent=extent, interpolation="nearest", aspect="auto")
                keys.append(Patch(color=colour, label=label))
        axes.axhline(heights[0], color=_GREY, linewidth=0.6)
        axes.axvline(widths[0], color=_GREY, linewidth=0.6)
        axes.set(xlim=(0, 1), ylim=(1, 0))
        _ticks(axes.xaxis, widths, found.shared, found.columns, "variables, by block")
        _ticks(axes.yaxis, heights, found.coupling, found.rows, "rows, by block")
        whole = found.blocks == sum(entry.summary.pieces for entry in catalog.entries)
        part = "" if whole else f"\n(the first {counted(found.blocks, 'block')} are drawn)"
        axes.set_title(headline(catalog) + part, fontsize="medium")
        if keys:
            figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure


def _ticks(axis: Any, shares: tuple[float, float], border: int, inner: int, label: str) -> None:
    """The border and the blocks have their own scales, so only their ends are marked."""
    marks = {0.0: 0, shares[0]: border, 1.0: border + inner}
    axis.set_ticks(list(marks), [f"{count:,}" for count in marks.values()])
    axis.set_label_text(label)
