"""The detectors that the experiments compare, as plain descriptions."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from ... import backend
from ...adaptive.detector import AdaptiveMBDFDetector
from ...adaptive.estimation import DecisionDirectedDetector
from ..links.choices import KINDS
from ..links.detectors import class_of, link_arguments

FORGETTING_FACTOR = 0.998


class Contender(NamedTuple):
    """A detector's name, as `compare` knows it, and its options.

    `rule` is that of `AdaptiveMBDFDetector` with which it learns a channel. Without one it is
    given an RLS estimate. `feedback` is what an `IterativeReceiver` hands it.
    """

    kind: str
    options: dict[str, Any]
    rule: str | None = None
    feedback: str = "extrinsic"

    def but(self, **options: Any) -> "Contender":
        """The same with more options."""
        return self._replace(options=self.options | options)

    def layer(self, streams: int, num_bits: int, hard: bool) -> Any:
        """A detector of `(y, h, s)` with bit output."""
        build, common = class_of(self.kind), link_arguments(streams, num_bits)
        common |= {"demapping_method": "maxlog" if hard else "app", "hard_out": hard}
        known = inspect.signature(build.__init__).parameters
        common = {name: value for name, value in common.items() if name in known}
        return build(**common | dict(KINDS[self.kind].defaults) | self.options)

    def tracking(self, streams: int, num_bits: int, hard: bool) -> Any:
        """A detector of `(y, pilots)` that learns the channel by RLS."""
        sizes: tuple[Any, ...] = streams, "qam", num_bits
        common: dict[str, Any] = {"hard_out": hard, "forgetting_factor": FORGETTING_FACTOR}
        if self.rule is not None:
            common |= {"rule": self.rule, **self.options}
            return AdaptiveMBDFDetector("bit", "app", *sizes, **common)
        detector = self.layer(streams, num_bits, hard)
        return DecisionDirectedDetector(detector, "bit", *sizes, **common)

    def mode(self, wanted: str) -> str:
        """`wanted`, except that "xla" stands for the mode in which this detector is fastest."""
        if backend.TORCH:
            return "eager"
        return KINDS[self.kind].modes[0] if wanted == "xla" else wanted

    def compiled(self, function: Callable[..., Any], wanted: str) -> Callable[..., Any]:
        """`function`, which calls this detector, in `mode(wanted)`."""
        # A distinct object. TensorFlow warns of retracing if many functions share their code.
        distinct = functools.partial(lambda *inputs: function(*inputs))
        return backend.compiled(distinct, self.mode(wanted))


LINEAR = Contender("lmmse", {})
SIC = Contender("sic", {})
PDA = Contender("pda", {"num_iterations": 5})
LR_LINEAR = Contender("lr-linear", {})
LR_SIC = Contender("lr-sic", {})
QRD_M = Contender("qrd-m", {"num_survivors": 8})
SPHERE = Contender("sphere", {})
LIST_SPHERE = Contender("list-sphere", {"list_size": 8})
DEFAULT = Contender("mbdf", {}, "default")
PUBLISHED = Contender("published", {"num_branches": 4, "beta": 0.65}, "published")
# The paper's best reading, at its own β and at the β that suits hard decisions.
BEST_065 = Contender(
    "published", PUBLISHED.options | {"filter_rule": "scaled", "selection": "summed_immse"}
)
BEST = BEST_065.but(beta=1.0)
# One step beyond the paper: the branch whose whole vector is nearest.
REPAIRED = BEST.but(selection="distance")

# With a prior no stage reads the decisions of another, and later stages that cancel all other
# streams are the same in every branch. So the print keeps its first stage's filters, as its text
# says, and the form with full cancellation is named for what it is.
ITERATING = {
    "Published, L=4": PUBLISHED.but(beta=0.62, num_stages=2, stage_filters="same"),
    "Best reading, L=4": BEST,
    "Best reading, one PIC branch": BEST.but(num_branches=1, pattern="pic"),
}
