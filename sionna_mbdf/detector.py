"""The multi-branch MMSE decision-feedback detector."""

from collections.abc import Sequence
from typing import Any

from keras import ops

from . import backend
from .backend import Tensor
from .core import detection, linear
from .core.alphabet import Alphabet
from .core.batching import Operand
from .core.pair import Pair
from .layers import checks
from .layers.base import register
from .layers.branching import BranchingDetector
from .ordering import WeakestFirstOrdering, _resolve

MAX_PATHS = 4096


@register
class MBDFDetector(BranchingDetector):
    r"""Multi-branch MMSE decision-feedback MIMO detector with near-ML soft output.

    The model is :math:`y = Hx + n` with M antennas, K streams and noise covariance
    :math:`S`. All branches start from one linear MMSE estimate. Each tries several points for
    its first stream and decides the others by feedback, in its own order. The paths of all
    branches are pooled, and blended with the linear estimate where they may have missed
    something. The layer is differentiable, and fastest under XLA.

    Parameters
    ----------
    output : "bit" or "symbol"
    demapping_method : "app" or "maxlog"
    num_streams : int, at most 64
    constellation_type, num_bits_per_symbol, constellation
        As for Sionna's detectors; at most 12 bits per symbol.
    hard_out : bool
        Return the decisions of the best path in place of soft values.
    precision : None, "single" or "double"
        `None` takes Sionna's global setting.
    num_branches : int, optional
        By default one per stream, or as many as `ordering` gives.
    num_candidates : int
        Points tried for the first stream of a branch; 1 is plain decision feedback. For QAM,
        square numbers are the fast ones.
    num_stages : int
        Each further stage decides every stream again with the others cancelled.
    beta : float or one float per branch, in [0, 1]
        Initial feedback weight: 0 is linear MMSE and 1 is full feedback. Trainable.
    ordering : optional
        A layer or a name from `sionna_mbdf.ordering`, a list of permutations, or any Keras
        layer that maps `(h, s)` to permutations [...,L,K].
    list_weight : float in [0, 1], optional
        Share of the paths in the soft output; the rest is the linear detector's. By default
        it is chosen per stream and vector.
    soft_feedback : bool, optional
        Replace the linear detector in the blend by a branch that feeds back posterior means.
        It helps where streams are weak. By default it is on where it adds little to the time:
        for more than 8 streams, and with at least twice as many antennas as streams.
    llr_clip : float or None
        Bound on the magnitude of the extrinsic LLRs. With `None` they saturate near 69 in
        single and 690 in double precision.
    extrinsic : bool
        With a prior, return extrinsic values (as `MMSEPICDetector`) or, if false,
        a-posteriori ones (as `MaximumLikelihoodDetector`).
    train_noise_scale : bool
        Add a trainable factor on `s`, for links that misjudge their noise.

    Input
    -----
    y : [...,M], complex
    h : [...,M,num_streams], complex
    s : [...,M,M], complex
    prior : optional, [...,num_streams,num_bits_per_symbol] or [...,num_streams,num_points]
        LLRs for bit output, logits for symbol output. All batch dimensions broadcast.

    Output
    ------
    [...,num_streams,num_bits_per_symbol], float
        LLRs log P(1)/P(0) or hard bits, for `output="bit"`.
    [...,num_streams,num_points], float, or [...,num_streams], int32
        Log-probabilities or indices of the symbols, for `output="symbol"`.

    Examples
    --------
    >>> import numpy as np
    >>> detector = MBDFDetector("bit", "app", 2, "qam", 2, hard_out=True)
    >>> y = np.array([-1 + 1j, 1 + 1j]) / np.sqrt(2)
    >>> np.array(detector(y, np.eye(2), 0.1 * np.eye(2))).tolist()
    [[1.0, 0.0], [0.0, 0.0]]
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
        num_branches: int | None = None,
        num_candidates: int = 9,
        num_stages: int = 1,
        beta: float | Sequence[float] = 1.0,
        ordering: Any = None,
        list_weight: float | None = None,
        soft_feedback: bool | None = None,
        llr_clip: float | None = 30.0,
        extrinsic: bool = True,
        train_noise_scale: bool = False,
        **kwargs: Any,
    ) -> None:
        modulation = constellation_type, num_bits_per_symbol, constellation
        kwargs.update(llr_clip=llr_clip, extrinsic=extrinsic)
        super().__init__(
            output, demapping_method, num_streams, *modulation, hard_out, precision, **kwargs
        )
        ordering = "weakest_first" if ordering is None else ordering
        branches = _resolve(ordering, num_branches, self.num_streams, self.precision)
        self._add_branches(*branches, num_stages, beta, per_stream=False)
        self.num_candidates = checks.count("num_candidates", num_candidates)
        if list_weight is not None:
            list_weight = checks.number("list_weight", list_weight, 0, 1)
        if soft_feedback is not None:
            soft_feedback = checks.flag("soft_feedback", soft_feedback)
        self._search = detection.Search(
            self.num_candidates, self.num_stages, list_weight, soft_feedback
        )
        if self._num_paths > MAX_PATHS:
            raise ValueError(
                f"num_branches={self.num_branches}, num_candidates={num_candidates} and "
                f"num_stages={num_stages} give {self._num_paths} paths; at most {MAX_PATHS} "
                "are allowed"
            )
        self._log_noise_scale = None
        if checks.flag("train_noise_scale", train_noise_scale):
            with backend.scope():
                self._log_noise_scale = self.add_weight(
                    name="log_noise_scale", shape=(), initializer="zeros"
                )
        self._config.add(
            num_candidates=self.num_candidates,
            list_weight=list_weight,
            soft_feedback=soft_feedback,
            train_noise_scale=bool(train_noise_scale),
        )

    @property
    def noise_scale(self) -> Tensor:
        """The current factor on `s`: one, unless `train_noise_scale` is set."""
        weight = 0.0 if self._log_noise_scale is None else self._log_noise_scale
        with backend.scope():
            return ops.exp(backend.convert(weight, self._rdtype))

    @property
    def _num_paths(self) -> int:
        starts = self.num_branches + (self.num_stages - 1) * self.num_streams
        return starts * min(self.num_candidates, 2**self.num_bits_per_symbol)

    def _on_grid(self) -> bool:
        return self._modulation.is_grid(self.num_candidates)

    def _key(self) -> tuple[object, ...] | None:
        modulation = self._modulation.kind, self.num_bits_per_symbol
        return type(self), modulation, self._search, self._readout

    def _work(self) -> int:
        per_stream = 2 * self._num_paths + 4 * self.num_streams * self.num_branches
        return self.num_streams * per_stream + self._num_paths**2 // 16

    def _operands(self, h: Tensor, s: Tensor) -> dict[str, Operand]:
        operands = {"beta": self._beta_operand(h)}
        # The default rule falls out of the factorisation, so it costs no pass of its own.
        if type(self.ordering) is not WeakestFirstOrdering:
            operands["order"] = self._order_operand(h, s)
        if self._log_noise_scale is not None:
            scale = backend.convert(self.noise_scale, linear.WIDE)
            operands["noise_scale"] = Operand(backend.follow(scale, h), 0)
        return operands

    def _detect(
        self,
        alphabet: Alphabet,
        y: Pair,
        h: Pair,
        s: Pair,
        prior: Tensor | None,
        beta: Tensor,
        order: Tensor | None = None,
        noise_scale: Tensor = 1.0,
    ) -> Tensor:
        known = linear.statistics(linear.whiten(y, h, s, noise_scale))
        search = self._search.for_size(len(h), self.num_streams)
        return detection.detect(known, prior, beta, order, alphabet, search, self._readout)
