"""The published detector as a layer."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..engines.tensor import lanes
from ..engines.tensor.pair import Pair
from ..layers import checks
from ..layers import engine as engines
from ..layers.base import register
from ..layers.branching import BranchingDetector
from ..layers.detector import check_channel
from ..mbdf.tensor.orders import permutations
from ..ordering import _resolve, _TableOrdering
from . import equations, shapes
from .equations import LinearFilter, Variant
from .prepared import Prepared
from .tensor import filters, soft
from .tensor.detection import Detector

MAX_SIZE = 2**22  # of num_branches · num_streams³


class Filters(NamedTuple):
    """The receive filters of branch l and stream j, whose output is z = wᴴy − fᴴŝ.

    Attributes
    ----------
    feedforward : [...,L,K,M], complex
        w, for the `y` that the detector is given: whitening is included.
    feedback : [...,L,K,K], complex
        f. Entry [l,j,k] belongs to the decision on stream k.
    gain, variance : [...,L,K], float
        V and the variance of ξ in z = V·s + ξ, in closed form.
    mmse : [...,L,K], float
        E|s − z|². Without a prior, it and `variance` take the decisions to be right.
    order : [...,L,K], int32
        Entry [l,p] is the stream that branch l decides at position p.
    """

    feedforward: Tensor
    feedback: Tensor
    gain: Tensor
    variance: Tensor
    mmse: Tensor
    order: Tensor


@register
class PublishedMBDFDetector(BranchingDetector):
    r"""The MB-MMSE-DF detector as de Lamare's paper defines it, with the paper's defaults.

    Use it to study, reproduce or cite the paper. To get a low error rate or good LLRs, use
    `MBDFDetector`: with its defaults, this layer is little better than linear MMSE. The paper's
    best reading, `filter_rule="scaled", selection="summed_immse", beta=1.0`, beats ordered SIC.

    The model is :math:`y = Hx + n` with M antennas, K streams and noise covariance :math:`S`.
    Branch l estimates stream j as :math:`z = w^H y - f^H \hat{s}`. After whitening,

    .. math::
        w = (HH^H + I/\sigma_s^2)^{-1} H (\delta_j + f), \qquad f = \beta \Pi H^H w,

    where :math:`\Pi` projects on the feedback that the shape constraint allows.
    :math:`\hat{s}` holds the branch's decisions or, given a prior, the prior's soft symbols.
    Soft output takes each z to be Gaussian. docs/paper.md lists the departures from the print.

    Parameters
    ----------
    output, demapping_method, num_streams, constellation_type, num_bits_per_symbol,
    constellation, hard_out, precision, llr_clip, extrinsic, llr_scale, train_llr_scale, engine
        As for `MBDFDetector`.
    num_branches : int or None
        `None` takes as many as `ordering` gives. `num_branches * num_streams**3` may be at
        most 2**22.
    num_stages : int
        Each further stage starts from the selected decisions and reverses the orders.
    beta : float, [L] or [L,K], in [0, 1]
        Initial feedback weight, per branch or per branch and stream. Trainable.
    filter_rule : "lagrange" or "scaled"
        "lagrange" is the paper's solution, above. "scaled" is its problem as worded: f is β
        times the conventional feedback filter, that of β = 1, and w follows from f.
    filter_iterations : int, None or "auto"
        Alternations of the two filter equations, from f = 0. `None` solves them exactly.
        "auto" is the paper's 2 for "lagrange". For "scaled" it is `None`, and a count applies
        to the conventional filter.
    selection : "approximate_immse", "exact_immse", "summed_immse" or "distance"
        How hard decisions are chosen among the branches. The first two go stream by stream, by
        either form of the instantaneous squared error :math:`|\hat{s} - z|^2`. The others take
        one branch's whole vector: that with the least sum of exact errors, or with the least
        :math:`\|y - H\hat{s}\|^2 - \log P(\hat{s})`.
    pattern : "sic", "pic", one such name per branch, or matrices [K,n,K] or [L,K,n,K]
        The shape constraints S·f = 0. "sic" cancels the streams that come earlier in the
        branch's order, and "pic" all others at once. Matrices count streams by their position
        in that order, and must keep a stream from cancelling itself.
    ordering
        As for `MBDFDetector`. The default is the paper's Table I.
    initial_decisions : "feedforward" or "linear"
        What is fed back for a stream that is not yet decided, as in "pic": a slice of the
        branch's own wᴴy, or of the linear MMSE estimate.
    stage_filters : "full" or "same"
        Further stages cancel all other streams, or keep the filters of the first stage.
    statistics : "closed_form" or "sample"
        Where soft output gets V and σ²: from the filters, or as averages over the last batch
        dimension, which must then be a packet of at least two vectors.
    llr_choice : "magnitude" or "selection"
        Soft output is that of the most confident branch, or of the one `selection` picks.

    Input
    -----
    y : [...,M], complex
    h : [...,M,num_streams], complex
    s : [...,M,M], complex
    prior : optional, [...,num_streams,num_bits_per_symbol] or [...,num_streams,num_points]
        LLRs for bit output, logits for symbol output. A prior of zeros leaves nothing to feed
        back, and gives the linear detector. All batch dimensions broadcast.

    Output
    ------
    [...,num_streams,num_bits_per_symbol], float
        LLRs log P(1)/P(0) or hard bits, for `output="bit"`.
    [...,num_streams,num_points], float, or [...,num_streams], int32
        Log-probabilities or indices of the symbols, for `output="symbol"`.

    Examples
    --------
    >>> import numpy as np
    >>> detector = PublishedMBDFDetector("bit", "app", 2, "qam", 2, hard_out=True)
    >>> y, h, s = np.array([-1 + 1j, 1 + 1j]) / np.sqrt(2), np.eye(2), 0.25 * np.eye(2)
    >>> np.array(detector(y, h, s)).tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    >>> tuple(detector.filters(h, s).feedback.shape)  # branch, stream, tap
    (4, 2, 2)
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
        num_branches: int | None = 4,
        num_stages: int = 1,
        beta: Any = 0.65,
        filter_rule: str = "lagrange",
        filter_iterations: int | str | None = "auto",
        selection: str = "approximate_immse",
        pattern: Any = "sic",
        ordering: Any = "mmse_difference",
        initial_decisions: str = "feedforward",
        stage_filters: str = "full",
        statistics: str = "closed_form",
        llr_choice: str = "magnitude",
        llr_clip: float | None = 30.0,
        extrinsic: bool = True,
        llr_scale: float = 1.0,
        train_llr_scale: bool = False,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        modulation = constellation_type, num_bits_per_symbol, constellation
        kwargs.update(llr_clip=llr_clip, extrinsic=extrinsic)
        super().__init__(
            output, demapping_method, num_streams, *modulation, hard_out, precision, **kwargs
        )
        ordering = "mmse_difference" if ordering is None else ordering
        self.engine = engines.checked(engine)
        branches = _resolve(ordering, num_branches, self.num_streams, self.precision, engine)
        self._add_branches(*branches, num_stages, beta)
        self._add_scale("llr_scale", llr_scale, train_llr_scale)
        sizes = self.num_branches, self.num_streams
        why = f"the limit for {self.num_streams} streams"
        checks.count("num_branches", self.num_branches, MAX_SIZE // self.num_streams**3, why=why)
        scaled = checks.option("filter_rule", filter_rule, equations.RULES) == "scaled"
        if isinstance(filter_iterations, str) and filter_iterations == "auto":
            filter_iterations = None if scaled else 2
        elif filter_iterations is not None:
            why = "or None for the exact filters, or 'auto'"
            filter_iterations = checks.count("filter_iterations", filter_iterations, why=why)
        checks.option("selection", selection, equations.SELECTIONS)
        checks.option("initial_decisions", initial_decisions, ("feedforward", "linear"))
        checks.option("stage_filters", stage_filters, ("full", "same"))
        checks.option("statistics", statistics, ("closed_form", "sample"))
        checks.option("llr_choice", llr_choice, ("magnitude", "selection"))
        first, saved_pattern = shapes.check_pattern(pattern, *sizes)
        own_filters = self.num_stages > 1 and stage_filters == "full"
        later = [shapes.check_pattern("pic", *sizes)[0]] if own_filters else []
        self._variant = Variant(
            *shapes.stack_projections([first, *later]),
            *self._ordering_rule(),
            filter_iterations,
            scaled,
            selection,
            self.num_stages,
            linear_start=initial_decisions == "linear",
            by_magnitude=llr_choice == "magnitude",
        )
        self._averages = statistics == "sample" and not self._readout.hard
        self._config.add(
            filter_rule=filter_rule,
            filter_iterations=filter_iterations,
            selection=selection,
            pattern=saved_pattern,
            initial_decisions=initial_decisions,
            stage_filters=stage_filters,
            statistics=statistics,
            llr_choice=llr_choice,
            engine=engine,
        )

    def _ordering_rule(self) -> tuple[str | None, np.ndarray | None]:
        """`Variant.rule` and its table. The engines find the package's own orders themselves."""
        ordering, size = self.ordering, self.num_streams
        if not self._has_own_ordering:
            return None, None
        if isinstance(ordering, _TableOrdering):
            return "table", np.array(ordering._table(size, self.num_branches), np.int32, order="C")
        return ordering._rule, permutations(size, None if ordering._rule == "exhaustive" else 1)

    def _prepared(self, has_prior: bool, like: Tensor) -> Prepared:
        """The options and the weights for a call on complex tensors like `like`."""
        geometry, points, _ = self._modulation.searched(1, self._readout.bits, has_prior, like)
        weights, scales = self._call_weights(like)
        weights |= {} if points is None else {"points": points}
        return Prepared(self._variant, geometry, self._readout, weights, scales)

    def call(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None = None) -> Tensor:
        """Detect the streams in `y`; the class docstring gives the shapes."""
        y, h, s, prior = self._shaped(y, h, s, prior)
        inputs = self._with_orders(y, h, s, prior, self._variant.rule is None)
        prepared = self._prepared(prior is not None, y)
        if self._averages:  # an engine sees no whole packet, so they take a pass of their own
            samples = prepared.but(samples=True).run(self.engine, *inputs)
            inputs.append(soft.sample_averages(samples))
        return prepared.run(self.engine, *inputs)

    def filters(self, h: Any, s: Any, prior: Any = None, *, stage: int = 1) -> Filters:
        """The filters with which a `stage`, counted from 1, detects on this channel.

        `h`, `s` and `prior` are as in a call. The result is differentiable.
        """
        stage = checks.count("stage", stage, self.num_stages, why="num_stages")
        h, s = self._cast("h", h), self._cast("s", s)
        with backend.scope(h):
            s, more = backend.follow(s, h), {}
            if prior is not None:
                prior = backend.follow(self._cast("prior", prior), h)
                self._check_prior(prior)
                more = {"prior": (prior.shape, ("num_streams", "values"))}
            size = check_channel(self.num_streams, h, s, **more)
            # w includes the whitening if it is read off as the response to unit vectors.
            probes = lanes.constant(np.eye(size), h, 0)
            expanded = [None if x is None else x[..., None, :, :] for x in (h, s, prior)]
            probes, h, s, prior = self._shaped(probes, *expanded)
            inputs = self._with_orders(probes, h, s, prior, True)
            prepared = self._prepared(prior is not None, h)

            def read(detector: Detector, linear: LinearFilter, order: Tensor, _: None) -> Pair:
                designed = detector.design(linear, order, stage - 1)
                return _as_rows(designed, linear, detector.energy).cast(self._rdtype)

            # [...,M,4+K,K,L]
            rows = prepared.on_tiles(read, inputs, self._cdtype, prepared.tensors)
            forward = ops.swapaxes(rows[..., 0, :, :], -1, -3)
            rest = rows[..., 0, 1:, :, :]
            real = ops.swapaxes(backend.split(rest[..., :3, :, :])[0], -1, -2)
            order = inputs[-1][..., 0, :, :]
            order = ops.flip(order, axis=-1) if stage % 2 == 0 else order
            return Filters(
                forward,
                ops.swapaxes(rest[..., 3:, :, :], -1, -3),
                real[..., 0, :, :],
                real[..., 1, :, :],
                real[..., 2, :, :],
                ops.broadcast_to(order, ops.shape(real[..., 0, :, :])),
            )

    def _check(self, y: Any, h: Any, s: Any, prior: Any = None) -> None:
        super()._check(y, h, s, prior)
        if self._averages and self.compute_output_spec(y, h, s, prior).shape[-3:-2] in ((), (1,)):
            raise ValueError(
                "statistics='sample' averages over the last batch dimension, which must hold "
                f"at least 2 vectors, got y of shape {list(y.shape)}"
            )


def _as_rows(designed: filters.Filters, linear: LinearFilter, energy: Tensor) -> Pair:
    """[4+K,j,l]: the conjugate of wᴴy, then V, σ², the MMSE (57) and the taps of f."""
    forward = filters.output(designed.combiner, linear.estimate).conj()
    mmse = designed.variance + ops.square(1.0 - designed.gain) * energy
    zero = ops.zeros_like(forward.re + mmse)[None]
    real = [Pair(x[None], zero) for x in (designed.gain, designed.variance, mmse)]
    rows = [forward[None], *real, designed.feedback]
    return Pair.concatenate([row + Pair(zero, zero) for row in rows])
