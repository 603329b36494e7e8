"""What the two engines share: the options that shape a computation, and its constants."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

# The least noise variance over the received power, so that s = 0 is valid.
NOISE_FLOOR = 1e-13
# Below this β the scores of all paths are equal up to rounding, and the linear decision is used.
MIN_BETA = 1e-3
# The variance of a stream whose prior is certain, relative to the constellation's energy.
MIN_VARIANCE = 1e-4
# Added to a probability before its logarithm is taken.
MIN_MASS = {"float32": 1e-30, "float64": 1e-300}
# The magnitude of an LLR or a log-probability that stands for certainty.
CERTAIN = 1e4
# A prior's variance is inflated where y − Hm has more than this multiple of its expected energy.
MAX_PRIOR_MISFIT = 6.0
# A stream is *silent* if ‖h‖² times the squared width of its window of candidates is below this.
# Noise then decides which candidates are tried, so the list says nothing about the stream.
MIN_WINDOW_SNR = 0.3

# The search

# The largest number of paths in the list.
MAX_PATHS = 4096
# With more streams than this, candidates for the first stream alone fall behind ML detection.
MANY_STREAMS = 8
# The number of survivors that one of the branches then keeps.
EXTRA_SURVIVORS = 32
# The fewest streams for which one branch with survivors can do the work of K branches.
MERGED_STREAMS = 12
# The number of survivors for a custom constellation. They put the best path's near neighbours on
# the list. Without those, two trained points could merge without raising the loss.
CUSTOM_SURVIVORS = 16

# Expectation propagation: see `equations.ep_floor` and `equations.ep_site`

EP_ITERATIONS = 4
# The share of the way that a site moves towards its target in one iteration.
EP_DAMPING = 0.4
# An update gets its full step once the site's precision is 1/EP_ONSET of the posterior's.
EP_ONSET = 10.0
# The floor on the posterior variance, relative to the squared distance between neighbouring points.
EP_FLOOR = 0.4
# The SNR between neighbouring points at which that floor has fallen to one half.
EP_RELIABLE_SNR = 10.0
# A mean `equations.ep_misfit` above this shows a wrong model, and raises the floor.
EP_MISFIT = 1.5


@dataclass(frozen=True)
class Format:
    """The format of a detector's output. `dtype` is real, and `clip` bounds the LLRs."""

    run_time: ClassVar = ("clip",)

    bits: bool  # or else symbols
    summed: bool  # "app" sums probabilities, and "maxlog" takes the largest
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
        the prior included. A search compares logarithms, so it needs no tight bound.
        """
        return CERTAIN if self.hard else 30.0

    def before_decision(self) -> Self:
        """The format that hard output is decided from: with "app", the a-posteriori values."""
        if not (self.hard and self.summed):
            return self
        return replace(self, hard=False, extrinsic=False, clip=None)


@dataclass(frozen=True)
class Search:
    """The options of `MBDFDetector` that shape its search."""

    run_time: ClassVar = ("list_weight",)

    num_candidates: int
    num_stages: int
    list_weight: float | None  # a fixed weight of the list in the blend; `None` asks the network
    soft_feedback: bool | None  # whether EP runs; `None` leaves that to `Plan.for_size`
    num_survivors: int | None = None  # of every branch
    first: Literal["weakest", "strongest"] = "weakest"  # where branches start, if not given orders
    extra_survivors: int | None = None  # of one branch, if there are no `num_survivors`
    num_exhaustive: int = 0  # for how many streams a branch with survivors tries all points
    may_merge: bool = False  # whether many streams may be searched by one branch with survivors
    merged: bool = False  # whether they are; that branch has the common β of all branches
    single_stream: bool = False  # whether there is one stream, whose linear estimate is exact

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

        The last branch starts at the strongest stream, which suits survivors. An exhaustive search
        belongs on the weakest streams, where the first branch starts.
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
        """Fill in the options that depend on the sizes, as far as `MAX_PATHS` allows."""
        plan, search, surplus = self, self.search, max(num_streams - num_antennas, 0)

        def with_options(**options: Any) -> Plan:
            larger = plan._replace(search=replace(plan.search, **options))
            return larger if larger.num_paths(num_streams, num_branches) <= MAX_PATHS else plan

        if search.soft_feedback is None:
            tall = num_streams > 1 and num_antennas >= 2 * num_streams
            plan = with_options(soft_feedback=tall or num_streams > 4)
        if num_streams == 1 and search.list_weight is None:
            plan = with_options(single_stream=True)
        num_bits = self.geometry.num_bits
        if search.may_merge and not surplus and num_streams >= max(MERGED_STREAMS, 3 * num_bits):
            # From this size on, these survivors make as few errors as K branches, in less time.
            survivors = max(32, 12 * num_bits, num_streams * (num_bits + 4) // 4)
            single: Any = {"num_survivors": survivors, "first": "strongest", "merged": True}
            return plan._replace(search=replace(plan.search, extra_survivors=None, **single))
        whole = num_branches >= num_streams and search.num_candidates > 1
        if whole and not search.num_survivors and (surplus or num_streams > MANY_STREAMS):
            plan = with_options(extra_survivors=EXTRA_SURVIVORS)
        if surplus and (search.num_survivors or plan.search.extra_survivors):
            plan = with_options(num_exhaustive=surplus)
        return plan
