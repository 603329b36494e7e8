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
from .contenders import BEST, BEST_065, DEFAULT, LINEAR, PUBLISHED, REPAIRED, SIC, SPHERE, Contender
from .experiment import Experiment, Plan

_MIN_ERRORS = 20  # the fewest vector errors with which a point enters `slope`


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
    usable = sorted(x for x, counts in curve.items() if counts.block_errors >= _MIN_ERRORS)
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
            fit = slope(curve)
            cells = ["-", "too few errors"]
            if fit is not None:
                cells = [f"{fit[0]:g} and {fit[1]:g}", f"{fit[2]:.2f} ± {fit[3]:.2f}"]
            rows.append([name, *cells])
        return columns(rows)


def _by_branches(label: str, contender: Contender, *counts: int) -> dict[str, Contender]:
    return {f"{label}, L={n}": contender.but(num_branches=n) for n in counts}


def _by_ordering(label: str, contender: Contender) -> dict[str, Contender]:
    optimal = _by_branches(f"{label}, optimal", contender.but(ordering="exhaustive"), 1, 2, 4)
    return _by_branches(f"{label}, suboptimal", contender, 1, 2, 4) | optimal


def _up_to_all(label: str, contender: Contender, *counts: int) -> dict[str, Contender]:
    """Table I has four distinct orders of four streams, so eight come from the optimal rule."""
    return _by_branches(label, contender, *counts) | {
        f"{label}, L=8": contender.but(ordering="exhaustive", num_branches=8),
        f"{label}, all 24 orders": contender.but(ordering="all", num_branches=24),
    }


def _panels(
    references: Mapping[str, Contender], groups: Mapping[str, Mapping[str, Contender]]
) -> dict[str, Any]:
    return {
        "contenders": {k: c for group in (references, *groups.values()) for k, c in group.items()},
        "panels": {title: [*references, *group] for title, group in groups.items()},
    }


_FULL = Plan(tuple(range(0, 21, 2)), 50_000, max_batches=200, min_errors=2000, mode="xla")

ORDERING = KnownChannel(
    "ordering",
    4,
    "qpsk",
    quick=Plan((5, 7, 9, 11, 13, 15), 20_000, max_batches=15, min_errors=2000, mode="graph"),
    full=_FULL,
    **_panels(
        {"ML": SPHERE},
        {
            "As printed": _by_ordering("Published", PUBLISHED),
            "Best reading, β=1": _by_ordering("Best reading", BEST),
        },
    ),
)

BRANCHES = KnownChannel(
    "branches",
    4,
    "qpsk",
    quick=Plan((5, 7, 9, 11, 13, 15, 17), 20_000, max_batches=30, min_errors=2000, mode="graph"),
    full=_FULL,
    **_panels(
        {"ML": SPHERE, "Linear": LINEAR, "SIC": SIC},
        {
            "As printed": _up_to_all("Published", PUBLISHED, 1, 4),
            "Best reading, β=1 unless stated": _by_branches("Best reading, β=0.65", BEST_065, 1, 4)
            | _up_to_all("Best reading", BEST, 1, 2, 4),
            "Beyond the paper": _up_to_all("Repaired", REPAIRED) | {"Default": DEFAULT},
        },
    ),
)

DIVERSITY = Diversity(
    "diversity",
    3,
    "16qam",
    {
        "ML": SPHERE,
        "Linear": LINEAR,
        "SIC": SIC,
        "Published, L=3": PUBLISHED.but(num_branches=3),
        "Best reading, L=3": BEST.but(num_branches=3),
        "Best reading, all 6 orders": BEST.but(ordering="all", num_branches=6),
        "Repaired, all 6 orders": REPAIRED.but(ordering="all", num_branches=6),
        "Default": DEFAULT,
    },
    quick=Plan((8, 12, 16, 20, 24), 20_000, max_batches=100, min_errors=1000, mode="graph"),
    full=Plan(tuple(range(8, 33, 4)), 100_000, max_batches=2000, min_errors=1000, mode="xla"),
)

_ONE_BRANCH = {
    f"L=1, {n or 'exact'} filter{' iterations' if n else 's'}": BEST.but(
        num_branches=1, filter_rule="lagrange", filter_iterations=n
    )
    for n in (2, 8, 32, None)
} | {"L=1, 2 iterations, scaled rule": BEST.but(num_branches=1, filter_iterations=2)}
_SELECTIONS = {
    "L=4, approximate IMMSE": BEST.but(selection="approximate_immse"),
    "L=4, exact IMMSE": BEST.but(selection="exact_immse"),
    "L=4, summed IMMSE": BEST,
    "L=4, nearest vector": REPAIRED,
}

SHORTCUTS = KnownChannel(
    "shortcuts",
    4,
    "16qam",
    quick=Plan((8, 10, 12, 14, 16, 18, 20), 20_000, max_batches=4, mode="graph"),
    full=_FULL,
    **_panels(
        {"ML": SPHERE, "Linear": LINEAR},
        {"Filters": _ONE_BRANCH, "Choice of the branch, with exact filters": _SELECTIONS},
    ),
)
