"""The multi-branch MMSE decision-feedback detector."""

import functools
import reprlib
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from . import backend
from .backend import Tensor
from .layers import checks
from .layers import engine as engines
from .layers.base import register
from .layers.branching import BranchingDetector, scale
from .layers.prepared import Prepared
from .mbdf import blend
from .mbdf.plan import CUSTOM_SURVIVORS, MAX_PATHS, MERGED_STREAMS, Format, Geometry, Plan, Search
from .ordering import StrongestFirstOrdering, VBLASTOrdering, WeakestFirstOrdering, _resolve

# These rules fall out of the factorisation, so they cost no pass of their own.
_FIRST: dict[Any, Literal["weakest", "strongest"]] = {
    WeakestFirstOrdering: "weakest",
    StrongestFirstOrdering: "strongest",
    VBLASTOrdering: "strongest",
}


def _first_stream(ordering: Any) -> Literal["weakest", "strongest"] | None:
    """Where a rule of `_FIRST` starts. A subclass counts, unless it has a `call` of its own."""
    kinds = (kind for kind in _FIRST if isinstance(ordering, kind))
    return next((_FIRST[kind] for kind in kinds if type(ordering).call is kind.call), None)


def _is_per_branch(beta: Any) -> bool:
    shape = backend.to_numpy(beta).shape
    return len(shape) == 1 or (len(shape) == 2 and shape[0] > 1)


@functools.lru_cache(256)
def _plan(search: Search, geometry: Geometry, output: Format, *sizes: int) -> Plan:
    """The plan for the numbers of antennas, streams and branches."""
    plan, (num_antennas, num_streams, _) = Plan(search, geometry, output).for_size(*sizes), sizes
    has_survivors = search.num_survivors or plan.search.extra_survivors
    if num_streams > num_antennas and has_survivors and not plan.search.num_exhaustive:
        warnings.warn(
            f"With {num_streams} streams on {num_antennas} antennas, trying all points of the "
            f"surplus streams would take more than {MAX_PATHS} paths. Expect an error floor at "
            "high SNR; a larger num_survivors lowers it.",
            stacklevel=2,
        )
    return plan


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
        the best: the M-algorithm.
    num_candidates : int, optional
        Points tried for the first stream of a branch; 1 is plain decision feedback. For QAM,
        square numbers are the fast ones. By default 9, or 25 if the modulations differ and one
        has 64 points or more: at an SNR that suits the others, its posterior is wide.
    num_stages : int, optional
        Each stage after the first decides every stream again with the others cancelled.
    beta : float, [num_branches], [1,num_streams] or [num_branches,num_streams], in [0, 1]
        Initial feedback weight: 0 is linear MMSE and 1 is full feedback. A stream whose
        transmitter distorts has β = 1 − EVM². Trainable, in the shape given; a single number
        becomes one per branch.
    ordering : optional
        A layer or a name from `sionna_mbdf.ordering`, a list of permutations, or any Keras
        layer that maps `(h, s)` to permutations [...,L,K]. All get the same search. But
        "weakest_first", "strongest_first" and "vblast" rank by the detector's own MMSEs, which
        know the prior, β and `soft_feedback`; any other sees `h` and `s` alone.
    list_weight : float in [0, 1], optional
        Share of the paths in the soft output; the rest is the linear detector's. By default
        a small network chooses it per stream and vector.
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
        "auto" is native wherever that can serve, and copies inputs from a GPU to the host.
    llr_scale : float
        A factor on the extrinsic output, before `llr_clip`.
    train_llr_scale : bool
        Make `llr_scale` trainable. It sets the size of the LLRs, and leaves β to rank the bits.
    train_blend : bool
        Make the weights of the blend's small network trainable, to fit them to one's own link.
    blend_weights : list of float, optional
        Those weights, as `get_config` gives them after training. By default the fitted ones.
    auto_search : bool, optional
        Fit the search to the problem: one branch with survivors for many streams, all points for
        two streams of up to 16 points, and survivors and a second stage for a custom
        constellation. It is on unless `ordering` or a `num_` option of the search is given or,
        from 12 streams on, a β per branch.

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

    noise_scale = scale("noise_scale", "The current factor on `s`. Assign to set it.")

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
        num_stages: int | None = None,
        beta: Any = 1.0,
        ordering: Any = None,
        list_weight: float | None = None,
        soft_feedback: bool | None = None,
        llr_clip: float | None = 30.0,
        extrinsic: bool = True,
        train_noise_scale: bool = False,
        noise_scale: float = 1.0,
        num_survivors: int | None = None,
        engine: str = "auto",
        llr_scale: float = 1.0,
        train_llr_scale: bool = False,
        train_blend: bool = False,
        blend_weights: Sequence[float] | None = None,
        auto_search: bool | None = None,
        **kwargs: Any,
    ) -> None:
        modulation = constellation_type, num_bits_per_symbol, constellation
        kwargs.update(llr_clip=llr_clip, extrinsic=extrinsic)
        super().__init__(
            output, demapping_method, num_streams, *modulation, hard_out, precision, **kwargs
        )
        self.engine = engines.checked(engine)
        if auto_search is None:
            given = num_branches, num_candidates, num_stages, num_survivors, ordering
            keeps_branches = self.num_streams >= MERGED_STREAMS and _is_per_branch(beta)
            auto_search = all(x is None for x in given) and not keeps_branches
        custom = checks.flag("auto_search", auto_search) and self._modulation.kind == "custom"
        if num_stages is None:
            num_stages = 2 if custom else 1
        if num_survivors is not None:
            num_survivors = checks.count("num_survivors", num_survivors, MAX_PATHS // 4)
        if ordering is None:
            ordering = "weakest_first" if num_survivors is None else "strongest_first"
        branches = _resolve(ordering, num_branches, self.num_streams, self.precision, engine)
        self._add_branches(*branches, num_stages, beta, shared_rows=True)
        if num_candidates is None:
            num_candidates = self._default_candidates(auto_search)
        self.num_candidates = checks.count("num_candidates", num_candidates)
        self.num_survivors = num_survivors
        if list_weight is not None:
            list_weight = checks.number("list_weight", list_weight, 0, 1)
        if soft_feedback is not None:
            soft_feedback = checks.flag("soft_feedback", soft_feedback)
        first = _first_stream(self.ordering) or "weakest"
        self._search = Search(
            self.num_candidates, self.num_stages, list_weight, soft_feedback, num_survivors, first
        )
        if auto_search and num_survivors is None and not self._search.is_plain:
            extra = CUSTOM_SURVIVORS if custom else None
            self._search = replace(
                self._search, extra_survivors=extra, may_merge=not self._needs_orders
            )
        self._check_paths()
        self._add_scale("noise_scale", noise_scale, train_noise_scale)
        self._add_scale("llr_scale", llr_scale, train_llr_scale)
        self._add_blend(blend_weights, checks.flag("train_blend", train_blend))
        self._config.add(
            num_candidates=self.num_candidates,
            list_weight=list_weight,
            soft_feedback=soft_feedback,
            num_survivors=num_survivors,
            engine=engine,
            auto_search=bool(auto_search),
        )

    def _default_candidates(self, auto_search: bool) -> int:
        most, bits = self._modulation.num_bits, self.num_bits_per_symbol
        if auto_search and (self.num_streams, most) == (2, 4):
            return 16  # all points, which here take about as long as nine
        return 25 if isinstance(bits, tuple) and min(bits) < most and most >= 6 else 9

    def _add_blend(self, given: Any, trainable: bool) -> None:
        if self._search.list_weight is not None and (trainable or given is not None):
            raise ValueError(
                f"list_weight={self._search.list_weight} takes the place of the blend's network, "
                "so train_blend must be False and blend_weights None"
            )
        values = blend.FITTED_WEIGHTS if given is None else backend.to_numpy(given)
        fits = values.shape == (blend.NUM_WEIGHTS,) and values.dtype.kind in "fiu"
        if not (fits and np.isfinite(values).all()):
            raise ValueError(
                f"blend_weights must be {blend.NUM_WEIGHTS} finite numbers, "
                f"got {reprlib.repr(given)}"
            )
        self._blend_values, self._blend = values.astype(self._rdtype), None
        if trainable:
            with backend.scope():
                self._blend = self.add_weight(name="blend", shape=values.shape, initializer="zeros")
                self._blend.assign(backend.convert(values, self._rdtype))
        stored = None if given is None else self._blend_values.tolist()
        self._config.add(train_blend=trainable, blend_weights=stored)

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
    def _needs_orders(self) -> bool:
        """Whether the engines must be given the orders of `_orders`."""
        return _first_stream(self.ordering) is None

    def _prepared(self, num_antennas: int, has_prior: bool, like: Tensor) -> Prepared:
        """The plan and the weights for a call on complex tensors like `like`."""
        bits = self._readout.bits
        geometry, points, sizes = self._modulation.searched(
            self.num_candidates, bits, has_prior, like
        )
        weights, scales = self._call_weights(like)
        constants = {} if sizes is None else {"sizes": sizes}
        if self._blend is None:
            constants["blend"] = self._blend_values
        else:
            weights["blend"] = backend.follow(backend.convert(self._blend, self._rdtype), like)
        if points is not None:
            weights["points"] = points
        plan = _plan(
            self._search, geometry, self._readout, num_antennas, self.num_streams, self.num_branches
        )
        return Prepared(
            plan, 1 if plan.search.merged else self.num_branches, weights, scales, **constants
        )

    def call(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None = None) -> Tensor:
        """Detect the streams in `y`; the class docstring gives the shapes."""
        y, h, s, prior = self._shaped(y, h, s, prior)
        prepared = self._prepared(h.shape[-2], prior is not None, y)
        return prepared.run(self.engine, *self._with_orders(y, h, s, prior, self._needs_orders))

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with the current weights."""
        config = super().get_config()
        if self._blend is not None:
            config["blend_weights"] = backend.to_numpy(self._blend.value).tolist()
        return config
