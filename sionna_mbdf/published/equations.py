"""What both engines share: the options, and the formulas that work entry by entry.

(12) says that w = W·c, where W is the linear MMSE filter and c = δ + f, so that wᴴr = cᴴx for the
linear estimate x. The engines work with this *combiner* c, which has K taps in place of M.
"""

from typing import Any, NamedTuple

from ..engines.elementwise import Number, cast, maximum
from ..mbdf.equations import WIDE, Cavity

RULES = ("lagrange", "scaled")
SELECTIONS = ("approximate_immse", "exact_immse", "summed_immse", "distance")

# Beyond this many filter iterations, repeated squaring gives the same filters for less.
MAX_PLAIN_ITERATIONS = 12
# Lower bound on the gain V in (32), which is zero for a stream without signal.
_MIN_GAIN = 1e-12
# Lower bound on the variance of ξ in (32), which is zero without noise.
_MIN_VARIANCE = 1e-16


class Variant(NamedTuple):
    """The options of `PublishedMBDFDetector` that shape the computation."""

    projection: Any  # this and the next two come from `shapes.stack_projections`
    span: Any
    successive: Any
    rule: str | None  # the ordering's rule; "table" for fixed orders, `None` if they are an input
    table: Any  # those fixed orders, or the permutations that the rule "exhaustive" chooses from
    iterations: int | None  # of the filter design; `None` gives the exact filters
    scaled: bool  # whether `filter_rule` is "scaled"
    selection: str
    num_stages: int
    linear_start: bool  # whether `initial_decisions` is "linear"
    by_magnitude: bool  # whether `llr_choice` is "magnitude"

    @property
    def whole_vectors(self) -> bool:
        """Whether one branch is selected for all streams."""
        return self.selection in ("summed_immse", "distance")


class LinearFilter(NamedTuple):
    """The linear MMSE filter W, given by its `estimate` Wᴴr [K] and its `error` I − HᴴW [K,K].

    Table II has only an estimate of W. It also gives the `noise` WᴴSW [K,K], and the feedback
    filters of the `previous` slot [sets,tap,j,l], from which it alternates once.
    """

    estimate: Any
    error: Any
    noise: Any = None
    previous: Any = None


def reliability(variance: Number, energy: Number) -> Number:
    """ρ = 1 − v/σₛ². Soft symbols have Q = σₛ²·H·diag(ρ) in (7), so that c = δ + ρ·f."""
    return maximum(1.0 - variance / energy, 0.0)


def interference(leak: Number, tap: Number, variance: Number, soft: bool) -> Number:
    """The power that another stream leaves in z, if wᴴh is `leak` and f has this `tap` for it.

    A hard decision is taken to be right. A `soft` symbol cancels only the stream's mean.
    """
    return (leak if soft else leak - tap).abs2() * variance


def remove_bias(z: Number, gain: Number, variance: Number, dtype: str) -> Cavity:
    """(32): the likelihood of s in z = V·s + ξ. The slicer (5) needs no `variance`."""
    gain = maximum(gain, _MIN_GAIN)
    centre = cast(z * (1.0 / gain), dtype)
    if variance is None:
        return Cavity(centre, 1.0)
    return Cavity(centre, cast(gain * gain / maximum(variance, _MIN_VARIANCE), dtype))


def immse(point: Number, forward: Number, fed_back: Number, selection: str) -> Number:
    """|ŝ − z|² for z = `forward` − `fed_back`, (60), or its approximation (4), (61)."""
    point = cast(point, WIDE)
    if selection == "approximate_immse":
        return point.abs2() - forward.abs2() + fed_back.abs2()
    return (point - (forward - fed_back)).abs2()


def distance(point: Number, image: Number, matched: Number) -> Number:
    """A stream's term of ‖r − Hŝ‖² − ‖r‖², from its entries of ŝ, HᴴHŝ and Hᴴr."""
    return ((image - matched * 2.0) * point.conj()).re
