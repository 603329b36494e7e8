"""Table II of the paper as a rule of the decision-directed loop."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import backend
from ..backend import Tensor
from ..core import rls
from ..core.pair import Pair
from ..core.watch import Outlook
from ..layers import beta as betas
from ..native import published as native
from ..native.alternation import Adaptation
from ..ordering import AllPermutationsOrdering, FixedOrdering, MMSEDifferenceOrdering
from ..plan import Geometry
from ..published import PublishedMBDFDetector, decisions
from . import alternation
from .packets import from_lanes, narrowed, to_lanes, widened
from .rules import Rule


def num_rows(detector: PublishedMBDFDetector, num_antennas: int) -> int:
    """What the rule adds to the size of a packed state."""
    taps = len(detector._variant.patterns) * detector.num_streams**2 * detector.num_branches
    return 2 * (num_antennas * (num_antennas + detector.num_streams) + taps)


class Published(Rule):
    """The filters of a `detector`, adapted. Its tensors are θ and the constellation's points."""

    def __init__(self, detector: PublishedMBDFDetector, points: Tensor, has_prior: bool) -> None:
        self.tensors = backend.follow(betas.read(detector._theta), points), points
        self._detector, self._variant, self._readout = (
            detector,
            detector._variant,
            detector._readout,
        )
        modulation, ordering = detector._modulation, detector.ordering
        # A prior on symbols does not split into one for each axis.
        on_grid = modulation.is_grid() and (self._readout.bits or not has_prior)
        self._geometry = Geometry(modulation.kind if on_grid else "cloud", modulation.num_bits)
        self._order = None
        if type(ordering) in (FixedOrdering, AllPermutationsOrdering):
            self._order = np.array(
                ordering._table(detector.num_streams, detector.num_branches), "int32"
            )
        elif type(ordering) is not MMSEDifferenceOrdering:
            self.unsupported = "the published rule runs natively with Table I or fixed orders only"
        if not all(pattern._is_diagonal for pattern in detector._variant.patterns):
            self.unsupported = "the published rule runs natively with diagonal patterns only"

    def start(self, channel: rls.Channel) -> Any:
        return alternation.start(channel, self._variant, self._detector.num_branches)

    def learn(self, known: Any, slot: rls.Sample) -> Any:
        return alternation.learn(known, slot)

    def advance(self, known: Any, outlook: Callable[[], Outlook]) -> Any:
        return self._alternate(known, outlook())[0]

    def _alternate(
        self, known: alternation.State, outlook: Outlook
    ) -> tuple[alternation.State, alternation.Receiver]:
        """Steps 5 and 6.

        The order ignores streams not yet sounded. They often tie, and rounding would rank them.
        """
        order = self._detector._orders(*(narrowed(z, self._readout.dtype) for z in outlook[:2]))
        order = to_lanes(order) if len(order.shape) == 3 else order[..., None, None]
        beta = betas.from_tensor(self.tensors[0])[..., None, None]
        return alternation.advance(known, outlook.s, beta, order, self._variant)

    def detect(
        self, known: Any, outlook: Outlook, y: Tensor, prior: Tensor | None
    ) -> tuple[Any, Tensor]:
        readout, given = self._readout, None if prior is None else to_lanes(prior)
        cloud = Pair.of(self.tensors[1])[:, None, None] if self._geometry.kind == "cloud" else None
        alphabet = self._detector._modulation.alphabet(cloud, readout.dtype)
        sounded = known._replace(channel=known.channel._replace(h=outlook.h))
        new, receiver = self._alternate(sounded, outlook)
        beliefs = readout.beliefs(alphabet, given, receiver.h.re[0])
        branches, best, gain, variance = alternation.detect(
            receiver, widened(y), *beliefs, alphabet, self._variant, readout.dtype
        )
        if readout.hard:
            output = readout.decisions(alphabet, decisions.chosen(branches.decision.code, best))
        else:
            output = self._detector._soft(alphabet, branches.z, best, gain, variance, given)
        return new._replace(channel=known.channel), from_lanes(output)

    def native(self, num_antennas: int, *arrays: np.ndarray) -> tuple[Any, Any, int]:
        (theta, points), detector, variant = arrays, self._detector, self._variant
        shape = detector.num_branches, detector.num_streams
        beta = betas.from_array(theta.ravel()).reshape(shape[0], -1)
        free = [
            np.diagonal(p._projection.real, axis1=2, axis2=3) for p in detector._variant.patterns
        ]
        filters = Adaptation(
            variant.scaled, np.array(free), np.broadcast_to(beta, shape).copy(), self._order
        )
        rule = native.Published(
            filters,
            self._geometry,
            self._readout,
            variant.selection,
            variant.linear_start,
            detector._by_magnitude,
            np.int64(variant.num_stages),
            variant.patterns[0].successive.astype("int32"),
            points[None] if self._geometry.kind == "cloud" else None,
        )
        return filters, rule, 16 * shape[1] * (shape[0] * shape[1] ** 2 + num_antennas**2)
