"""Multi-branch detection without channel knowledge."""

from typing import Any

from ..backend import Tensor
from ..core import rls, watch
from ..core.pair import Pair
from ..detector import MBDFDetector
from ..layers import checks
from ..layers.base import register
from ..published import PublishedMBDFDetector, decisions
from . import alternation
from .packets import from_lanes, narrowed, to_lanes, widened
from .states import State
from .tracking import TrackingDetector

_RULES = {"default": MBDFDetector, "published": PublishedMBDFDetector}
# The published rule alternates once per slot, and sees one slot at a time.
_NOT_ADAPTIVE = ("filter_iterations", "statistics")


@register
class AdaptiveMBDFDetector(TrackingDetector):
    r"""Multi-branch decision-feedback detector that learns the channel and the noise itself.

    The model is :math:`y_i = H_i x_i + n_i` over the T slots of a packet, with M antennas and K
    streams. The first P slots hold pilots, on which recursive least squares (RLS) is trained.
    Each later slot is detected with what the slots before it have taught, and its decisions
    then update the statistics, at a cost of O(M²). Soft output allows for the error of the
    estimate, and is differentiable through the whole recursion.

    Slots run one after the other and packets side by side: use many packets, and XLA.

    Parameters
    ----------
    output, demapping_method, num_streams, constellation_type, num_bits_per_symbol,
    constellation, hard_out, precision, llr_clip, extrinsic
        As for `MBDFDetector`. The recursion always runs in double precision.
    forgetting_factor : float in (0, 1]
        λ. The statistics remember about 1/(1 − λ) slots; lower it for faster fading.
    rule : "default" or "published"
        "default" runs `MBDFDetector` on an RLS estimate of the channel. "published" is Table II
        of the paper: RLS on the received covariance, and one alternation per slot between the
        feedforward and feedback filters of `PublishedMBDFDetector`.
    weigh_decisions : bool, optional
        With soft output, weight each slot by the probability that all its decisions are right,
        and allow for the noise that wrong decisions hide. It keeps the LLRs honest at low SNR,
        and is on for the default rule only.
    colored_noise : bool
        Track a full noise covariance, for interference, in place of one variance.
    return_state : bool
        Also return the state, with which a later call goes on where this one stopped.
    **options
        `num_branches`, `num_stages`, `beta`, `ordering` and the other options of the rule's
        detector, with its defaults, except `filter_iterations` and `statistics`.

    Input
    -----
    y : [...,T,M], complex
        A slot that is all zero or not finite teaches nothing.
    pilots : [...,P,num_streams], complex
        Sent in the first P < T slots. Without a state they must have rank `num_streams`; with
        one, P may be zero.
    prior : optional, [...,T-P,num_streams,num_bits_per_symbol] or [...,T-P,num_streams,num_points]
        LLRs for bit output, logits for symbol output. The decisions that are learnt use it too.
    state : optional, [...,size], float64
        From an earlier call. All batch dimensions broadcast.

    Output
    ------
    [...,T-P,num_streams,num_bits_per_symbol], float
        LLRs log P(1)/P(0) or hard bits, for `output="bit"`.
    [...,T-P,num_streams,num_points], float, or [...,T-P,num_streams], int32
        Log-probabilities or indices of the symbols, for `output="symbol"`.
    state : [...,size], float64
        Only with `return_state`, as the second of a pair.

    Examples
    --------
    >>> import numpy as np
    >>> adaptive = AdaptiveMBDFDetector("bit", "app", 2, "qam", 2, hard_out=True)
    >>> pilots = np.array([[1, 1], [1, -1], [1j, 1]])
    >>> x = np.concatenate([pilots, np.array([[-1 + 1j, 1 + 1j]]) / np.sqrt(2)])
    >>> y = x @ np.array([[1, 0.5j], [-0.3, 2]]).T
    >>> np.array(adaptive(y, pilots)).tolist()
    [[[1.0, 0.0], [0.0, 0.0]]]
    """

    def __init__(
        self,
        output: str,
        demapping_method: str,
        num_streams: int,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        precision: str | None = None,
        *,
        forgetting_factor: float = 0.998,
        rule: str = "default",
        weigh_decisions: bool | None = None,
        colored_noise: bool = False,
        return_state: bool = False,
        engine: str = "auto",
        llr_clip: float | None = 30.0,
        extrinsic: bool = True,
        **options: Any,
    ) -> None:
        modulation = constellation_type, num_bits_per_symbol, constellation
        shared = output, demapping_method, num_streams, *modulation, hard_out, precision
        own = {name: options.pop(name) for name in ("name", "trainable") if name in options}
        super().__init__(*shared, llr_clip=llr_clip, extrinsic=extrinsic, **own)
        self.rule = checks.option("rule", rule, _RULES)
        self._config.add(rule=rule)
        self._add_rls(forgetting_factor, colored_noise, return_state, engine)
        for name in options.keys() & _NOT_ADAPTIVE:
            raise TypeError(
                f"{name}={options[name]!r} does not apply to AdaptiveMBDFDetector; leave it out"
            )
        options.update(llr_clip=llr_clip, extrinsic=extrinsic, trainable=self.trainable)
        weigh_decisions = rule == "default" if weigh_decisions is None else weigh_decisions
        self._add_detector(_RULES[rule](*shared, **options), weigh_decisions)
        self.num_branches = self._detector.num_branches

    @property
    def beta(self) -> Tensor:
        """The current feedback weights in [0, 1], one per branch. Assign to set them."""
        return self._detector.beta

    @beta.setter
    def beta(self, value: Any) -> None:
        self._detector.beta = value

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with the current β."""
        options = {k: v for k, v in self._detector.get_config().items() if k not in _NOT_ADAPTIVE}
        return options | super().get_config()

    def _start(self, num_antennas: int, num_streams: int, like: Tensor) -> Any:
        channel = super()._start(num_antennas, num_streams, like)
        if self.rule == "default":
            return channel
        return alternation.start(channel, self._detector._variant, self.num_branches)

    def _learn(self, known: Any, slot: rls.Sample) -> Any:
        return (rls.update if self.rule == "default" else alternation.learn)(known, slot)

    def _state_size(self, num_antennas: int, num_streams: int) -> int:
        size = super()._state_size(num_antennas, num_streams)
        if self.rule == "default":
            return size
        variant = self._detector._variant
        sets = 1 + (variant.num_stages > 1 and variant.later is not None)
        taps = sets * num_streams**2 * self.num_branches
        return size + 2 * (num_antennas * (num_antennas + num_streams) + taps)

    def _advance(self, state: State, energy: Tensor) -> Any:
        if self.rule == "default":
            return state.known
        outlook = watch.outlook(state.channel, state.watch, self.forgetting_factor, energy)
        return self._alternate(state.known, outlook, energy)[0]

    def _alternate(
        self, known: alternation.State, outlook: watch.Outlook, energy: Tensor
    ) -> tuple[alternation.State, alternation.Receiver]:
        """Steps 5 and 6 of Table II.

        The order ignores streams not yet sounded. They often tie, and rounding would rank them.
        """
        s = outlook.s
        channel = narrowed(outlook.h, self._rdtype), narrowed(s, self._rdtype)
        order = self._detector._order_operand(*channel).tensor
        order = to_lanes(order) if len(order.shape) == 3 else order[..., None, None]
        beta = self._detector._beta_operand(energy).tensor[..., None, None]
        return alternation.advance(known, s, beta, order, self._detector._variant)

    def _detect(
        self, known: Any, outlook: watch.Outlook, energy: Tensor, y: Tensor, *prior: Tensor
    ) -> tuple[Any, Tensor]:
        if self.rule == "default":
            return super()._detect(known, outlook, energy, y, *prior)
        readout, received = self._readout, widened(y)
        given = to_lanes(prior[0]) if prior else None
        points = None
        if not self._modulation.is_grid() or (prior and not readout.bits):
            points = Pair.of(self._modulation.points(y))[:, None, None]
        alphabet = self._modulation.alphabet(points, self._rdtype)
        known, receiver = self._alternate(known, outlook, energy)
        beliefs = readout.beliefs(alphabet, given, receiver.h.re[0])
        branches, best, gain, variance = alternation.detect(
            receiver, received, *beliefs, alphabet, self._detector._variant, self._rdtype
        )
        if readout.hard:
            output = readout.decisions(alphabet, decisions.chosen(branches.decision.code, best))
        else:
            output = self._detector._soft(alphabet, branches.z, best, gain, variance, given)
        return known, from_lanes(output)
