"""What the two engines share: the options that shape a computation, and its constants."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

# Noise below this share of the received power is raised to it, so that s = 0 is valid.
NOISE_FLOOR = 1e-13
# Below this β the scores of all paths tie to rounding, and the linear decision is used.
LEAST_BETA = 1e-3
# The variance of a stream whose prior is certain, relative to the constellation's energy.
LEAST_VARIANCE = 1e-4
LEAST_MASS = {"float32": 1e-30, "float64": 1e-300}
MAX_PATHS = 4096
# With more streams than this, candidates at the start of a branch no longer keep up with ML.
MANY_STREAMS, EXTRA_SURVIVORS = 8, 32
# The fewest streams for which one branch with survivors can do the work of K branches.
MERGED_STREAMS = 12
# Gradients hold the list fixed. Unless it has the near neighbours of its best paths, two trained
# points can close in on each other without the loss seeing it. These survivors add them.
CUSTOM_SURVIVORS = 16
# A prior is doubted where its misfit to y has this many times the expected energy.
DOUBTFUL_MISFIT = 6.0
# A log-probability that no evidence overrules.
CERTAIN = 1e4

# Expectation propagation: see `equations.ep_floor` and `equations.ep_site`.
EP_ITERATIONS, EP_DAMPING, EP_ONSET = 4, 0.4, 10.0
EP_FLOOR, EP_RELIABLE_SNR, EP_MISFIT = 0.4, 10.0, 1.5

# Below this SNR across its window of candidates, a stream's decisions are noise.
SILENT = 0.3


@dataclass(frozen=True)
class Format:
    """Bits or symbols, summed ("app") or not ("maxlog"), hard or soft, in a real `dtype`."""

    run_time: ClassVar = ("clip",)

    bits: bool
    summed: bool
    hard: bool
    extrinsic: bool
    clip: float | None
    dtype: str

    @property
    def output_dtype(self) -> str:
        """The dtype of the result."""
        return "int32" if self.hard and not self.bits else self.dtype

    @property
    def prior_limit(self) -> float:
        """The bound on a prior.

        Soft output works with probabilities, which must stay inside the range of float32 with
        the prior included. A search compares logarithms, so it can take a prior at its word.
        """
        return CERTAIN if self.hard else 30.0

    def behind_decisions(self) -> Self:
        """The format that hard output is decided from: with "app", the a-posteriori values."""
        if not (self.hard and self.summed):
            return self
        return replace(self, hard=False, extrinsic=False, clip=None)


@dataclass(frozen=True)
class Search:
    """The options of `MBDFDetector`. Without orders, branches start at the `first` streams.

    Without `num_survivors`, one branch may keep `extra_survivors`. A branch with survivors tries
    all points of its first `num_exhaustive` streams. With `may_merge`, many streams are searched
    by a single branch with survivors: it is then `merged`, and has the common β of all branches.
    """

    run_time: ClassVar = ("list_weight",)

    num_candidates: int
    num_stages: int
    list_weight: float | None
    soft_feedback: bool | None
    num_survivors: int | None = None
    first: Literal["weakest", "strongest"] = "weakest"
    extra_survivors: int | None = None
    num_exhaustive: int = 0
    may_merge: bool = False
    merged: bool = False
    alone: bool = False  # whether there is one stream, whose linear estimate is exact

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's decision feedback, whose filters take β as it is."""
        return self.num_candidates == 1 and not self.num_survivors

    @property
    def num_weakest(self) -> int:
        """For how many positions the first branch takes the weakest stream that is left."""
        return self.num_exhaustive if self.first == "weakest" else 0

    def extra_branch(self, num_branches: Any) -> Any:
        """The branch for `extra_survivors`.

        By default the last one starts at the strongest stream, which suits survivors, and the first
        at the weakest, which is the one to try in full.
        """
        return 0 if self.num_exhaustive else num_branches - 1


@dataclass(frozen=True)
class Geometry:
    """How a constellation of `num_bits` is searched.

    "qam" and "pam" are Sionna's grids. The other two come with points: a "cloud" is searched
    point by point, and for "axes" the real and the imaginary part are chosen apart.
    """

    kind: Literal["qam", "pam", "axes", "cloud"]
    num_bits: int

    @property
    def num_factors(self) -> int:
        """Into how many independent choices a decision splits."""
        return 2 if self.kind in ("qam", "axes") else 1

    @property
    def spacing(self) -> float:
        """The distance between neighbouring points of a grid."""
        return (12 / (self.num_factors * (4 ** (self.num_bits // self.num_factors) - 1))) ** 0.5

    @property
    def num_children(self) -> int:
        """How many points a survivor tries: the two nearest on each axis."""
        return min(2 if self.kind == "pam" else 4, 2**self.num_bits)


class Plan(NamedTuple):
    """All that `MBDFDetector` computes, but for the sizes and the weights."""

    search: Search
    geometry: Geometry
    output: Format

    def num_paths(self, num_streams: Any, num_branches: Any) -> Any:
        """How many paths the list holds at most."""
        search, size = self.search, 2**self.geometry.num_bits
        count = min(search.num_candidates, size)

        def of_branch(survivors: int | None) -> int:
            widest = max(survivors, size**search.num_exhaustive) if survivors else 0
            return max(count, widest * self.geometry.num_children)

        extra = of_branch(search.num_survivors or search.extra_survivors)
        stages = (search.num_stages - 1) * num_streams * count
        return (num_branches - 1) * of_branch(search.num_survivors) + extra + stages

    def for_size(self, num_antennas: int, num_streams: int, num_branches: int) -> "Plan":
        """The plan with what follows from the sizes, as far as that stays within `MAX_PATHS`."""
        plan, search, surplus = self, self.search, max(num_streams - num_antennas, 0)

        def extended(**options: Any) -> Plan:
            larger = plan._replace(search=replace(plan.search, **options))
            return larger if larger.num_paths(num_streams, num_branches) <= MAX_PATHS else plan

        if search.soft_feedback is None:
            tall = num_streams > 1 and num_antennas >= 2 * num_streams
            plan = extended(soft_feedback=tall or num_streams > 4)
        if num_streams == 1 and search.list_weight is None:
            plan = extended(alone=True)
        num_bits = self.geometry.num_bits
        if search.may_merge and not surplus and num_streams >= max(MERGED_STREAMS, 3 * num_bits):
            # From this size on, these survivors make as few errors as K branches, in less time.
            survivors = max(32, 12 * num_bits, num_streams * (num_bits + 4) // 4)
            single: Any = {"num_survivors": survivors, "first": "strongest", "merged": True}
            return plan._replace(search=replace(plan.search, extra_survivors=None, **single))
        whole = num_branches >= num_streams and search.num_candidates > 1
        if whole and not search.num_survivors and (surplus or num_streams > MANY_STREAMS):
            plan = extended(extra_survivors=EXTRA_SURVIVORS)
        if surplus and (search.num_survivors or plan.search.extra_survivors):
            plan = extended(num_exhaustive=surplus)
        return plan
