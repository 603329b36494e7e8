"""What an experiment consists of, and how it is run, summarised and drawn."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from ..links.base import MODULATIONS, LinkSettings
from ..links.flat import FlatLink
from ..sweeps.batches import Link, Receiver
from ..sweeps.report import columns, crossing, plot, table
from ..sweeps.result import Result
from ..sweeps.sweep import sweep
from . import TITLES
from .contenders import Contender


@dataclasses.dataclass(frozen=True)
class Plan:
    """The size of a run: `trials` vectors or packets per batch, and a packet's slots."""

    points: Sequence[float]
    trials: int
    max_batches: int = 1
    min_errors: int | None = None
    mode: str = "eager"
    data_slots: int = 1
    pilot_slots: int = 0


def per_antenna(snr_db: float, num_bits: int, rate: float = 1.0) -> float:
    """From the paper's SNR, K/(R·C·N₀) in dB, the SNR per receive antenna, K/N₀."""
    return snr_db + 10 * math.log10(rate * num_bits)


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A sweep on a square link. `panels` says which curves each part of the plot shows."""

    name: str
    streams: int
    modulation: str
    contenders: Mapping[str, Contender]
    quick: Plan
    full: Plan
    panels: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    snr_db: float | None = None  # if x is something else

    x_label: ClassVar[str] = "SNR [dB], as the paper defines it"
    metrics: ClassVar[tuple[str, ...]] = ("ber",)

    @property
    def title(self) -> str:
        """One line on the link and the question."""
        return TITLES[self.name]

    def select_curves(self, only: Sequence[str], skip: Sequence[str]) -> Self:
        """With the contenders whose names start as one in `only`, if given, and none in `skip`."""

        def among(name: str, starts: Sequence[str]) -> bool:
            return name.lower().startswith(tuple(start.lower() for start in starts))

        kept = {
            name: contender
            for name, contender in self.contenders.items()
            if among(name, only or [""]) and not among(name, skip)
        }
        return dataclasses.replace(self, contenders=kept)

    @property
    def num_bits(self) -> int:
        """Bits per symbol."""
        return MODULATIONS[self.modulation]

    def link(self, plan: Plan) -> Link:
        """By default, a known channel that is new for every vector."""
        link = self.flat_link(plan, self.streams)
        snr = self.snr_db
        return lambda x, rng: link(per_antenna(x if snr is None else snr, self.num_bits), rng)

    def flat_link(self, plan: Plan, size: int) -> FlatLink:
        """An uncoded Rayleigh link, whose x is the SNR per antenna."""
        return FlatLink(
            LinkSettings(
                streams=size, antennas=size, modulation=self.modulation, batch_size=plan.trials
            )
        )

    def receiver(self, contender: Contender, plan: Plan) -> Receiver:
        """What detects a batch of `link` and counts."""
        raise NotImplementedError

    def setup(self, plan: Plan) -> tuple[Link, dict[str, Receiver]]:
        """The link and all receivers."""
        return self.link(plan), {k: self.receiver(c, plan) for k, c in self.contenders.items()}

    def run(self, plan: Plan, **options: Any) -> Result:
        """Run or resume the sweep; `options` are those of `sweep`."""
        settings = dataclasses.asdict(self)
        for apart in ("contenders", "panels", "quick", "full"):
            del settings[apart]
        size = "quick" if plan == self.quick else "full" if plan == self.full else "custom"
        return sweep(
            functools.partial(self.setup, plan),
            plan.points,
            name=f"{self.name}-{size}",
            settings=settings | {"plan": dataclasses.asdict(plan)},
            receiver_settings={name: c._asdict() for name, c in self.contenders.items()},
            min_errors=plan.min_errors,
            max_batches=plan.max_batches,
            together=False,
            common_draws=self.snr_db is not None,
            x_label=self.x_label,
            **options,
        )

    def summary(self, result: Result) -> str:
        """What follows from the counts: by default, the SNR that each curve needs."""
        targets = (1e-2, 1e-3, 1e-4)
        rows = [["SNR [dB] at a BER of", *(f"{ber:.0e}" for ber in targets)]]
        for name, curve in result.curves.items():
            snrs = [crossing(curve, ber) for ber in targets]
            rows.append([name, *("-" if x is None else f"{x:.1f}" for x in snrs)])
        return columns(rows)

    def report(self, result: Result) -> str:
        """The title, the raw counts and the summary."""
        parts = self.title, table(result, self.metrics), self.summary(result)
        return "\n\n".join(part for part in parts if part)

    def draw(self, result: Result, figure: Any) -> None:
        """Fill an empty Matplotlib figure."""
        present = list(result.curves)
        panels = {t: [c for c in curves if c in present] for t, curves in self.panels.items()}
        panels = {title: curves for title, curves in panels.items() if curves} or {"": present}
        figure.set_size_inches(2.5 + 4.5 * len(panels), 6)
        axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for ax, (title, curves) in zip(axes, panels.items(), strict=True):
            plot(result, curves=curves, title=title, ax=ax)

    def figure(self, result: Result) -> Any:
        """The plot."""
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        self.draw(result, figure)
        figure.suptitle(f"{self.title} ({result.name.rpartition('-')[2]} mode)")
        return figure
