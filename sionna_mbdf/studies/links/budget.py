"""How deep a comparison simulates, and how long it may take."""

import dataclasses
import math
import time
from collections.abc import Iterable, Sequence
from typing import Any

from ...layers import checks
from . import units
from .presets import Preset
from .settings import LinkSettings

# Pairs of a metric, "ber" or "bler", and an error rate.
Targets = Sequence[tuple[str, float]]

_DEFAULT_SECONDS = 480.0


@dataclasses.dataclass(frozen=True)
class Budget:
    """What the user asked for, with `None` for what follows from the targets.

    Its time runs from when it is made.
    """

    targets: Targets
    min_errors: int | None
    max_batches: int | None
    max_time: float | str | None
    _start: float = dataclasses.field(default_factory=lambda: time.monotonic())

    def __post_init__(self) -> None:
        for name in ("min_errors", "max_batches"):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name))
        self.deadline(1)  # which refuses a bad `max_time`

    @property
    def _follows_targets(self) -> bool:
        return self.max_batches is None and self.min_errors is not None

    @property
    def _seconds(self) -> float | None:
        if self.max_time is None:
            return _DEFAULT_SECONDS if self._follows_targets else None
        return units.quantity("max_time", self.max_time)

    def deadline(self, share: float) -> float:
        """The reading of `time.monotonic` at which that share of the time is spent."""
        return self._start + share * (self._seconds or math.inf)

    def limits(self, link: LinkSettings, receivers: int) -> dict[str, Any]:
        """The arguments of `sweep` that end a point."""
        from ..sweeps.stopping import FAR_BELOW, FEW_BATCHES  # which loads the backend

        batches, target = self.max_batches or FEW_BATCHES, None
        if self.min_errors and self._follows_targets:
            target = self.lowest
            # A block is lost at least as often as a bit, so this is enough for a BER too.
            blocks = FAR_BELOW * self.min_errors / min(target.values())
            batches = max(math.ceil(blocks / link.batch_size / link.blocks_per_trial), FEW_BATCHES)
        limits = {"min_errors": self.min_errors, "max_batches": batches, "target": target}
        return limits | {"max_seconds": self._seconds and self._seconds / receivers}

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
    usual = [("ber", 1e-2), ("ber", 1e-3)] if link.code == "none" else [("bler", 0.1)]
    return given or preset.targets or usual
