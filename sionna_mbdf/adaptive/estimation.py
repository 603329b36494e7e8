"""RLS channel estimation for any detector with Sionna's call."""

from typing import Any

import keras
import numpy as np

from ..backend import Tensor
from ..layers import engine as engines
from ..layers.base import register
from ..layers.detector import Detector, is_extrinsic
from .base import RLSLayer, TrackingDetector
from .tensor import packets as packing
from .tensor.packets import Packets


@register
class RLSChannelEstimator(RLSLayer):
    r"""Recursive least-squares estimate of a flat MIMO channel and its noise.

    From known symbols in :math:`y_i = Hx_i + n_i` it finds the :math:`H` that minimises
    :math:`\sum_i \lambda^{P-i} \|y_i - Hx_i\|^2`, and the covariance of what this estimate
    will leave unexplained in the next slot, for symbols of unit energy. The two are the `h`
    and `s` of a Sionna detector. To go on learning from a detector's decisions, use
    `DecisionDirectedDetector`.

    Parameters
    ----------
    precision : None, "single" or "double"
        Of the inputs and the estimates. The recursion always runs in double precision.
    forgetting_factor : float in (0, 1]
        λ. The estimate remembers about 1/(1 − λ) slots.
    colored_noise : bool
        Estimate a full covariance matrix, for interference, in place of one variance.
    return_state : bool
        Also return the state.
    engine : "auto", "native" or "tensor"
        As for `MBDFDetector`.

    Input
    -----
    y : [...,P,M], complex
        A slot that is all zero or not finite teaches nothing.
    pilots : [...,P,K], complex
        P ≥ K, or any P with a state. Until pilots of rank K have been seen, `s` is so large
        that a detector learns nothing.
    state : optional, [...,size], float64
        From an earlier call of this layer, or of a detector that tracks the same way. Zeros
        are a fresh start, and so is a state that the pilots contradict.
        All batch dimensions broadcast.

    Output
    ------
    h : [...,M,K], complex
    s : [...,M,M], complex
        The covariance of the noise plus the estimation error.
    state : [...,size], float64
        Only with `return_state`.

    Examples
    --------
    >>> import numpy as np
    >>> pilots = np.array([[1, 1], [1, -1], [1j, 1]])
    >>> h, s = RLSChannelEstimator()(pilots @ np.array([[1, 2], [3, 4]]).T, pilots)
    >>> np.array(h).real.round(3).tolist()
    [[1.0, 2.0], [3.0, 4.0]]
    """

    def __init__(
        self,
        precision: str | None = None,
        *,
        forgetting_factor: float = 0.998,
        colored_noise: bool = False,
        return_state: bool = False,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self._add_rls(forgetting_factor, colored_noise, return_state, engine)

    def _check(self, y: Any, pilots: Any, state: Any = None) -> None:
        self._check_packet(y, pilots, state, "P")

    def call(self, y: Tensor, pilots: Tensor, state: Tensor | None = None) -> tuple[Tensor, ...]:
        """Estimate the channel; the class docstring gives the shapes."""
        packets = Packets((y, 2), (pilots, 2), (state, 1))
        inputs = [packets.flatten(y, 2), packets.flatten(pilots, 2)]
        inputs += [] if state is None else [packets.flatten(state, 1)]
        recursion = self._recursion(y.shape[-1], pilots.shape[-1])
        outputs = recursion.estimate(engines.use_native(self.engine, y), *inputs)
        return tuple(map(packets.restore, outputs[: 2 + self.return_state]))

    def compute_output_spec(self, y: Any, pilots: Any, state: Any = None) -> tuple[Any, ...]:
        """The shapes and dtypes of the output, for functional models."""
        batch, antennas = packing.batch_of(y, pilots, None, state), y.shape[-1]
        h = keras.KerasTensor((*batch, antennas, pilots.shape[-1]), self._cdtype)
        s = keras.KerasTensor((*batch, antennas, antennas), self._cdtype)
        return (h, s, self._state_spec(batch, y, pilots)) if self.return_state else (h, s)


@register
class DecisionDirectedDetector(TrackingDetector):
    r"""Any detector in the loop of `AdaptiveMBDFDetector`, for comparisons on equal terms.

    An RLS estimate, as from `RLSChannelEstimator`, is trained on the pilots. Each data slot is
    then detected with the estimate of the slots before it, and its decisions update that.

    Parameters
    ----------
    detector : callable
        Maps `(y, h, s)`, or `(y, h, s, prior)` if this layer is given a prior, to an output in
        Sionna's format. The layer can be saved if the detector is a Keras layer.
    output, num_streams, constellation_type, num_bits_per_symbol, constellation, hard_out
        Those that `detector` was made with.
    precision : None, "single" or "double"
    extrinsic : bool, optional
        Whether the soft output of `detector` leaves out the prior, which is then added to it
        for the decisions. This package's and Sionna's detectors show it, and for others it is true.
    forgetting_factor, weigh_decisions, colored_noise, return_state, engine
        As for `AdaptiveMBDFDetector`.

    Input
    -----
    y, pilots, prior, state
        As for `AdaptiveMBDFDetector`.

    Output
    ------
    [...,T-P,...]
        The output of `detector` for each data slot; with `return_state`, also the state.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna.phy.mimo import LinearDetector
    >>> lmmse = LinearDetector("lmmse", "bit", "app", "qam", 2, hard_out=True)
    >>> tracking = DecisionDirectedDetector(lmmse, "bit", 1, "qam", 2, hard_out=True)
    >>> x = np.array([[1 + 1j], [1 - 1j], [-1 + 1j]]) / np.sqrt(2)
    >>> np.array(tracking(2j * x, x[:2])).tolist()
    [[[1.0, 0.0]]]
    """

    def __init__(
        self,
        detector: Any,
        output: str,
        num_streams: int,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        precision: str | None = None,
        *,
        extrinsic: bool | None = None,
        forgetting_factor: float = 0.998,
        weigh_decisions: bool = True,
        colored_noise: bool = False,
        return_state: bool = False,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        if "llr_clip" in kwargs:
            raise TypeError(f"llr_clip={kwargs['llr_clip']!r} must be given to the detector itself")
        modulation = constellation_type, num_bits_per_symbol, constellation
        if isinstance(detector, dict):
            detector = keras.saving.deserialize_keras_object(detector)
        kwargs.update(extrinsic=is_extrinsic(detector) if extrinsic is None else extrinsic)
        super().__init__(output, "app", num_streams, *modulation, hard_out, precision, **kwargs)
        if not callable(detector):
            raise TypeError(f"detector must be callable as detector(y, h, s), got {detector!r}")
        if isinstance(detector, Detector):
            self._check_like(detector)
        self._add_rls(forgetting_factor, colored_noise, return_state, engine)
        self._add_detector(detector, weigh_decisions)

    def _check_like(self, detector: Detector) -> None:
        """Refuse one of our own detectors whose output would be misread."""
        for name in ("output", "hard_out", "num_streams", "num_bits_per_symbol"):
            expected, other = (
                x._config.values.get(name, x.num_bits_per_symbol) for x in (self, detector)
            )
            if np.any(np.array(other) != expected):
                raise ValueError(
                    f"{name} must be that of the detector, {other!r}, got {expected!r}"
                )

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again."""
        config = super().get_config()
        del config["demapping_method"], config["llr_clip"]
        detector = self._detector
        if isinstance(detector, keras.layers.Layer):
            detector = keras.saving.serialize_keras_object(detector)
        return config | {"detector": detector}
