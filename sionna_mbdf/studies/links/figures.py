"""The figures of the commands: curves for a paper, an overview, and a training's course."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..sweeps import report, styles
from ..sweeps.result import Result

_TWO_COLUMNS = 7.16  # inches, in IEEE's journals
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
        names = [styles.literal(labels[name]) for name in timed]
        bars = ax.barh(names, speeds, color=[looks[labels[name]][0] for name in timed])
        ax.bar_label(bars, [f"{x:,.0f}" if x >= 10 else f"{x:.2g}" for x in speeds], padding=3)
        ax.invert_yaxis()
        ax.margins(x=0.3)
        ax.set_xlabel("Thousand vectors per second")
    figure.suptitle(styles.literal(title))
    styles.save(figure, path)


def save_training(history: Mapping[str, list[Any]], title: str, path: Any) -> None:
    """β, the loss and, if it was learned, the noise scale against the step."""
    from matplotlib.figure import Figure

    scaled = len(set(history["noise_scale"])) > 1
    figure = Figure(figsize=(13 if scaled else 10, 4.6), layout="constrained")
    axes = figure.subplots(1, 2 + scaled)
    beta = np.array(history["beta"], float)
    for i, branch in enumerate(beta.reshape(*beta.shape[:2], -1).mean(axis=2).T):
        axes[0].plot(branch, label=f"branch {i + 1}")
    styles.legend(axes[0])
    axes[1].plot(np.arange(len(history["loss"])) + 1, history["loss"], color="0.3")
    if scaled:
        axes[2].plot(history["noise_scale"], color="0.3")
    labels = "β", "Loss of the batch [bit per bit]", "Factor on the noise covariance"
    for ax, label in zip(axes, labels, strict=False):
        ax.set(xlabel="Step", ylabel=label)
        ax.grid(alpha=0.3)
    figure.suptitle(styles.literal(title))
    styles.save(figure, path)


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
    columns = max(1, min(columns, int(size[0] / (0.6 + 0.075 * max(map(len, labels))))))
    figure.set_figheight(size[1] + 0.2 * ((len(labels) - 1) // columns))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    return figure, axes
