"""Multi-branch detection without channel knowledge."""

from typing import Any

from ..backend import Tensor
from ..detector import MBDFDetector
from ..layers import checks
from ..layers.base import register
from ..published import PublishedMBDFDetector
from .base import TrackingDetector
from .rules import Rule, TableTwoRule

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

    Soft output says nothing about a stream that the pilots have not sounded. Once decisions fit
    no better than chance, as after a jump of the channel, it stays near zero until they fit
    again or new pilots arrive. Slots run one after the other and packets side by side.

    Parameters
    ----------
    output, demapping_method, num_streams, constellation_type, num_bits_per_symbol,
    constellation, hard_out, precision, llr_clip, extrinsic, engine
        As for `MBDFDetector`, but with one modulation for all streams. The recursion always
        runs in double precision.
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
        `num_branches`, `beta`, `ordering`, `llr_scale` and the other options of the rule's
        detector, with its defaults, except `filter_iterations` and `statistics`.

    Input
    -----
    y : [...,T,M], complex
        A slot that is all zero or not finite teaches nothing.
    pilots : [...,P,num_streams], complex
        Sent in the first P < T slots. P ≥ `num_streams`, or any P with a state.
    prior : optional, [...,T-P,num_streams,num_bits_per_symbol] or [...,T-P,num_streams,num_points]
        LLRs for bit output, logits for symbol output. The decisions that are learnt use it too.
    state : optional, [...,size], float64
        From an earlier call. Zeros are a fresh start, and so is a state that the pilots
        contradict. All batch dimensions broadcast.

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
        layer_options = {
            name: options.pop(name) for name in ("name", "trainable") if name in options
        }
        super().__init__(*shared, llr_clip=llr_clip, extrinsic=extrinsic, **layer_options)
        self.rule = checks.option("rule", rule, _RULES)
        self._config.add(rule=rule)
        self._add_rls(forgetting_factor, colored_noise, return_state, engine)
        for name in options.keys() & _NOT_ADAPTIVE:
            raise TypeError(
                f"{name}={options[name]!r} does not apply to AdaptiveMBDFDetector; leave it out"
            )
        options.update(llr_clip=llr_clip, extrinsic=extrinsic, trainable=self.trainable)
        options.update(engine=engine)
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

    @property
    def llr_scale(self) -> Tensor:
        """The detector's current factor on its extrinsic output. Assign to set it."""
        return self._detector.llr_scale

    @llr_scale.setter
    def llr_scale(self, value: Any) -> None:
        self._detector.llr_scale = value

    @property
    def noise_scale(self) -> Tensor:
        """The default rule's current factor on the noise that it has learnt. Assign to set it."""
        return self._detector.noise_scale if self.rule == "default" else 1.0

    @noise_scale.setter
    def noise_scale(self, value: Any) -> None:
        if self.rule != "default":
            raise AttributeError(f"noise_scale={value!r} needs rule='default', got {self.rule!r}")
        self._detector.noise_scale = value

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with the current β."""
        options = {k: v for k, v in self._detector.get_config().items() if k not in _NOT_ADAPTIVE}
        return options | super().get_config()

    @property
    def _adapted_filters(self) -> tuple[int, int] | None:
        return self._detector._variant.span.shape[:2] if self.rule == "published" else None

    def _rule(self, inputs: dict[str, Tensor]) -> Rule:
        if self.rule == "default":
            return super()._rule(inputs)
        prepared = self._detector._prepared("prior" in inputs, inputs["y"])
        return TableTwoRule(prepared, self._rdtype, self._detector._orders)
