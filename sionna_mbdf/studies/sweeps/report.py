"""Tables and plots of a result."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...layers import checks
from . import files, styles
from .counts import METRICS, Counts
from .result import Result

_AXIS_LABELS = {"Eb/N0 [dB]": "$E_b/N_0$ [dB]"}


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


def chosen(result: Result, names: Sequence[str] | None) -> dict[str, dict[float, Counts]]:
    """The curves of these names, or all."""
    curves = result.curves
    if names is None:
        return curves
    return {name: curves[checks.option("each of curves", name, curves)] for name in names}


def origin(result: Result) -> str:
    """A sentence on the stored counts that `sweep` used; empty if there were none."""
    if not result._reused:
        return ""
    if result.complete and not result._simulated:
        return "Reprinted from stored counts of the same settings and code; nothing was simulated."
    batches = f"{result._reused} stored batch{'es' * (result._reused > 1)}"
    return f"Reused {batches} of the same settings and code, counted over all detectors."


def _distinct(values: Sequence[float], layout: str, least: int) -> int:
    """The fewest decimals, from `least`, with which different values look different."""
    shown = (len({f"{x:.{n}{layout}}" for x in values}) for n in range(least, 9))
    return next((n for n, k in enumerate(shown, least) if k == len(set(values))), 9)


def _cells(counts: Counts, metric: str) -> list[str]:
    value, (low, high) = getattr(counts, metric), counts.interval(metric)
    if metric == "information":
        if math.isnan(low):
            return ["-" if math.isnan(value) else f"{value:.4f} (1 trial)"]
        margin = f"{value - low:.4f}" if value - low >= 5e-5 else "<.0001"
        return [f"{value:.4f} ± {margin}"]
    errors = counts.bit_errors if metric == "ber" else counts.block_errors
    total = counts.bits if metric == "ber" else counts.blocks
    n = _distinct((low, value, high), "e", 2)
    return [f"{value:.{n}e}", f"[{low:.{n}e}, {high:.{n}e}]", f"{errors}/{total}"]


def table(
    result: Result, metrics: Sequence[str] = ("ber", "bler"), *, curves: Sequence[str] | None = None
) -> str:
    """Estimates, 95% confidence intervals and raw counts as text, one row per point and curve.

    A star marks the rows with fewer block errors than the sweep's `min_errors`.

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
    shown, marks = chosen(result, curves), [""]
    for x in result.points:
        for name, curve in shown.items():
            if x in curve:
                rows.append([f"{x:g}", name, *(c for m in metrics for c in _cells(curve[x], m))])
                marks.append("*" if result._is_short(curve[x]) else "")
    text = columns([[*row, mark] for row, mark in zip(rows, marks, strict=True)], left=(1,))
    note = f"\n* Stopped short of {result._rule.min_errors} block errors; more batches add some."
    return text + note * any(marks)


def crossing(curve: Mapping[float, Counts], rate: float, metric: str = "ber") -> float | None:
    """Where a curve first falls through `rate`, by interpolating its logarithm."""
    rates = sorted((x, getattr(counts, metric)) for x, counts in curve.items())
    for (x0, a), (x1, b) in itertools.pairwise([*rates, (math.inf, 0)]):
        if a == rate:
            return x0
        if a > rate > b > 0:
            return x0 + (x1 - x0) * math.log(a / rate) / math.log(a / b)
    return None


def required_snr(result: Result, target: float, metric: str = "bler") -> dict[str, float | None]:
    """For each curve, the x at which its "ber" or "bler" falls to `target`.

    The logarithm of the rate is interpolated between two points with errors. The value is
    `None` where no two such points enclose the target.
    """
    checks.option("metric", metric, ("ber", "bler"))
    checks.number("target", target, 0, 1, above=True)
    return {name: crossing(curve, target, metric) for name, curve in result.curves.items()}


def _needed(curve: Mapping[float, Counts], metric: str, target: float) -> str:
    found = crossing(curve, target, metric)
    if found is not None:
        return f"{found:.2f}"
    above = [x for x, counts in curve.items() if getattr(counts, metric) > target]
    # A point without errors is below the target only if it could have shown one there.
    below = [
        x
        for x, counts in curve.items()
        if x > max(above, default=-math.inf)
        and target * (counts.bits if metric == "ber" else counts.blocks) >= 1
    ]
    if above and below:
        return f"{max(above):g} to {min(below):g}"
    return f"> {max(above):g}" if above else f"< {min(below):g}" if below else "too few draws"


def target_table(result: Result, targets: Sequence[tuple[str, float]]) -> str:
    """The x that each detector needs for each (metric, rate), or what is known of it."""
    rows = [[f"{result.x_label} needed for", *(f"{METRICS[m]} {rate:g}" for m, rate in targets)]]
    for name, curve in chosen(result, result._final_curves()).items():
        rows.append([name, *(_needed(curve, metric, rate) for metric, rate in targets)])
    return columns(rows)


def labels(result: Result) -> dict[str, str]:
    """What figures call each receiver: the "label" in its settings, or its name."""
    found: dict[str, str] = {}
    for name in result.receivers:
        settings = result.receiver_settings.get(name)
        label = str(settings.get("label", name)) if isinstance(settings, dict) else name
        found[name] = name if label in found.values() else label
    return found


def plot(
    result: Result,
    metric: str = "ber",
    *,
    path: files.PathLike | None = None,
    curves: Sequence[str] | None = None,
    title: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw one metric with its 95% confidence intervals, and return the Matplotlib axes.

    Error rates get a logarithmic axis, on which points without errors are left out. Where a
    curve ends for that reason, a dotted arrow leads down to the next point.

    Parameters
    ----------
    metric : "ber", "bler" or "information"
    path : where to save the figure, optional; its suffix gives the format, such as .pdf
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
    owners, titles = result._owners(), labels(result)
    looks = styles.looks(titles.values())
    for name, curve in chosen(result, curves).items():
        receiver, counter = owners[name]
        counters = sorted((c for r, c in owners.values() if r == receiver), key=bool)
        colour, marker = looks[titles[receiver]]
        xs = sorted(curve)
        y = np.array([getattr(curve[x], metric) for x in xs])
        y = np.where(y > 0, y, np.nan) if rate else y
        drawn |= bool(np.isfinite(y).any())
        spans = np.abs(np.array([curve[x].interval(metric) for x in xs]).T - y)
        style = {"color": colour, "marker": marker, "ls": styles.dashes(counters.index(counter))}
        label = styles.literal(", ".join(filter(None, (titles[receiver], counter))))
        ax.errorbar(xs, y, spans, label=label, markersize=5, capsize=2, elinewidth=0.7, **style)
        missing |= bool(rate and np.isnan(y).any())
        counted = np.flatnonzero(np.isfinite(y))
        if rate and len(counted) and (last := counted[-1]) + 1 < len(xs):
            styles.falling_arrow(ax, (xs[last], y[last]), xs[last + 1], colour)
    if rate and drawn:
        ax.set_yscale("log")
    elif rate:
        ax.text(0.5, 0.5, "no errors counted", ha="center", transform=ax.transAxes)
    if all(isinstance(x, int) for x in result.points):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    x_label = _AXIS_LABELS.get(result.x_label, result.x_label)
    ax.set(xlabel=x_label, ylabel=METRICS[metric], title=title)
    ax.grid(which="both", alpha=0.3)
    styles.legend(ax, "Points without errors are left out" if drawn and missing else None)
    if path is not None:
        styles.save(ax.figure, path)
    return ax
