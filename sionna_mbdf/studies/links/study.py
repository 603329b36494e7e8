"""A whole comparison: choose the points, count, time, and write the table and the figures."""

import contextlib
import functools
import math
import numbers
import sys
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ...layers import checks
from ..sweeps import files, reuse, spreadsheet, versions, waterfall
from ..sweeps.batches import seeded
from ..sweeps.result import Result, Rule
from ..sweeps.sweep import sweep
from . import choices, figures, settings, training
from .channel_files import Channels
from .choices import Choice
from .comparison import Comparison
from .settings import LinkSettings

# The error rate that a search follows, where it starts to fall, and where it has fallen.
_CODED, _UNCODED = ("bler", 0.9, 0.01), ("ber", 0.2, 5e-4)


def compare(
    detectors: Any = None,
    points: Iterable[float] | float | None = None,
    *,
    preset: str | None = None,
    weights: files.PathLike | None = None,
    iterations: int = 1,
    mode: str | None = None,
    folder: files.PathLike | None = None,
    timing: bool = True,
    plots: bool = True,
    seed: int = 1,
    min_errors: int | None = 100,
    max_batches: int = 3,
    scheduler: Any = None,
    worker_timeout: float = 60.0,
    progress: bool = True,
    **link: Any,
) -> Result:
    """Run detectors on the same draws of a built-in link, as `sionna-mbdf compare` does.

    Parameters
    ----------
    detectors : list, or dict by the names to show, optional
        Each a text of `--detectors`, or a class, a factory or a detector of your own.
        Stored counts are reused only for texts, since only their code can be seen.
    points : numbers, optional
        SNRs in dB, or Eb/N0 with `ebno=True`. By default the waterfall is found.
    preset, weights, iterations, mode
        As the command's flags.
    folder : path, optional
        Where to store and find the counts. The CSV file and the figures get the same name.
    timing : bool
        Measure the throughput, into `result.notes["vectors_per_second"]`.
    plots : bool
        Write the PDF and the PNG into `folder`.
    seed, min_errors, max_batches, scheduler, worker_timeout, progress
        As for `sweep`.
    **link
        `channel` (a name, a file or an array), `channel_key`, `channel_axes`, `normalize`,
        `streams`, `antennas`, `modulation`, `code`, `rate`, `correlation`, `evm`, `csi`,
        `ebno` and `batch_size`, as the command's flags.

    Examples
    --------
    >>> link = {"channel": [[1, 0.5], [0, 1j]], "modulation": "qpsk", "code": "none"}
    >>> result = compare("zf", [30], **link, mode="eager", timing=False, progress=False)
    >>> result.curves["zf"][30].bit_errors
    0
    """
    described = settings.for_comparing(link, preset)
    chosen = choices.chosen(detectors, described, choices.USUAL)
    if isinstance(detectors, Mapping):
        chosen = {name: choice._replace(title=name) for name, choice in chosen.items()}
    if progress and isinstance(described.channel, Channels):
        print(described.channel.account, file=sys.stderr)
    return run(
        described,
        chosen,
        [points] if isinstance(points, numbers.Real) else points,
        weights=weights,
        iterations=iterations,
        mode=mode,
        folder=folder,
        timing=checks.flag("timing", timing),
        plots=checks.flag("plots", plots),
        min_errors=min_errors,
        max_batches=max_batches,
        seed=seed,
        scheduler=scheduler,
        worker_timeout=worker_timeout,
        progress=progress,
    )


def run(
    link: LinkSettings,
    chosen: Mapping[str, Choice],
    points: Any,
    *,
    weights: files.PathLike | None,
    iterations: int,
    mode: str | None,
    folder: files.PathLike | None,
    timing: bool,
    plots: bool,
    min_errors: int | None,
    max_batches: int,
    lowest: float = 1.0,
    **options: Any,
) -> Result:
    """`compare` for a link and detectors that have been read; `options` are those of `sweep`.

    A search for the points goes on until the error rate is below `lowest`.
    """
    Rule(min_errors, max_batches, True, False)  # refused now, not after the search
    place = None if folder is None else files.expanded(folder)
    if place is not None:
        files.check_writable(place)
    if weights is not None:
        chosen = {"trained": training.load(files.expanded(weights), link), **chosen}
    comparison = Comparison(link, chosen, mode, iterations)
    with seeded(options["seed"], "setup"):
        comparison()  # a bad detector is refused before anything is shown or written
    options |= {"name": "compare", **comparison.stated()}
    with contextlib.ExitStack() as stack:
        store = place
        if points is None:
            store = place or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            points = _waterfall(comparison, link, store / reuse.PROBES, lowest, options)
        points = [checks.number("each of points (in dB)", x, -100, 200) + 0.0 for x in points]
        limits: dict[str, Any] = {"min_errors": min_errors, "max_batches": max_batches}
        result = sweep(comparison, points, folder=store, **limits, **options)
    if place is None:
        result.path = None
    if isinstance(link.channel, Channels):
        result.notes["channels"] = link.channel.account
    if tuned := [name for name, choice in chosen.items() if choice.tuned]:
        result.notes["llr_clips"] = {name: _clips(comparison, result, name) for name in tuned}
    if result.path is not None:
        result.save()
        spreadsheet.write_csv(result, result.path.with_suffix(".csv"))
    if timing:
        _time(comparison, result, options["progress"])
    if result.path is not None and plots:
        figures.save_for_print(result, link.describe(), result.path.with_suffix(".pdf"))
        figures.save_overview(result, link.describe(), result.path.with_suffix(".png"))
    return result


def _waterfall(
    comparison: Comparison,
    link: LinkSettings,
    folder: Path,
    lowest: float,
    options: Mapping[str, Any],
) -> list[float]:
    """The points of all detectors' waterfalls. Each probe is the first batch of its point."""
    metric, high, low = _UNCODED if link.code == "none" else _CODED
    local: dict[str, Any] = {**options, "scheduler": None, "progress": False, "folder": folder}
    layout = "finding the waterfall: {n} batches, {elapsed}{postfix}"
    # About where the streams' bits fit through the channel.
    bits = link.rate * sum(link.stream_bits) / min(link.streams, link.antennas)
    start = (
        3 * min(bits, 12) + 3 - 10 * math.log10(link.antennas / min(link.streams, link.antennas))
    )
    start -= link.channel.gain_db if isinstance(link.channel, Channels) else 0
    start -= 10 * math.log10(link.rate * sum(link.stream_bits)) if link.ebno else 0
    start = min(max(start, waterfall.REACH - 100), 200 - waterfall.REACH)

    with tqdm(bar_format=layout, disable=not options["progress"], leave=False) as bar:

        @functools.cache
        def probe(x: float) -> Result:
            bar.set_postfix_str(f"at {x:g}", refresh=False)
            bar.update()
            return sweep(comparison, [x], min_errors=None, max_batches=1, **local)

        def rate(name: str, x: float) -> float:
            return getattr(probe(x).curves[name][x], metric)

        return sorted(
            {
                x
                for name in options["receiver_settings"]
                for x in waterfall.points(
                    functools.partial(rate, name), start, high, min(low, lowest)
                )
            }
        )


def _clips(comparison: Comparison, result: Result, name: str) -> dict[str, float]:
    """The LLR clip at each point, as noted with the counts that were reused, or tuned here."""
    noted: dict[str, float] = {}
    for other in reuse.relatives(result, result.path.parent) if result.path else ():
        if other.receiver_settings.get(name) == result.receiver_settings[name]:
            noted |= other.notes.get("llr_clips", {}).get(name, {})
    return {f"{x:g}": noted.get(f"{x:g}") or comparison.best_clip(name, x) for x in result.points}


def _time(comparison: Comparison, result: Result, progress: bool) -> None:
    """Time the detectors that have not been timed on this machine."""
    if result.notes.get("machine") != versions.machine():
        result.notes |= {"machine": versions.machine(), "vectors_per_second": {}}
    speeds = result.notes.setdefault("vectors_per_second", {})
    missing = [name for name in result.receivers if name not in speeds]
    for name in tqdm(missing, "timing", unit="detector", disable=not progress or not missing):
        speeds[name] = comparison.throughput(name, result.points[len(result.points) // 2])
        if result.path is not None:
            result.save()
    result._timed = bool(missing)
