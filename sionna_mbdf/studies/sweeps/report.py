"""Tables and plots of a result."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...layers import checks
from .counts import METRICS, Counts
from .result import Result

_MARKERS = "osD^vP<X>*h"


def columns(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> str:
    """Rows of cells as aligned text; the columns in `left` are flush left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i in left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def _chosen(result: Result, names: Sequence[str] | None) -> dict[str, dict[float, Counts]]:
    curves = result.curves
    if names is None:
        return curves
    return {name: curves[checks.option("each of curves", name, curves)] for name in names}


def _cells(counts: Counts, metric: str) -> list[str]:
    low, high = counts.interval(metric)
    if metric == "information":
        known = not math.isnan(counts.information)
        return [f"{counts.information:.4f} ± {counts.information - low:.4f}" if known else "-"]
    errors = counts.bit_errors if metric == "ber" else counts.block_errors
    total = counts.bits if metric == "ber" else counts.blocks
    return [f"{errors / total:.2e}", f"[{low:.1e}, {high:.1e}]", f"{errors}/{total}"]


def table(
    result: Result, metrics: Sequence[str] = ("ber", "bler"), *, curves: Sequence[str] | None = None
) -> str:
    """Estimates, 95% confidence intervals and raw counts as text, one row per point and curve.

    Parameters
    ----------
    metrics : some of "ber", "bler" and "information"
    curves : names from `result.curves`, by default all
    """
    metrics = [metrics] if isinstance(metrics, str) else metrics
    rows = [[result.x_label, ""]]
    for metric in metrics:
        rows[0].append(METRICS[checks.option("each of metrics", metric, METRICS)])
        rows[0] += [] if metric == "information" else ["95% interval", "errors"]
    chosen = _chosen(result, curves)
    for x in result.points:
        for name, curve in chosen.items():
            if x in curve:
                rows.append([f"{x:g}", name, *(c for m in metrics for c in _cells(curve[x], m))])
    return columns(rows, left=(1,))


def plot(
    result: Result,
    metric: str = "ber",
    *,
    path: str | os.PathLike[str] | None = None,
    curves: Sequence[str] | None = None,
    title: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw one metric with its 95% confidence intervals, and return the Matplotlib axes.

    Error rates get a logarithmic axis, on which points without errors are left out.

    Parameters
    ----------
    metric : "ber", "bler" or "information"
    path : where to save the figure, optional
    curves : names from `result.curves`, by default all
    title : str, optional
    ax : axes to draw on; by default those of a new figure that pyplot does not know of
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    rate = checks.option("metric", metric, METRICS) != "information"
    if ax is None:
        ax = Figure(figsize=(7, 4.8), layout="constrained").subplots()
    drawn = missing = False
    for i, (name, curve) in enumerate(_chosen(result, curves).items()):
        xs = sorted(curve)
        y = np.array([getattr(curve[x], metric) for x in xs])
        y = np.where(y > 0, y, np.nan) if rate else y
        drawn |= bool(np.isfinite(y).any())
        spans = np.abs(np.array([curve[x].interval(metric) for x in xs]).T - y)
        style = {"marker": _MARKERS[i % len(_MARKERS)], "linestyle": ("-", "--", ":")[i // 10 % 3]}
        ax.errorbar(xs, y, spans, label=name, markersize=5, capsize=2, elinewidth=0.7, **style)
        missing |= bool(rate and np.isnan(y).any())
    if rate and drawn:
        ax.set_yscale("log")
    elif rate:
        ax.text(0.5, 0.5, "no errors counted", ha="center", transform=ax.transAxes)
    if all(isinstance(x, int) for x in result.points):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=result.x_label, ylabel=METRICS[metric], title=title)
    ax.grid(which="both", alpha=0.3)
    if ax.containers:
        note = "Points without errors are left out" if drawn and missing else None
        ax.legend(fontsize="small", title=note, title_fontsize="x-small")
    if path is not None:
        ax.figure.savefig(path, dpi=150)
    return ax
