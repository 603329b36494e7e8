"""The multi-branch MMSE decision-feedback detector."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from keras import ops

from . import backend
from .backend import Tensor
from .layers import beta as betas
from .layers import checks
from .layers import engine as engines
from .layers.base import register
from .layers.branching import BranchingDetector
from .layers.prepared import Prepared
from .ordering import StrongestFirstOrdering, VBLASTOrdering, WeakestFirstOrdering, _resolve
from .plan import Geometry, Plan, Search

# These rules fall out of the factorisation, so they cost no pass of their own.
_FIRST: dict[type, Literal["weakest", "strongest"]] = {
    WeakestFirstOrdering: "weakest",
    StrongestFirstOrdering: "strongest",
    VBLASTOrdering: "strongest",
}

MAX_PATHS = 4096
# With more streams than this, candidates at the start of a branch no longer keep up with ML. The
# last of the K branches starts at the strongest stream, which suits survivors, so it keeps some.
_MANY, _LAST_SURVIVORS = 8, 32


@register
class MBDFDetector(BranchingDetector):
    r"""Multi-branch MMSE decision-feedback MIMO detector with near-ML soft output.

    The model is :math:`y = Hx + n` with M antennas, K streams and noise covariance
    :math:`S`. All branches start from one linear MMSE estimate. Each tries several points for
    its first stream and decides the others by feedback, in its own order. The paths of all
    branches are pooled, and blended with the linear estimate where they may have missed
    something. The layer is differentiable, and on a CPU it is as fast eagerly as compiled.

    Parameters
    ----------
    output : "bit" or "symbol"
    demapping_method : "app" or "maxlog"
    num_streams : int, at most 64
    constellation_type, num_bits_per_symbol, constellation
        As for Sionna's detectors; at most 12 bits per symbol. Each may be a list with one entry
        per stream. Bits and symbols then have the places of the largest modulation, and those
        that a stream lacks hold zeros for bits and -1e30 for logits.
    hard_out : bool
        Return decisions: those of the a-posteriori soft output for "app", and the best path
        for "maxlog".
    precision : None, "single" or "double"
        `None` takes Sionna's global setting.
    num_branches : int, optional
        By default one per stream, or as many as `ordering` gives; with survivors, one.
    num_survivors : int, optional
        Let every path of a branch try its nearest points for each stream, and keep this many of
        the best: the M-algorithm. From about 12 streams on, 32 is nearly as good as the default,
        and several times faster.
    num_candidates : int, optional
        Points tried for the first stream of a branch; 1 is plain decision feedback. For QAM,
        square numbers are the fast ones. By default 9, or 25 if the modulations differ and one
        has 64 points or more: at an SNR that suits the others, its posterior is wide.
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
        Steer the branches by a few sweeps of expectation propagation, whose result also takes
        the linear detector's place in the blend. By default it is on for more than 4 streams,
        and with at least twice as many antennas as streams.
    llr_clip : float or None
        Bound on the magnitude of the extrinsic LLRs. With `None` they saturate near 69 in
        single and 690 in double precision.
    extrinsic : bool
        With a prior, return extrinsic values (as `MMSEPICDetector`) or, if false,
        a-posteriori ones (as `MaximumLikelihoodDetector`).
    train_noise_scale : bool
        Make `noise_scale` trainable.
    noise_scale : float
        A factor on `s`, for links that misjudge their noise.
    engine : "auto", "native" or "tensor"
        "native" runs a kernel on the CPU, and "tensor" runs tensor operations on any device.
        "auto" is native wherever that can serve. Gradients come from tensor operations.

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

    _mixes_modulations = True

    def __init__(
        self,
        output: str,
        demapping_method: str,
        num_streams: int,
        constellation_type: str | Sequence[str] | None = None,
        num_bits_per_symbol: int | Sequence[int] | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        precision: str | None = None,
        *,
        num_branches: int | None = None,
        num_candidates: int | None = None,
        num_stages: int = 1,
        beta: float | Sequence[float] = 1.0,
        ordering: Any = None,
        list_weight: float | None = None,
        soft_feedback: bool | None = None,
        llr_clip: float | None = 30.0,
        extrinsic: bool = True,
        train_noise_scale: bool = False,
        noise_scale: float = 1.0,
        num_survivors: int | None = None,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        modulation = constellation_type, num_bits_per_symbol, constellation
        kwargs.update(llr_clip=llr_clip, extrinsic=extrinsic)
        super().__init__(
            output, demapping_method, num_streams, *modulation, hard_out, precision, **kwargs
        )
        self.engine = engines.checked(engine)
        if num_survivors is not None:
            num_survivors = checks.count("num_survivors", num_survivors, MAX_PATHS // 4)
        if ordering is None:
            ordering = "weakest_first" if num_survivors is None else "strongest_first"
        branches = _resolve(ordering, num_branches, self.num_streams, self.precision, engine)
        self._add_branches(*branches, num_stages, beta, per_stream=False)
        if num_candidates is None:
            mixed = isinstance(bits := self.num_bits_per_symbol, tuple) and min(bits) < max(bits)
            num_candidates = 25 if mixed and self._modulation.num_bits >= 6 else 9
        self.num_candidates = checks.count("num_candidates", num_candidates)
        self.num_survivors = num_survivors
        if list_weight is not None:
            list_weight = checks.number("list_weight", list_weight, 0, 1)
        if soft_feedback is not None:
            soft_feedback = checks.flag("soft_feedback", soft_feedback)
        first = _FIRST.get(type(self.ordering), "weakest")
        self._search = Search(
            self.num_candidates, self.num_stages, list_weight, soft_feedback, num_survivors, first
        )
        self._check_paths()
        plain = type(self.ordering) is WeakestFirstOrdering and num_survivors is None
        if plain and self.num_branches == self.num_streams > _MANY and self.num_candidates > 1:
            self._search = replace(self._search, last_survivors=_LAST_SURVIVORS)
        self._log_noise_scale = None
        if checks.flag("train_noise_scale", train_noise_scale):
            with backend.scope():
                self._log_noise_scale = self.add_weight(
                    name="log_noise_scale", shape=(), initializer="zeros"
                )
        self._fixed_noise_scale = 1.0
        self.noise_scale = noise_scale
        self._config.add(
            num_candidates=self.num_candidates,
            list_weight=list_weight,
            soft_feedback=soft_feedback,
            train_noise_scale=bool(train_noise_scale),
            num_survivors=num_survivors,
            engine=engine,
        )

    def _check_paths(self) -> None:
        plan = Plan(self._search, Geometry("cloud", self._modulation.num_bits), self._readout)
        paths = plan.num_paths(self.num_streams, self.num_branches)
        if paths > MAX_PATHS:
            survivors = f"num_survivors={self.num_survivors}, " if self.num_survivors else ""
            raise ValueError(
                f"num_branches={self.num_branches}, {survivors}"
                f"num_candidates={self.num_candidates} and num_stages={self.num_stages} give "
                f"{paths} paths; at most {MAX_PATHS} are allowed"
            )

    @property
    def noise_scale(self) -> Tensor:
        """The current factor on `s`. Assign to set it."""
        with backend.scope():
            if self._log_noise_scale is None:
                return backend.convert(self._fixed_noise_scale, self._rdtype)
            return ops.exp(backend.convert(self._log_noise_scale, self._rdtype))

    @noise_scale.setter
    def noise_scale(self, value: Any) -> None:
        if getattr(value, "shape", None) == ():
            value = backend.to_numpy(value).item()
        value = checks.number("noise_scale", value, 0, above=True)
        if self._log_noise_scale is None:
            self._fixed_noise_scale = value
            return
        with backend.scope():
            self._log_noise_scale.assign(backend.convert(math.log(value), self._rdtype))

    @property
    def _needs_orders(self) -> bool:
        """Whether the engines must be given the orders of `_orders`."""
        return type(self.ordering) not in _FIRST

    def _prepared(self, num_antennas: int, has_prior: bool, like: Tensor) -> Prepared:
        """The plan and the weights for a call on complex tensors like `like`."""
        bits = self._readout.bits
        geometry, points, sizes = self._modulation.searched(
            self.num_candidates, bits, has_prior, like
        )
        weights = {"theta": backend.follow(betas.read(self._theta), like)}
        if self._log_noise_scale is not None:
            scale = backend.convert(self._log_noise_scale, self._rdtype)
            weights["log_noise_scale"] = backend.follow(scale, like)
        if points is not None:
            weights["points"] = points
        plan = Plan(self._search.for_size(num_antennas, self.num_streams), geometry, self._readout)
        return Prepared(plan, weights, self._fixed_noise_scale, sizes)

    def call(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None = None) -> Tensor:
        """Detect the streams in `y`; the class docstring gives the shapes."""
        y, h, s, prior = self._shaped(y, h, s, prior)
        prepared, order = self._prepared(h.shape[-2], prior is not None, y), None
        if self._needs_orders:
            order = self._orders(h, s)
            h = self._voided(h, order)
        if engines.use_native(self.engine, y):
            return prepared.natively(y, h, s, prior, order)
        return prepared.on_tensors(y, h, s, prior, order, *prepared.tensors)

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with the current β and noise scale."""
        scale = self._fixed_noise_scale
        if self._log_noise_scale is not None:
            scale = math.exp(backend.to_numpy(self._log_noise_scale.value))
        return super().get_config() | {"noise_scale": scale}
