"""A whole comparison: choose the points, count, time, and write the table and the figures."""

import contextlib
import dataclasses
import functools
import math
import numbers
import sys
import tempfile
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ...layers import checks
from ..sweeps import files, goodput, report, reuse, spreadsheet, versions, waterfall
from ..sweeps.batches import Bench
from ..sweeps.replay import Replayer
from ..sweeps.result import Result
from ..sweeps.sweep import sweep
from . import choices, figures, options
from .budget import Budget, targets_of
from .choices import Choice
from .comparison import Comparison
from .presets import PRESETS, Preset
from .settings import LinkSettings

# The search for the points follows an error rate from a high value down to a low one.
_SEARCHED_WITH_CODE = "bler", 0.9, 0.01
_SEARCHED_WITHOUT_CODE = "ber", 0.2, 5e-4
_PROBE_TRIALS = 12  # at each point of the search
_EXTENSIONS = 3  # how often points are added to a curve that ends above its target
# The shares of the run's time by which the search, and then the counting, must end. The rest is
# left for the throughput and the figures.
_SEARCH_SHARE = 0.5
_COUNTING_SHARE = 0.9


def compare(
    detectors: Any = None,
    points: Iterable[float] | float | None = None,
    *,
    receivers: Any = None,
    preset: str | None = None,
    weights: files.PathLike | None = None,
    iterations: int | None = None,
    mode: str | None = None,
    folder: files.PathLike | None = None,
    timing: bool = True,
    plots: bool = True,
    seed: int = 1,
    min_errors: int | None = 100,
    max_batches: int | None = None,
    target_ber: Iterable[float] | float | None = None,
    target_bler: Iterable[float] | float | None = None,
    max_time: float | str | None = None,
    scheduler: Any = None,
    worker_timeout: float = 60.0,
    progress: bool = True,
    **link: Any,
) -> Result:
    """Run detectors or receivers on the same draws of a link, as `sionna-mbdf compare` does.

    Parameters
    ----------
    detectors : list, or dict by the names to show, optional
        Each a text of `--detectors`, or a class, a factory or a detector of your own.
    points : numbers, optional
        SNRs in dB, or Eb/N0 with `ebno=True`. By default the waterfall is found.
    receivers : list, or dict by the names to show, optional
        Whole PUSCH receivers. Each is a text of `--receivers`, or a class or function of your own
        that takes the link's `PUSCHTransmitter` and gives a function from `(y, no)` to the bits.
    preset, weights, iterations, mode, min_errors, max_batches, target_ber, target_bler, max_time
        As the command's flags. Numbers are in SI units, and texts may have others.
    folder : path, optional
        Where to store and find the counts. The CSV file and the figures get the same name.
    timing : bool
        Measure the throughput, into `result.notes["vectors_per_second"]`.
    plots : bool
        Write the PDF and the PNG into `folder`.
    seed, scheduler, worker_timeout, progress
        As for `sweep`.
    **link
        The command's flags that describe the link, such as `streams`, `mcs`, `powers` and
        `interferers`. `channel` is a name, a file, an array or a Sionna `ChannelModel`.

    Examples
    --------
    >>> link = {"channel": [[1, 0.5], [0, 1j]], "modulation": "qpsk", "code": "none"}
    >>> result = compare("zf", [30], **link, mode="eager", timing=False, progress=False)
    >>> result.curves["zf"][30].bit_errors
    0
    """
    settings = options.for_comparing(link, preset)
    named = PRESETS.get(options.standard_name(preset, PRESETS), Preset({}))
    chosen = choices.choose(settings, detectors, receivers, named.detectors or choices.USUAL)
    choices.refuse_unused(chosen, link.get("csi"), iterations)
    if progress and not isinstance(settings.channel, str):
        print(settings.channel.account, file=sys.stderr)
    return run(
        settings,
        chosen,
        [points] if isinstance(points, numbers.Real) else points,
        named,
        Budget(
            targets_of(settings, named, target_ber, target_bler), min_errors, max_batches, max_time
        ),
        weights=weights,
        iterations=iterations,
        mode=mode,
        folder=folder,
        timing=checks.flag("timing", timing),
        plots=checks.flag("plots", plots),
        seed=seed,
        scheduler=scheduler,
        worker_timeout=worker_timeout,
        progress=progress,
    )


def run(
    link: LinkSettings,
    chosen: Mapping[str, Choice],
    points: Any,
    preset: Preset,
    budget: Budget,
    *,
    weights: files.PathLike | None,
    iterations: int | None,
    mode: str | None,
    folder: files.PathLike | None,
    timing: bool,
    plots: bool,
    **sweeping: Any,
) -> Result:
    """`compare` for a link and choices that have been read. `sweeping` goes to `sweep`."""
    as_published = _is_link_of(preset, link)
    points = preset.points if points is None and as_published else points
    if iterations is None:
        iterations = 1 if all(x.is_whole for x in chosen.values()) else preset.iterations
    place = None if folder is None else files.expand_home(folder)
    if place is not None:
        files.check_writable(place)
    if weights is not None:
        from ..training.weights import load

        chosen = choices.with_trained(chosen, load(files.expand_home(weights), link))
    comparison = Comparison(link, chosen, mode, iterations)
    # A bad detector is refused here, before anything is shown or written.
    replayer = Replayer(Bench(comparison, sweeping["seed"], common_draws=False))
    sweeping |= {"name": "compare", "together": False, **comparison.sweep_arguments()}
    sweeping |= budget.limits(link, len(chosen)) | {"deadline": budget.deadline(_COUNTING_SHARE)}
    if points is None:
        with contextlib.nullcontext(place) if place else tempfile.TemporaryDirectory() as store:
            result = _sweep_waterfall(replayer, link, budget, Path(store), sweeping)
        result.path = place and result.path
    else:
        points = [checks.number("each of points (in dB)", x, -100, 200) + 0.0 for x in points]
        result = sweep(replayer, points, folder=place, **sweeping)
    own = [name for name, choice in chosen.items() if choice.source is not None]
    if sweeping["scheduler"] is not None and result._simulated:
        _check_workers(replayer.bench, result, own)
    _add_notes(result, comparison, preset if as_published else Preset({}))
    if result.path is not None:
        result.save()
        spreadsheet.write_csv(result, result.path.with_suffix(".csv"))
    if timing:
        _time(comparison, result, own, budget.deadline(1), sweeping["progress"])
    if result.path is not None and plots:
        figures.save_for_print(result, link.describe(), result.path.with_suffix(".pdf"))
        figures.save_overview(result, link.describe(), result.path.with_suffix(".png"))
    return result


def _is_link_of(preset: Preset, link: LinkSettings) -> bool:
    """Whether `link` sends what the preset's does, whatever the receiver."""
    receiving = {name: getattr(link, name) for name in ("csi", "decoder", "batch_size")}
    if not (preset.link and link.ofdm):
        return False
    return dataclasses.replace(options.for_comparing(preset.link), **receiving) == link


def _sweep_waterfall(
    replayer: Replayer, link: LinkSettings, budget: Budget, folder: Path, sweeping: dict[str, Any]
) -> Result:
    """Find the points, sweep them, and add more where a curve ends above its target."""
    points = _search(replayer, link, budget, folder / reuse.PROBES, sweeping)
    result = sweep(replayer, points, folder=folder, **sweeping)
    for _ in range(_EXTENSIONS):
        more = _missing_points(result, budget.lowest)
        if result.path is None or not more or time.monotonic() > sweeping["deadline"]:
            break
        result.path.replace(folder / reuse.PROBES / result.path.name)
        result = sweep(replayer, result.points + more, folder=folder, **sweeping)
    return result


def _search(
    replayer: Replayer, link: LinkSettings, budget: Budget, folder: Path, sweeping: dict[str, Any]
) -> list[float]:
    """The points of all waterfalls or, if time runs out, those that were tried.

    A probe is the first batches of its point, so the sweep reuses it.
    """
    metric, high, low = _SEARCHED_WITHOUT_CODE if link.code == "none" else _SEARCHED_WITH_CODE
    batches = min(math.ceil(_PROBE_TRIALS / link.batch_size), sweeping["max_batches"])
    probing: Any = sweeping | dict.fromkeys(("scheduler", "min_errors", "target", "max_seconds"))
    probing |= {"progress": False, "folder": folder, "max_batches": batches, "together": True}
    layout = "finding the waterfall: {n} points, {elapsed}{postfix}"
    start, probes = _first_guess(link), dict[float, Result]()

    def probe(x: float) -> Result:
        if x not in probes:
            if probes and time.monotonic() > budget.deadline(_SEARCH_SHARE):
                raise TimeoutError
            bar.set_postfix_str(f"at {x:g}", refresh=False)
            bar.update()
            with warnings.catch_warnings():  # the sweep itself will say it, once
                warnings.filterwarnings("ignore", report.NAN_WARNING)
                probes[x] = sweep(replayer, [x], **probing)
        return probes[x]

    def rate(curve: str, metric: str, x: float) -> float:
        return getattr(probe(x).curves[curve][x], metric)

    points, end = set(), min(low, budget.lowest.get(metric, 1) / 2)
    with tqdm(bar_format=layout, disable=not sweeping["progress"], leave=False) as bar:
        try:
            for curve in figures.first_and_last(probe(start)):
                grid = waterfall.points(functools.partial(rate, curve, metric), start, high, end)
                points.update(grid)
                for name, target in budget.lowest.items():
                    points.update(
                        waterfall.deeper(grid, functools.partial(rate, curve, name), target)
                    )
        except TimeoutError:
            return sorted(probes)
    return sorted(x for x in points if x <= 200)


def _first_guess(link: LinkSettings) -> float:
    """A point of the coarse grid, about where the streams' bits fit through the channel."""
    bits, ranks = link.rate * sum(link.stream_bits), min(link.streams, link.antennas)
    x = 3 * min(bits / ranks, 12) + 3 - 10 * math.log10(link.antennas / ranks)
    x -= link.gain_db + min(link.for_each_stream("powers")) + 10 * math.log10(bits) * link.ebno
    x = min(max(x, waterfall.REACH - 100), 200 - waterfall.REACH)
    return waterfall.COARSE * round(x / waterfall.COARSE)


def _missing_points(result: Result, lowest: Mapping[str, float]) -> list[float]:
    """Further points for the curves that end above a target, although they fall and have time."""
    points, last = set(), result.points[-1]
    for name in figures.first_and_last(result):
        curve, receiver = result.curves[name], result._owners()[name][0]
        for metric, target in lowest.items():
            rates = {x: getattr(counts, metric) for x, counts in curve.items()}
            if rates[last] > target and result._rule.seconds_left(result._along(receiver)) > 0:
                points.update(waterfall.deeper(result.points, rates.__getitem__, target))
    return sorted(x for x in points if last < x <= 200)


def _check_workers(bench: Bench, result: Result, own: Sequence[str]) -> None:
    """Warn if the user's `own` code behaves differently here than on the workers."""
    here = Replayer(bench)
    here.judge(dataclasses.replace(result, receivers=list(own)), [result])
    if names := sorted({name for _, name in here.stale}):
        warnings.warn(
            f"{', '.join(names)} gave other counts on a Dask worker than here; check that the "
            "workers have the same code and weights",
            RuntimeWarning,
            stacklevel=2,
        )


def _add_notes(result: Result, comparison: Comparison, preset: Preset) -> None:
    """Store what the tables and figures need besides the counts."""
    link, notes = comparison.settings, result.notes
    peaks = comparison.link.transmitter.peak_goodput
    notes[goodput.NOTE] = [
        sum(peaks[k :: link.streams]) for k in range(min(link.streams, len(peaks)))
    ]
    if not isinstance(link.channel, str):
        notes["channels"] = link.channel.account
    if preset.published:
        curves = [x._asdict() | {"bler": [*map(list, x.bler.items())]} for x in preset.published]
        notes["published"] = {"credit": preset.credit, "curves": curves}
    for name in (name for name, choice in comparison.choices.items() if choice.tuned):
        clips = notes.setdefault("llr_clips", {}).setdefault(name, {})
        for x in (x for x in result.points if f"{x:g}" not in clips):
            clips[f"{x:g}"] = comparison.receivers[name].best_clip(x)


def _time(
    comparison: Comparison, result: Result, own: Sequence[str], deadline: float, progress: bool
) -> None:
    """Time what has not been timed on this machine, and the user's `own`, which may be edited."""
    if result.notes.get("machine") != versions.machine():
        result.notes |= {"machine": versions.machine(), "vectors_per_second": {}}
    speeds = result.notes.setdefault("vectors_per_second", {})
    missing = [name for name in result.receivers if name not in speeds or name in own]
    for name in tqdm(missing, "timing", unit="receiver", disable=not progress or not missing):
        speeds.pop(name, None)
        if time.monotonic() < deadline:
            # A whole receiver is timed where its slots decode, and a detector in the waterfall.
            points, is_whole = sorted(result.points), comparison.choices[name].is_whole
            speeds[name] = comparison.throughput(name, points[-1 if is_whole else len(points) // 2])
        if result.path is not None:
            result.save()
    result._timed = bool(missing)
