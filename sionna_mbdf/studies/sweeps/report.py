"""Tables and remarks on a result."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

from ...layers import checks
from . import goodput
from .counts import METRICS, Counts
from .result import Result

NAN_WARNING = "LLRs or decisions were NaN, and count as errors"

# A curve has an error floor if it keeps this share of its error rate over `_FLOOR_DB`.
_FLOOR_SHARE = 2 / 3
_FLOOR_DB = 6
# The fewest lost blocks at its last point that can show a floor.
_FLOOR_ERRORS = 5
# Above these rates a curve is flat because its waterfall has not begun, unless the SNR is high.
_BEFORE_WATERFALL = {"ber": 0.1, "bler": 0.8}
_HIGH_SNR = 40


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


def select_curves(result: Result, names: Sequence[str] | None) -> dict[str, dict[float, Counts]]:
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
    culprits = []
    for name, curve in result.curves.items():
        if points := [f"{x:g}" for x, counts in curve.items() if counts.nans]:
            total = sum(counts.nans for counts in curve.values())
            culprits.append(f"{total} from {name} (at {', '.join(points)})")
    return f"{NAN_WARNING}: {'; '.join(culprits)}." * bool(culprits)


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
    shown, marks = select_curves(result, curves), [""]
    rates = {name: goodput.curve(result, name) for name in shown}
    rows[0] += [goodput.LABEL] * any(rates.values())
    for x in result.points:
        for name, curve in shown.items():
            if x in curve:
                rows.append([f"{x:g}", name, *(c for m in metrics for c in _cells(curve[x], m))])
                rows[-1] += [f"{rates[name][x]:.3f}" if rates[name] else "-"] * any(rates.values())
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
    """The x at which a curve falls to `target` with its interval, or else bounds on that x."""
    estimate, (low, high) = crossing(curve, target, metric), bounds(curve, metric, target)
    if (
        estimate is not None
        and (low is None or low <= estimate)
        and (high is None or estimate <= high)
    ):
        return (
            f"{estimate:.2f} [{', '.join('?' if x is None else f'{x:.2f}' for x in (low, high))}]"
        )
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
    rows[0] += ["bit/s/Hz there"] * (goodput.NOTE in result.notes) + ["vectors/s", "mode"] * bool(
        speeds
    )
    for name, curve in select_curves(result, curves).items():
        counted = [x for x in curve if curve[x].block_errors] or [min(curve)]
        x = min(counted, key=lambda x: getattr(curve[x], metric))
        rate, _, errors = _cells(curve[x], metric)
        rows.append([name, *(needed(curve, *target) for target in targets), rate, errors, f"{x:g}"])
        rates = goodput.curve(result, name)
        rows[-1] += [f"{rates[x]:.2f}" if rates else "-"] * (goodput.NOTE in result.notes)
        timed = [f"{speeds[name][1]:,.0f}", speeds[name][0]] if name in speeds else ["", ""]
        rows[-1] += timed * bool(speeds)
    floors = [
        f"{name} has an error floor, at a {METRICS[metric]} of about {level:.2g}."
        for name, curve in select_curves(result, curves).items()
        if (level := error_floor(curve, metric))
    ]
    return "\n".join([columns(rows), *floors])


def error_floor(curve: Mapping[float, Counts], metric: str) -> float | None:
    """The error rate at the end of a curve against dB, if it has stopped falling there."""
    last = max(curve)
    earlier = max((x for x in curve if x <= last - _FLOOR_DB), default=None)
    if earlier is None or curve[last].block_errors < _FLOOR_ERRORS:
        return None
    before, after = getattr(curve[earlier], metric), getattr(curve[last], metric)
    has_begun = before < _BEFORE_WATERFALL[metric] or earlier >= _HIGH_SNR
    return after if has_begun and after > _FLOOR_SHARE * before else None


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
    hint = "Run it again with a higher --max-time to continue."
    spent = duration(rule.max_seconds * len(curves))
    return f"Out of time, with {spent} for the whole run: {', '.join(names)}. {hint}"
