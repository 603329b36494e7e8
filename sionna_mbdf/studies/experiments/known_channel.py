"""Uncoded error rates with a known channel: orderings, branches and diversity."""

import math
from collections.abc import Mapping
from typing import Any

from ... import backend
from ..links.base import Draw
from ..sweeps.batches import Receiver
from ..sweeps.counts import Counts, count
from ..sweeps.report import columns
from ..sweeps.result import Result
from .contenders import DEFAULT, LINEAR, PUBLISHED, REPAIRED, SIC, SPHERE, Contender
from .experiment import Experiment, Plan

_LEAST_ERRORS = 20


def as_sent(output: Any, draw: Draw) -> Any:
    """A detector's bits or LLRs in the shape of the bits that were sent."""
    return backend.to_numpy(output).reshape(tuple(draw.bits.shape))


class KnownChannel(Experiment):
    """Hard decisions against the SNR."""

    def receiver(self, contender: Contender, plan: Plan) -> Receiver:
        """Count the detector's bit errors."""
        detect = contender.compiled(contender.layer(self.streams, self.num_bits, True), plan.mode)
        return lambda x, draw: count(draw.bits, as_sent(detect(*draw.inputs), draw))


def slope(curve: Mapping[float, Counts]) -> tuple[float, float, float, float] | None:
    """The last two SNRs with enough errors, the slope between them and its 95% margin.

    The slope is in decades of vector error rate per 10 dB. Vectors are independent, so the
    variance of a log error rate is about one over the number of errors.
    """
    usable = sorted(x for x, counts in curve.items() if counts.block_errors >= _LEAST_ERRORS)
    if len(usable) < 2:
        return None
    low, high = usable[-2:]
    a, b, scale = curve[low], curve[high], 10 / (high - low) / math.log(10)
    margin = 1.96 * math.sqrt(1 / a.block_errors + 1 / b.block_errors)
    return low, high, scale * math.log(a.bler / b.bler), scale * margin


class Diversity(KnownChannel):
    """The slopes of the curves at high SNR."""

    metrics = ("ber", "bler")

    def summary(self, result: Result) -> str:
        """The slope of each curve."""
        rows = [["Slope of the vector error rate", "between [dB]", "decades per 10 dB"]]
        for name, curve in result.curves.items():
            found = slope(curve)
            cells = ["-", "too few errors"]
            if found is not None:
                cells = [f"{found[0]:g} and {found[1]:g}", f"{found[2]:.2f} ± {found[3]:.2f}"]
            rows.append([name, *cells])
        return columns(rows)


def _by_branches(label: str, contender: Contender, *counts: int) -> dict[str, Contender]:
    return {f"{label}, L={n}": contender.but(num_branches=n) for n in counts}


def _by_ordering(label: str, contender: Contender) -> dict[str, Contender]:
    optimal = _by_branches(f"{label}, optimal", contender.but(ordering="exhaustive"), 1, 2, 4, 8)
    return _by_branches(f"{label}, suboptimal", contender, 1, 2, 4) | optimal


def _up_to_all(label: str, contender: Contender) -> dict[str, Contender]:
    every = contender.but(ordering="all", num_branches=24)
    return _by_branches(label, contender, 1, 2, 4, 8) | {f"{label}, all 24 orders": every}


def _panels(
    references: Mapping[str, Contender], *groups: Mapping[str, Contender]
) -> dict[str, Any]:
    titles = "As published", "Repaired: exact filters, β=1, nearest vector", "Default detector"
    return {
        "contenders": {k: c for group in (references, *groups) for k, c in group.items()},
        "panels": {t: [*references, *group] for t, group in zip(titles, groups, strict=True)},
    }


_FULL = Plan(tuple(range(0, 21, 2)), 50_000, max_batches=200, min_errors=2000, mode="xla")

ORDERING = KnownChannel(
    "ordering",
    "Optimal and suboptimal ordering: 4×4 QPSK, known channel",
    4,
    "qpsk",
    quick=Plan((8, 11, 14), 12_000, max_batches=2, min_errors=150),
    full=_FULL,
    **_panels(
        {"ML": SPHERE},
        _by_ordering("Published", PUBLISHED),
        _by_ordering("Repaired", REPAIRED),
        _by_branches("Default, its own order", DEFAULT, 2)
        | _by_branches("Default, suboptimal", DEFAULT.but(ordering="mmse_difference"), 2)
        | _by_branches("Default, optimal", DEFAULT.but(ordering="exhaustive"), 2),
    ),
)

BRANCHES = KnownChannel(
    "branches",
    "The number of branches L: 4×4 QPSK, known channel",
    4,
    "qpsk",
    quick=Plan((3, 6, 9, 12, 15), 12_000, max_batches=4, min_errors=150),
    full=_FULL,
    **_panels(
        {"ML": SPHERE, "Linear": LINEAR, "SIC": SIC},
        _up_to_all("Published", PUBLISHED),
        _up_to_all("Repaired", REPAIRED),
        _by_branches("Default", DEFAULT, 1, 2, 4),
    ),
)

DIVERSITY = Diversity(
    "diversity",
    "Diversity: 3×3 16-QAM, known channel",
    3,
    "16qam",
    {
        "ML": SPHERE,
        "Linear": LINEAR,
        "SIC": SIC,
        "Published, L=3": PUBLISHED.but(num_branches=3),
        "Repaired, L=3": REPAIRED.but(num_branches=3),
        "Repaired, all 6 orders": REPAIRED.but(ordering="all", num_branches=6),
        "Default": DEFAULT,
    },
    quick=Plan((12, 16, 20, 24), 40_000, max_batches=10, min_errors=150),
    full=Plan(tuple(range(8, 33, 4)), 100_000, max_batches=2000, min_errors=1000, mode="xla"),
)

_ONE_BRANCH = {
    f"L=1, {n or 'exact'} filter{' iterations' if n else 's'}": REPAIRED.but(
        num_branches=1, filter_iterations=n
    )
    for n in (2, 8, 32, None)
}
_SELECTIONS = {
    "L=4, approximate IMMSE": REPAIRED.but(selection="approximate_immse"),
    "L=4, exact IMMSE": REPAIRED.but(selection="exact_immse"),
    "L=4, nearest vector": REPAIRED,
}

SHORTCUTS = KnownChannel(
    "shortcuts",
    "Few filter iterations and the approximate IMMSE: 4×4 16-QAM, β=1, known channel",
    4,
    "16qam",
    {"Default": DEFAULT, "Linear": LINEAR, **_ONE_BRANCH, **_SELECTIONS},
    quick=Plan((10, 14, 18), 20_000),
    full=_FULL,
    panels={
        "Filters": ["Default", "Linear", *_ONE_BRANCH],
        "Choice of the branch, with exact filters": ["Default", "Linear", *_SELECTIONS],
    },
)
