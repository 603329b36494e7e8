"""A whole comparison: choose the points, count, time, and write the table and the figures."""

import contextlib
import dataclasses
import functools
import math
import numbers
import sys
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from ...layers import checks
from ..sweeps import files, report, reuse, spreadsheet, versions, waterfall
from ..sweeps.batches import Bench
from ..sweeps.replay import Replayer
from ..sweeps.result import Result
from ..sweeps.stopping import FAR_BELOW, FEW_BATCHES, Rule
from ..sweeps.sweep import sweep
from . import choices, figures, settings, training, units
from .channel_files import Channels
from .choices import Choice
from .comparison import Comparison
from .presets import PRESETS, Preset
from .settings import LinkSettings

# The error rate that a search follows, where it starts to fall, and where it has fallen.
_CODED, _UNCODED = ("bler", 0.9, 0.01), ("ber", 0.2, 5e-4)
_CODED_TARGETS, _UNCODED_TARGETS = [("bler", 0.1)], [("ber", 1e-2), ("ber", 1e-3)]
_USUAL_SECONDS, _PROBE_TRIALS, _EXTENSIONS = 480.0, 12, 3

Targets = Sequence[tuple[str, float]]


class Budget(NamedTuple):
    """What the user asked for, with `None` for what follows from the targets."""

    targets: Targets
    min_errors: int | None
    max_batches: int | None
    max_time: float | str | None

    def limits(self, link: LinkSettings, detectors: int) -> dict[str, Any]:
        """The arguments of `sweep` that end a point."""
        seconds = None if self.max_time is None else units.quantity("max_time", self.max_time)
        batches, target = self.max_batches, None
        if batches is None and self.min_errors is None:
            batches = FEW_BATCHES
        elif batches is None:
            target, seconds = self.lowest, seconds or _USUAL_SECONDS
            # A block is lost at least as often as a bit, so this is enough for a BER too.
            blocks = FAR_BELOW * checks.count("min_errors", self.min_errors) / min(target.values())
            batches = max(math.ceil(blocks / link.batch_size / link.blocks_per_trial), FEW_BATCHES)
        limits = {"min_errors": self.min_errors, "max_batches": batches, "target": target}
        return limits | {"max_seconds": seconds and seconds / detectors, "together": False}

    @property
    def lowest(self) -> dict[str, float]:
        """The lowest target of each metric."""
        return dict(sorted(self.targets, reverse=True))


def targets_of(link: LinkSettings, preset: Preset, ber: Any, bler: Any) -> Targets:
    """The given error rates, or else the preset's or the usual ones."""
    given = [
        (metric, checks.number(f"target_{metric}", rate, 0, 1, above=True))
        for metric, rates in {"ber": ber, "bler": bler}.items()
        for rate in ([] if rates is None else rates if isinstance(rates, Iterable) else [rates])
    ]
    return given or preset.targets or (_UNCODED_TARGETS if link.code == "none" else _CODED_TARGETS)


def compare(
    detectors: Any = None,
    points: Iterable[float] | float | None = None,
    *,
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
    """Run detectors on the same draws of a built-in link, as `sionna-mbdf compare` does.

    Parameters
    ----------
    detectors : list, or dict by the names to show, optional
        Each a text of `--detectors`, or a class, a factory or a detector of your own.
    points : numbers, optional
        SNRs in dB, or Eb/N0 with `ebno=True`. By default the waterfall is found.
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
        `channel` (a name, a file or an array), `channel_key`, `channel_axes`, `normalize`,
        `streams`, `antennas`, `modulation`, `code`, `rate`, `correlation`, `evm`, `csi`,
        `ebno`, `batch_size`, `decoder`, `speed`, `delay_spread`, `carrier`, `spacing`, `prbs`,
        `pilot_symbols`, `mcs` and `mcs_table`, as the command's flags.

    Examples
    --------
    >>> link = {"channel": [[1, 0.5], [0, 1j]], "modulation": "qpsk", "code": "none"}
    >>> result = compare("zf", [30], **link, mode="eager", timing=False, progress=False)
    >>> result.curves["zf"][30].bit_errors
    0
    """
    described = settings.for_comparing(link, preset)
    named = PRESETS.get(settings.spelled(preset, PRESETS), Preset({}))
    chosen = choices.chosen(detectors, described, named.detectors or choices.USUAL)
    targets = targets_of(described, named, target_ber, target_bler)
    if isinstance(detectors, Mapping):
        chosen = {name: choice._replace(title=name) for name, choice in chosen.items()}
    if progress and isinstance(described.channel, Channels):
        print(described.channel.account, file=sys.stderr)
    return run(
        described,
        chosen,
        [points] if isinstance(points, numbers.Real) else points,
        named,
        Budget(targets, min_errors, max_batches, max_time),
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
    **options: Any,
) -> Result:
    """`compare` for a link and detectors that have been read; `options` are those of `sweep`."""
    limits = budget.limits(link, max(len(chosen) + (weights is not None), 1))
    Rule(**limits, common_draws=False)  # refused now, not after the search
    as_published = _is_link_of(preset, link)
    points = preset.points if points is None and as_published else points
    iterations = preset.iterations if iterations is None else iterations
    place = None if folder is None else files.expanded(folder)
    if place is not None:
        files.check_writable(place)
    if weights is not None:
        chosen = {"trained": training.load(files.expanded(weights), link), **chosen}
    comparison = Comparison(link, chosen, mode, iterations)
    # A bad detector is refused here, before anything is shown or written.
    replayer = Replayer(Bench(comparison, options["seed"], common_draws=False))
    own = [name for name, choice in chosen.items() if choice.source is not None]
    options |= {"name": "compare", **comparison.stated()}
    with contextlib.ExitStack() as stack:
        store = place
        if searching := points is None:
            store = place or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            probes, most = store / reuse.PROBES, limits["max_batches"]
            points = _waterfall(replayer, link, probes, budget.lowest, most, options)
        points = [checks.number("each of points (in dB)", x, -100, 200) + 0.0 for x in points]
        result = sweep(replayer, points, folder=store, **limits, **options)
        for _ in range(_EXTENSIONS if searching else 0):
            if result.path is None or not (more := _missing_points(result, budget.lowest)):
                break
            result.path.replace(result.path.parent / reuse.PROBES / result.path.name)
            result = sweep(replayer, result.points + more, folder=store, **limits, **options)
    if options["scheduler"] is not None and result._simulated:
        _check_workers(replayer.bench, result, own)
    if place is None:
        result.path = None
    if isinstance(link.channel, Channels):
        result.notes["channels"] = link.channel.account
    if preset.published and as_published:
        curves = [
            curve._asdict() | {"bler": [*map(list, curve.bler.items())]}
            for curve in preset.published
        ]
        result.notes["published"] = {"credit": preset.credit, "curves": curves}
    if tuned := [name for name, choice in chosen.items() if choice.tuned]:
        result.notes["llr_clips"] = {name: _clips(comparison, result, name) for name in tuned}
    if result.path is not None:
        result.save()
        spreadsheet.write_csv(result, result.path.with_suffix(".csv"))
    if timing:
        _time(comparison, result, own, options["progress"])
    if result.path is not None and plots:
        figures.save_for_print(result, link.describe(), result.path.with_suffix(".pdf"))
        figures.save_overview(result, link.describe(), result.path.with_suffix(".png"))
    return result


def _is_link_of(preset: Preset, link: LinkSettings) -> bool:
    """Whether `link` sends what the preset's does, whatever the receiver."""
    receiving = {name: getattr(link, name) for name in ("csi", "decoder", "batch_size")}
    if not (preset.link and link.ofdm):
        return False
    return dataclasses.replace(settings.for_comparing(preset.link), **receiving) == link


def _waterfall(
    replayer: Replayer,
    link: LinkSettings,
    folder: Path,
    lowest: Mapping[str, float],
    max_batches: int,
    options: Mapping[str, Any],
) -> list[float]:
    """The points of all detectors' waterfalls. A probe is the first batches of its point."""
    metric, high, low = _UNCODED if link.code == "none" else _CODED
    local: dict[str, Any] = {**options, "scheduler": None, "progress": False, "folder": folder}
    local |= {"max_batches": min(math.ceil(_PROBE_TRIALS / link.batch_size), max_batches)}
    layout = "finding the waterfall: {n} points, {elapsed}{postfix}"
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
            with warnings.catch_warnings():  # the sweep itself will say it, once
                warnings.filterwarnings("ignore", report.NAN_WARNING)
                return sweep(replayer, [x], min_errors=None, **local)

        def rate(curve: str, metric: str, x: float) -> float:
            return getattr(probe(x).curves[curve][x], metric)

        found = set()
        for curve in figures.first_and_last(
            probe(waterfall.COARSE * round(start / waterfall.COARSE))
        ):
            end = min(low, lowest.get(metric, 1) / 2)
            grid = waterfall.points(functools.partial(rate, curve, metric), start, high, end)
            found.update(grid)
            for name, target in lowest.items():
                found.update(waterfall.deeper(grid, functools.partial(rate, curve, name), target))
        return sorted(x for x in found if x <= 200)


def _missing_points(result: Result, lowest: Mapping[str, float]) -> list[float]:
    """Further points for the curves that end above a target, although they fall and have time."""
    found, last = set(), result.points[-1]
    for name in figures.first_and_last(result):
        curve, receiver = result.curves[name], result._owners()[name][0]
        for metric, target in lowest.items():
            rates = {x: getattr(counts, metric) for x, counts in curve.items()}
            if rates[last] > target and result._rule.seconds_left(result._along(receiver)) > 0:
                found.update(waterfall.deeper(result.points, rates.__getitem__, target))
    return sorted(x for x in found if last < x <= 200)


def _check_workers(bench: Bench, result: Result, own: Sequence[str]) -> None:
    """Warn if the user's `own` detectors behave differently here than on the workers."""
    here = Replayer(bench)
    here.judge(dataclasses.replace(result, receivers=list(own)), [result])
    if names := sorted({name for _, name in here.stale}):
        warnings.warn(
            f"{', '.join(names)} gave other counts on a Dask worker than here; check that the "
            "workers have the same code and weights",
            RuntimeWarning,
            stacklevel=2,
        )


def _clips(comparison: Comparison, result: Result, name: str) -> dict[str, float]:
    """The LLR clip at each point, as noted with the stored counts, or tuned here."""
    noted = result.notes.get("llr_clips", {}).get(name, {})
    return {f"{x:g}": noted.get(f"{x:g}") or comparison.best_clip(name, x) for x in result.points}


def _time(comparison: Comparison, result: Result, own: Sequence[str], progress: bool) -> None:
    """Time what has not been timed on this machine, and the user's `own`, which may be edited."""
    if result.notes.get("machine") != versions.machine():
        result.notes |= {"machine": versions.machine(), "vectors_per_second": {}}
    speeds = result.notes.setdefault("vectors_per_second", {})
    missing = [name for name in result.receivers if name not in speeds or name in own]
    for name in tqdm(missing, "timing", unit="detector", disable=not progress or not missing):
        speeds[name] = comparison.throughput(name, result.points[len(result.points) // 2])
        if result.path is not None:
            result.save()
    result._timed = bool(missing)
