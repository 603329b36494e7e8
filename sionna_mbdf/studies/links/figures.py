"""The figures of `compare`."""

import textwrap
from typing import Any

from ..sweeps import goodput, plots, styles
from ..sweeps.result import Result

TWO_COLUMNS = 7.16  # inches, in IEEE's journals
PRINT_STYLE: Any = {"font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": 9}
_MOST_CURVES = 12  # With more, a figure leaves out the curves of single users.


def fastest(result: Result) -> dict[str, tuple[str, float]]:
    """The fastest mode of each timed detector, and its vectors per second."""
    speeds = result.notes.get("vectors_per_second", {})
    return {name: max(modes.items(), key=lambda item: item[1]) for name, modes in speeds.items()}


def first_and_last(result: Result, with_users: bool = False) -> list[str]:
    """The curves without the passes in between, and perhaps with those of single users."""
    return [
        name
        for name, (_, counter) in result._owners().items()
        if counter in ("", "pass 1") or (with_users and counter.startswith(goodput.USER))
    ]


def save_for_print(result: Result, title: str, path: Any) -> None:
    """BER, BLER and goodput over the width of a page, without a title but for the file's own."""
    import matplotlib

    with matplotlib.rc_context(PRINT_STYLE):
        figure, _ = _curves(result, (TWO_COLUMNS, 2.8), [1, 1, 1], columns=4)
        styles.save(figure, path, metadata={"Title": title, "CreationDate": None})


def save_overview(result: Result, title: str, path: Any) -> None:
    """BER, BLER, goodput and, if it was measured, the throughput."""
    timed, labels = fastest(result), plots.labels(result)
    figure, axes = _curves(result, (14 if timed else 11.5, 4.4), [3, 3, 3, 2][: 3 + bool(timed)], 6)
    if timed:
        looks, ax = styles.looks(labels.values()), axes[3]
        speeds = [speed / 1000 for _, speed in timed.values()]
        names = [styles.literal(textwrap.fill(labels[name], 20)) for name in timed]
        bars = ax.barh(names, speeds, color=[looks[labels[name]][0] for name in timed])
        ax.bar_label(bars, [f"{x:,.0f}" if x >= 10 else f"{x:.2g}" for x in speeds], padding=3)
        ax.invert_yaxis()
        ax.set(xscale="log", xlim=(min(speeds) / 4, max(speeds) * 8))
        ax.minorticks_off()
        ax.set_xlabel("1000 vectors/s")
    figure.suptitle(styles.literal(textwrap.fill(title, 110)))
    styles.save(figure, path)


def _curves(
    result: Result, size: tuple[float, float], widths: list[int], columns: int
) -> tuple[Any, Any]:
    """A figure with BER, BLER and goodput on its first three axes, and one legend below."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(1, len(widths), width_ratios=widths)
    totals, with_users = first_and_last(result), first_and_last(result, with_users=True)
    curves = with_users if len(with_users) <= _MOST_CURVES else totals
    plots.plot(result, "ber", curves=totals, ax=axes[0])
    plots.plot(result, "bler", curves=curves, ax=axes[1])
    plots.plot(result, "goodput", curves=totals, ax=axes[2])
    axes[2].set_ylim(0, 1.05 * sum(result.notes[goodput.NOTE]))
    notes = [axes[1].get_legend().get_title().get_text()]
    for ax in axes[:3]:
        ax.get_legend().remove()
    handles, labels = styles.entries(axes[1])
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
    if curves != totals:  # a column for each receiver
        columns = min(columns, len(result.receivers))
    figure.set_figheight(size[1] + 0.2 * ((len(labels) - 1) // columns))
    note = "\n".join(filter(None, [*notes, published.get("credit")])) or None
    layout: Any = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    figure.legend(handles, labels, title=note, title_fontsize="x-small", **layout)
    return figure, axes
