"""Tables and plots of a result."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...layers import checks
from . import files, styles
from .counts import METRICS, Counts
from .result import Result

NAN_WARNING = "LLRs or decisions were NaN, and count as errors"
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
    """A word on the stored counts that `sweep` used or replaced; empty if there were none."""
    said = []
    if result._renewed:
        said.append(
            f"Started {', '.join(result._renewed)} afresh, since a stored batch now gives other "
            "counts: the code has changed, or it draws random numbers that the sweep does not seed."
        )
    if result._reused and result.complete and not result._simulated:
        said.append("Reprinted from stored counts of the same settings, checked by a replay.")
    elif result._reused:
        batches = f"{result._reused} stored batch{'es' * (result._reused > 1)}"
        said.append(f"Reused {batches} of the same settings, counted over all detectors.")
    return " ".join(said)


def nans(result: Result) -> str:
    """A sentence on the receivers that gave NaN; empty if there were none."""
    found = []
    for name, curve in result.curves.items():
        if points := [f"{x:g}" for x, counts in curve.items() if counts.nans]:
            total = sum(counts.nans for counts in curve.values())
            found.append(f"{total} from {name} (at {', '.join(points)})")
    return f"{NAN_WARNING}: {'; '.join(found)}." * bool(found)


def duration(seconds: float) -> str:
    """A time, roughly."""
    unit, size = ("s", 1) if seconds < 100 else ("min", 60) if seconds < 6000 else ("h", 3600)
    return f"{max(round(seconds / size), 1)} {unit}"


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
    return f"{text}{note * any(marks)}\n{nans(result)}".rstrip()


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


def bounds(curve: Mapping[float, Counts], metric: str, target: float) -> list[float | None]:
    """The x up to which a curve's 95% intervals lie above `target`, and from which below it.

    Between two points with errors, the logarithm of the interval's end is interpolated.
    """
    xs = sorted(curve)
    lows, highs = zip(*(curve[x].interval(metric) for x in xs), strict=True)

    def between(i: int, ends: Sequence[float], otherwise: float) -> float:
        if not (0 <= i < len(xs) - 1 and lows[i] and lows[i + 1]):
            return otherwise
        part = math.log(ends[i] / target) / math.log(ends[i] / ends[i + 1])
        return xs[i] + (xs[i + 1] - xs[i]) * part

    above = max((i for i, low in enumerate(lows) if low > target), default=-1)
    below = next((i for i in range(above + 1, len(xs)) if highs[i] <= target), None)
    return [
        None if above < 0 else between(above, lows, xs[above]),
        None if below is None else between(below - 1, highs, xs[below]),
    ]


def needed(curve: Mapping[float, Counts], metric: str, target: float) -> str:
    """The x at which a curve falls to `target` with its interval, or the bounds that it bears."""
    found, (low, high) = crossing(curve, target, metric), bounds(curve, metric, target)
    if found is not None and (low is None or low <= found) and (high is None or found <= high):
        return f"{found:.2f} [{', '.join('?' if x is None else f'{x:.2f}' for x in (low, high))}]"
    if low is None:
        return "too few draws" if high is None else f"< {high:.4g}"
    return f"> {low:.4g}" if high is None else f"{low:.4g} to {high:.4g}"


def summary(
    result: Result,
    targets: Sequence[tuple[str, float]],
    curves: Sequence[str],
    speeds: Mapping[str, tuple[str, float]],
) -> str:
    """For each curve: the x needed for each (metric, rate), its last errors, and its throughput."""
    metric = targets[0][0]
    rows = [[f"{result.x_label} needed for", *(f"{METRICS[m]} {rate:g}" for m, rate in targets)]]
    rows[0] += [f"Lowest {METRICS[metric]}", "errors", "at dB"]
    rows[0] += ["vectors/s", "mode"] * bool(speeds)
    for name, curve in chosen(result, curves).items():
        counted = [x for x in curve if curve[x].block_errors] or [min(curve)]
        x = min(counted, key=lambda x: getattr(curve[x], metric))
        rate, _, errors = _cells(curve[x], metric)
        rows.append([name, *(needed(curve, *target) for target in targets), rate, errors, f"{x:g}"])
        timed = [f"{speeds[name][1]:,.0f}", speeds[name][0]] if name in speeds else ["", ""]
        rows[-1] += timed * bool(speeds)
    return columns(rows)


def late(result: Result) -> str:
    """A sentence on the receivers that ran out of time; empty if none did."""
    rule = result._rule
    unhurried = dataclasses.replace(rule, max_seconds=None)
    curves = {name: result._along(name) for name in result.receivers}
    names = [
        name
        for name, curve in curves.items()
        if any(curve[x].batches < rule.max_batches for x in unhurried.short(curve))
    ]
    if not (names and rule.max_seconds):
        return ""
    share = duration(rule.max_seconds)
    hint = "Run it again with a higher --max-time to continue."
    return f"Out of time after {share} each: {', '.join(names)}. {hint}"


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
    curve ends for that reason, a dotted arrow leads to the next point's upper bound, if lower.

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
        if rate:  # the line goes past a point without errors, to the next that has some
            end = max((x for x in xs if getattr(curve[x], metric)), default=-math.inf)
            xs = [x for x in xs if x > end or getattr(curve[x], metric)]
        y = np.array([getattr(curve[x], metric) for x in xs])
        y = np.where(y > 0, y, np.nan) if rate else y
        drawn |= bool(np.isfinite(y).any())
        spans = np.abs(np.array([curve[x].interval(metric) for x in xs]).T - y)
        style = {"color": colour, "marker": marker, "ls": styles.dashes(counters.index(counter))}
        label = styles.literal(", ".join(filter(None, (titles[receiver], counter))))
        ax.errorbar(xs, y, spans, label=label, markersize=5, capsize=2, elinewidth=0.7, **style)
        missing |= bool(rate and np.isfinite(y).sum() < len(curve))
        counted = np.flatnonzero(np.isfinite(y))
        if rate and len(counted) and (last := counted[-1]) + 1 < len(xs):
            bound = curve[xs[last + 1]].interval(metric)[1]
            if bound < y[last]:  # a level arrow would look like an error floor
                styles.falling_arrow(ax, (xs[last], y[last]), (xs[last + 1], bound), colour)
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
