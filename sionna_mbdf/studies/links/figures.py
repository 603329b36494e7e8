"""The figures of `compare` and `train`."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..sweeps import report, styles
from ..sweeps.result import Result

_TWO_COLUMNS = 7.16  # inches, in IEEE's journals
_MOST_LINES = 8  # that a legend names
_SMOOTHED_STEPS = 32  # over which a loss is averaged
_PRINT: Any = {"font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": 9}


def fastest(result: Result) -> dict[str, tuple[str, float]]:
    """The fastest mode of each timed detector, and its vectors per second."""
    speeds = result.notes.get("vectors_per_second", {})
    return {name: max(modes.items(), key=lambda item: item[1]) for name, modes in speeds.items()}


def first_and_last(result: Result) -> list[str]:
    """The curves without the passes in between."""
    return [name for name, (_, counter) in result._owners().items() if counter in ("", "pass 1")]


def save_for_print(result: Result, title: str, path: Any) -> None:
    """BER and BLER over the width of a page, without a title but for the file's own."""
    import matplotlib

    with matplotlib.rc_context(_PRINT):
        figure, _ = _curves(result, (_TWO_COLUMNS, 3.0), [1, 1], columns=4)
        styles.save(figure, path, metadata={"Title": title, "CreationDate": None})


def save_overview(result: Result, title: str, path: Any) -> None:
    """BER, BLER and, if it was measured, the throughput."""
    timed, labels = fastest(result), report.labels(result)
    figure, axes = _curves(result, (13 if timed else 10, 4.6), [3, 3, 2][: 2 + bool(timed)], 6)
    if timed:
        looks, ax = styles.looks(labels.values()), axes[2]
        speeds = [speed / 1000 for _, speed in timed.values()]
        names = [styles.literal(textwrap.fill(labels[name], 20)) for name in timed]
        bars = ax.barh(names, speeds, color=[looks[labels[name]][0] for name in timed])
        ax.bar_label(bars, [f"{x:,.0f}" if x >= 10 else f"{x:.2g}" for x in speeds], padding=3)
        ax.invert_yaxis()
        ax.set(xscale="log", xlim=(min(speeds) / 4, max(speeds) * 8))
        ax.set_xlabel("Thousand vectors per second")
    figure.suptitle(styles.literal(textwrap.fill(title, 110)))
    styles.save(figure, path)


def save_training(
    history: Mapping[str, np.ndarray], result: Result, metric: str, title: str, path: Path
) -> None:
    """The weights and the loss against the step, and the test, as a PDF and a PNG file."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_PRINT):
        figure = Figure(figsize=(_TWO_COLUMNS, 4.6), layout="constrained")
        (for_beta, for_scales), (for_loss, for_test) = figure.subplots(2, 2)
        beta, loss = history["beta"], history["loss"]
        kind, lines = ("User", beta.mean(axis=1)) if beta.ndim == 3 else ("Branch", beta)
        if lines.shape[1] <= _MOST_LINES:
            for i, line in enumerate(lines.T):
                for_beta.plot(line, ls=styles.dashes(i), label=f"{kind} {i + 1}")
        else:
            for_beta.plot(lines, lw=0.6)
        for_scales.plot(history["noise_scale"], label="Noise")
        for_scales.plot(history["llr_scale"], ls="--", label="LLRs")
        steps, span = np.arange(len(loss)) + 1, min(_SMOOTHED_STEPS, len(loss))
        for_loss.plot(steps, loss, color="0.75", label="Each batch")
        means = np.convolve(loss, np.ones(span) / span, "valid")
        for_loss.plot(steps[span - 1 :], means, color="0.1", label=f"Mean of the last {span}")
        for ax, label in (for_beta, "β"), (for_scales, "Scale"), (for_loss, "Loss"):
            ax.set(xlabel="Training step", ylabel=label)
            ax.grid(alpha=0.3)
            if ax.get_legend_handles_labels()[0]:
                ax.legend(fontsize="small", ncols=2)
        _error_bars(for_test, result, metric)
        styles.save(figure, path, metadata={"Title": title, "CreationDate": None})
        figure.suptitle(styles.literal(textwrap.fill(title, 110)))
        styles.save(figure, path.with_suffix(".png"))


def _error_bars(ax: Any, result: Result, metric: str) -> None:
    """A bar for each receiver's error rate at the one point of `result`."""
    (x,), labels = result.points, report.labels(result)
    counts = [result.curves[name][x] for name in labels]
    rates = np.array([getattr(each, metric) for each in counts])
    margins = np.abs(np.transpose([each.interval(metric) for each in counts]) - rates)
    looks, places = styles.looks(labels.values()), range(len(labels))
    ax.barh(places, rates, xerr=margins, color=[looks[label][0] for label in labels.values()])
    ax.set_yticks(places, [styles.literal(textwrap.fill(label, 24)) for label in labels.values()])
    ax.invert_yaxis()
    ax.locator_params(axis="x", nbins=5)
    ax.set_xlabel(f"{metric.upper()} at {x:g} dB, with 95% intervals")


def _curves(
    result: Result, size: tuple[float, float], widths: list[int], columns: int
) -> tuple[Any, Any]:
    """A figure with BER and BLER on its first two axes, and one legend below."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(1, len(widths), width_ratios=widths)
    curves = first_and_last(result)
    for ax, metric in zip(axes, ("ber", "bler"), strict=False):
        report.plot(result, metric, curves=curves, ax=ax)
        ax.get_legend().remove()
        rates = [getattr(c, metric) for name in curves for c in result.curves[name].values()]
        if any(rates):  # the interval of a single error reaches two decades lower
            ax.set_ylim(bottom=max(ax.get_ylim()[0], min(filter(None, rates)) / 3))
    axes[1].sharex(axes[0])
    handles, labels = styles.entries(axes[0])
    last = f", pass {result.settings.get('iterations')}"
    labels = [
        label + last * (f"{name}, pass 1" in curves)
        for name, label in zip(curves, labels, strict=True)
    ]
    published = result.notes.get("published", {"curves": []})
    for curve, marker in zip(published["curves"], "*PX+x", strict=False):
        style = {"color": "0.3", "marker": marker, "ls": ":", "lw": 0.8, "markersize": 6}
        handles += axes[1].plot(*zip(*curve["bler"], strict=True), **style)
        labels.append(f"{curve['label']} (published)")
        axes[1].set_ylim(bottom=min(axes[1].get_ylim()[0], *(y / 2 for _, y in curve["bler"])))
    columns = max(1, min(columns, int(size[0] / (0.6 + 0.075 * max(map(len, labels))))))
    figure.set_figheight(size[1] + 0.2 * ((len(labels) - 1) // columns))
    arrows = any(ax.texts for ax in axes) and any(rates)
    notes = (
        "An arrow: no errors at the next point; its tip is the upper bound." * arrows,
        published.get("credit"),
    )
    credit = {"title": "\n".join(filter(None, notes)) or None, "title_fontsize": "x-small"}
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, **credit
    )
    return figure, axes
