"""The curves of a result, drawn with Matplotlib."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...layers import checks
from . import files, goodput, report, styles
from .counts import METRICS
from .result import Result

_AXIS_LABELS = {"Eb/N0 [dB]": "$E_b/N_0$ [dB]"}


def labels(result: Result) -> dict[str, str]:
    """What figures call each receiver: the "label" in its settings, or its name."""
    by_name: dict[str, str] = {}
    for name in result.receivers:
        settings = result.receiver_settings.get(name)
        label = str(settings.get("label", name)) if isinstance(settings, dict) else name
        by_name[name] = name if label in by_name.values() else label
    return by_name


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

    Error rates get a logarithmic axis, on which points without errors are left out. The legend
    marks a curve that has no errors at all.

    Parameters
    ----------
    metric : "ber", "bler" or "information"; for a result of `compare` also "goodput"
    path : where to save the figure, optional; its suffix gives the format, such as .pdf
    curves : names from `result.curves`, by default all
    title : str, optional
    ax : axes to draw on; by default those of a new figure that pyplot does not know of
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    axis_labels = METRICS | ({"goodput": goodput.LABEL} if goodput.NOTE in result.notes else {})
    is_rate = checks.option("metric", metric, axis_labels) in ("ber", "bler")
    if ax is None:
        ax = Figure(figsize=(7, 4.8), layout="constrained").subplots()
    owners, titles = result._owners(), labels(result)
    looks, lowest, has_gaps = styles.looks(titles.values()), math.inf, False
    for name, curve in report.select_curves(result, curves).items():
        receiver, counter = owners[name]
        counters = sorted((c for r, c in owners.values() if r == receiver), key=bool)
        if metric == "goodput":
            rates = goodput.curve(result, name)
            xs, spans = tuple(sorted(rates)), None
            y = tuple(rates[x] for x in xs)
        else:
            xs = tuple(x for x in sorted(curve) if getattr(curve[x], metric) or not is_rate)
            y = tuple(getattr(curve[x], metric) for x in xs)
            spans = np.abs(np.reshape([curve[x].interval(metric) for x in xs], (-1, 2)).T - y)
        lowest, has_gaps = min((lowest, *y)), has_gaps or len(xs) < len(curve)
        label = ", ".join(filter(None, (titles[receiver], counter)))
        label += " (no errors)" * (is_rate and not xs)
        style = styles.line(*looks[titles[receiver]], counters.index(counter))
        if counter.startswith(goodput.USER):  # a thin line beside that of all users
            spans, style = None, style | {"lw": 0.8, "markersize": 3, "markerfacecolor": "white"}
        line = ax.errorbar(xs, y, spans, label=styles.literal(label), **style)[0]
        line.set(clip_on=False, in_layout=False)  # or a rate of 1 would show half of its marker
    if is_rate and lowest < math.inf:
        ax.set_yscale("log")
        bottom, top = ax.get_ylim()
        # The interval of a single error reaches two decades lower.
        ax.set_ylim(min(max(bottom, lowest / 3), top / 12, 0.09), min(top, 1))
    elif is_rate:
        ax.set(yscale="log", ylim=(1e-3, 1))
        ax.text(0.5, 0.5, "no errors counted", ha="center", transform=ax.transAxes)
    ax.update_datalim([(x, 1) for x in result.points], updatey=False)
    ax.autoscale_view(scaley=False)
    if all(isinstance(x, int) for x in result.points):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    x_label = _AXIS_LABELS.get(result.x_label, result.x_label)
    ax.set(xlabel=x_label, ylabel=axis_labels[metric], title=title)
    ax.grid(which="both", alpha=0.3)
    styles.legend(ax, "Points without errors are left out" if has_gaps else None)
    if path is not None:
        styles.save(ax.figure, path)
    return ax
