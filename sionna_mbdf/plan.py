"""What the two engines share: the options that shape a computation, and its constants."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

# Noise below this share of the received power is raised to it, so that s = 0 is valid.
NOISE_FLOOR = 1e-13
# Below this β the scores of all paths tie to rounding, and the linear decision is used.
LEAST_BETA = 1e-3
# The variance of a stream whose prior is certain, relative to the constellation's energy.
LEAST_VARIANCE = 1e-4
LEAST_MASS = {"float32": 1e-30, "float64": 1e-300}
# A log-probability that no evidence overrules.
CERTAIN = 1e4

# The guide. Its variances stay above a share of the squared distance between neighbouring
# points, or a wrong guess would be final.
GUIDE_SWEEPS = 4
GUIDE_DAMPING = 0.4
GUIDE_FLOOR = 0.2
GUIDE_ONSET = 10.0

# The blend. The list and the linear estimate weigh alike if the list's paths are this probable.
UNLISTED = 0.005
# Above this SNR in its window, a stream heeds the list however improbable its paths seem. That
# happens where the model is wrong, and the linear estimate is then no better. The odds for the
# list rise past one, or noise that is understated would leave the decisions to that estimate.
SHARP, SHARP_ODDS = 250.0, 1.4
SHRINKAGE = 0.14
# The log of a path's probability is only an estimate, and may be far above zero.
MOST_PROBABLE = 30.0
# Below this SNR in its window, a stream's decisions are noise.
SILENT = 0.3


@dataclass(frozen=True)
class Format:
    """Bits or symbols, summed ("app") or not ("maxlog"), hard or soft, in a real `dtype`."""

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

    `last_survivors` is for the last branch alone, if the others have none.
    """

    num_candidates: int
    num_stages: int
    list_weight: float | None
    soft_feedback: bool | None
    num_survivors: int | None = None
    first: Literal["weakest", "strongest"] = "weakest"
    last_survivors: int | None = None

    def for_size(self, num_antennas: int, num_streams: int) -> "Search":
        """The options with `soft_feedback` settled: by default, on wherever it pays."""
        if self.soft_feedback is not None:
            return self
        tall = num_streams > 1 and num_antennas >= 2 * num_streams
        return replace(self, soft_feedback=tall or num_streams > 4)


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
        count = min(self.search.num_candidates, 2**self.geometry.num_bits)
        each = max(count, (self.search.num_survivors or 0) * self.geometry.num_children)
        last = max(each, (self.search.last_survivors or 0) * self.geometry.num_children)
        return (num_branches - 1) * each + last + (self.search.num_stages - 1) * num_streams * count
