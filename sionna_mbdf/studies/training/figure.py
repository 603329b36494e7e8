"""The figure of `train`."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..links.figures import PRINT_STYLE, TWO_COLUMNS
from ..sweeps import plots, styles
from ..sweeps.result import Result

_MOST_LINES = 8  # that a legend names
_SMOOTHED_STEPS = 32  # over which a loss is averaged


def save_training(
    history: Mapping[str, np.ndarray], result: Result, metric: str, title: str, path: Path
) -> None:
    """The weights and the loss against the step, and the test, as a PDF and a PNG file."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(PRINT_STYLE):
        figure = Figure(figsize=(TWO_COLUMNS, 4.6), layout="constrained")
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
    (x,), labels = result.points, plots.labels(result)
    counts = [result.curves[name][x] for name in labels]
    rates = np.array([getattr(each, metric) for each in counts])
    margins = np.abs(np.transpose([each.interval(metric) for each in counts]) - rates)
    looks, places = styles.looks(labels.values()), range(len(labels))
    ax.barh(places, rates, xerr=margins, color=[looks[label][0] for label in labels.values()])
    ax.set_yticks(places, [styles.literal(textwrap.fill(label, 24)) for label in labels.values()])
    ax.invert_yaxis()
    ax.locator_params(axis="x", nbins=5)
    ax.set_xlabel(f"{metric.upper()} at {x:g} dB, with 95% intervals")
