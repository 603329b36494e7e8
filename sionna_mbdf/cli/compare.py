"""`sionna-mbdf compare`: detectors side by side on a Sionna link."""

import argparse
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..studies import Result, plot, sweep, table
from ..studies.links import training
from ..studies.links.base import LinkSettings
from ..studies.links.comparison import Comparison
from ..studies.links.detectors import KINDS, Choice
from ..studies.sweeps.report import columns
from .link_flags import add_link_flags, decibels, link_settings
from .options import add_run_flags, run_options

_VECTORS = 8192
_DEFAULT: dict[str, Any] = {"code": "ldpc"}
_PRESETS = {
    "umi-tutorial": {
        "channel": "umi",
        "antennas": 16,
        "code": "ldpc",
        "rate": 0.5,
        "ebno": True,
    }
}


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    summary = "compare detectors on the same draws of a Sionna link"
    parser = subparsers.add_parser("compare", help=summary, description=summary)
    parser.add_argument(
        "--detectors",
        nargs="+",
        default=["mbdf", "lmmse", "ep", "kbest"],
        metavar="NAME[:OPTION=VALUE,...]",
        help=f"from {', '.join(KINDS)} (default: mbdf lmmse ep kbest)",
    )
    parser.add_argument(
        "--weights", type=Path, metavar="FILE", help="add the detector that `train` saved"
    )
    parser.add_argument(
        "--preset", choices=_PRESETS, help="the link of Sionna's OFDM MIMO detection tutorial"
    )
    axis = parser.add_mutually_exclusive_group()
    points = {"nargs": "+", "type": decibels, "metavar": "DB"}
    axis.add_argument("--snr", **points, help="per receive antenna: values or FIRST:LAST:STEP")
    axis.add_argument("--ebno", **points, help="Eb/N0 in place of --snr")
    add_link_flags(parser, _DEFAULT)
    limits = parser.add_argument_group("stopping, at each point")
    limits.add_argument(
        "--min-errors", type=int, default=100, metavar="N", help="block errors (default: 100)"
    )
    limits.add_argument("--max-batches", type=int, default=3, metavar="N", help="default: 3")
    parser.add_argument("--no-timing", action="store_true", help="do not measure throughput")
    parser.add_argument("--no-plot", action="store_true", help="do not draw the plot")
    add_run_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Sweep, time the detectors, print the tables and draw the plot."""
    link = link_settings(arguments, _PRESETS.get(arguments.preset, _DEFAULT), _VECTORS)
    choices = {text: Choice.parse(text) for text in arguments.detectors}
    if arguments.weights is not None:
        choices = {"trained": training.load(arguments.weights, link), **choices}
    given = arguments.snr or arguments.ebno
    points = sorted({x for group in given for x in group}) if given else _usual_points(link)
    comparison = Comparison(link, choices, arguments.mode)
    result = sweep(
        comparison,
        points,
        name="compare",
        settings=comparison.settings(),
        min_errors=arguments.min_errors,
        max_batches=arguments.max_batches,
        x_label=link.x_label,
        **run_options(arguments),
    )
    print(f"{link.describe()}\n\n{table(result, ('ber', 'bler', 'information'))}\n", flush=True)
    if not arguments.no_timing:
        _time(comparison, result, arguments.quiet)
        print(f"{_speed_table(result)}\n")
    print(f"Counts: {result.path}")
    if not arguments.no_plot:
        figure = Path(str(result.path)).with_suffix(".png")
        _draw(result, link.describe(), figure)
        print(f"Plot:   {figure}")


def _usual_points(link: LinkSettings) -> list[float]:
    """The waterfall of the default link; for other links a wide range."""
    if link.describe() == LinkSettings(code="ldpc", rate=0.75).describe():
        return [14.0, 15.0, 16.0, 17.0, 19.0]
    return [float(x) for x in (range(-10, 11, 4) if link.ebno else range(0, 31, 5))]


def _time(comparison: Comparison, result: Result, quiet: bool) -> None:
    speeds = result.notes.setdefault("vectors_per_second", {})
    missing = [name for name in result.receivers if name not in speeds]
    for name in tqdm(missing, "timing", unit="detector", disable=quiet or not missing):
        speeds[name] = comparison.throughput(name, result.points[len(result.points) // 2])
        result.save()


def _fastest(result: Result) -> dict[str, tuple[str, float]]:
    speeds = result.notes.get("vectors_per_second", {})
    return {name: max(modes.items(), key=lambda item: item[1]) for name, modes in speeds.items()}


def _speed_table(result: Result) -> str:
    rows = [[name, f"{speed:,.0f}", mode] for name, (mode, speed) in _fastest(result).items()]
    return columns([["Detector", "vectors/s", "in mode"], *rows], left=(0, 2))


def _draw(result: Result, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    fastest = _fastest(result)
    figure = Figure(figsize=(13 if fastest else 10, 4.4), layout="constrained")
    axes = figure.subplots(1, 2 + bool(fastest), width_ratios=[3, 3, 2][: 2 + bool(fastest)])
    for ax, metric in zip(axes, ("ber", "bler"), strict=False):
        plot(result, metric, ax=ax)
    if fastest:
        speeds = [speed / 1000 for _, speed in fastest.values()]
        bars = axes[2].barh(list(fastest), speeds, color=[f"C{i}" for i in range(len(speeds))])
        axes[2].bar_label(bars, [f"{x:,.0f}" if x >= 10 else f"{x:.2g}" for x in speeds], padding=3)
        axes[2].invert_yaxis()
        axes[2].margins(x=0.2)
        axes[2].set_xlabel("Thousand vectors per second")
    figure.suptitle(title)
    figure.savefig(path, dpi=150)
