"""The published detector as a layer."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..core import lanes, linear
from ..core.alphabet import Alphabet
from ..core.batching import Operand
from ..core.pair import Pair
from ..core.readout import finite
from ..layers import checks
from ..layers.base import register
from ..layers.branching import BranchingDetector
from ..layers.detector import check_channel
from ..ordering import _resolve
from . import decisions, filters, soft
from .shapes import Pattern
from .variant import Outcome, Variant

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
    constellation, hard_out, precision, llr_clip, extrinsic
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
        **kwargs: Any,
    ) -> None:
        modulation = constellation_type, num_bits_per_symbol, constellation
        kwargs.update(llr_clip=llr_clip, extrinsic=extrinsic)
        super().__init__(
            output, demapping_method, num_streams, *modulation, hard_out, precision, **kwargs
        )
        ordering = "mmse_difference" if ordering is None else ordering
        branches = _resolve(ordering, num_branches, self.num_streams, self.precision)
        self._add_branches(*branches, num_stages, beta, per_stream=True)
        sizes = self.num_branches, self.num_streams
        why = f"the limit for {self.num_streams} streams"
        checks.count("num_branches", self.num_branches, MAX_SIZE // self.num_streams**3, why=why)
        scaled = checks.option("filter_rule", filter_rule, filters.RULES) == "scaled"
        if isinstance(filter_iterations, str) and filter_iterations == "auto":
            filter_iterations = None if scaled else 2
        elif filter_iterations is not None:
            why = "or None for the exact filters, or 'auto'"
            filter_iterations = checks.count("filter_iterations", filter_iterations, why=why)
        checks.option("selection", selection, decisions.SELECTIONS)
        checks.option("initial_decisions", initial_decisions, ("feedforward", "linear"))
        checks.option("stage_filters", stage_filters, ("full", "same"))
        checks.option("statistics", statistics, ("closed_form", "sample"))
        checks.option("llr_choice", llr_choice, ("magnitude", "selection"))
        first = Pattern(pattern, *sizes)
        own_filters = self.num_stages > 1 and stage_filters == "full"
        self._variant = Variant(
            (first, Pattern("pic", *sizes)) if own_filters else (first,),
            filter_iterations,
            scaled,
            selection,
            self.num_stages,
            linear_start=initial_decisions == "linear",
        )
        self._averages = statistics == "sample" and not self._readout.hard
        self._by_magnitude = llr_choice == "magnitude"
        self._config.add(
            filter_rule=filter_rule,
            filter_iterations=filter_iterations,
            selection=selection,
            pattern=first.config,
            initial_decisions=initial_decisions,
            stage_filters=stage_filters,
            statistics=statistics,
            llr_choice=llr_choice,
        )

    def call(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor | None = None) -> Tensor:
        """Detect the streams in `y`; the class docstring gives the shapes."""
        if not self._averages:
            return super().call(y, h, s, prior)
        # A tile holds no whole packet, so the averages are taken between two passes.
        operands = self._all_operands(y, h, s, prior)
        found = self._on_tiles(self._branch_outputs, operands, linear.WIDE)
        z, symbols = (Pair(found[..., i, :, :], found[..., i + 1, :, :]) for i in (0, 2))
        gain, variance = soft.sample_averages(z, symbols)
        kept = {name: x for name, x in operands.items() if name in ("prior", "points")}
        kept |= {"gain": Operand(gain, 2), "variance": Operand(variance, 2)}

        def finish(alphabet: Alphabet, found: Tensor, **rest: Any) -> Tensor:
            best = ops.cast(found[4, :, 0], "int32")
            return self._soft(alphabet, Pair(found[0], found[1]), best, **rest)

        last = {"found": Operand(found, 3, False), **kept}
        return self._on_tiles(finish, last, self._rdtype, self._tile(operands))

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
            inputs = [None if x is None else x[..., None, :, :] for x in (h, s, prior)]
            operands = self._all_operands(probes, *inputs)

            def kernel(alphabet: Alphabet, **operands: Any) -> Pair:
                return self._read_filters(alphabet, stage, **operands).cast(self._rdtype)

            found = self._on_tiles(kernel, operands, self._cdtype)  # [...,M,4+K,K,L]
            forward = ops.swapaxes(found[..., 0, :, :], -1, -3)
            rest = found[..., 0, 1:, :, :]
            real = ops.swapaxes(backend.split(rest[..., :3, :, :])[0], -1, -2)
            order = operands["order"].tensor[..., 0, :, :]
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

    def _work(self) -> int:
        return self.num_branches * self.num_streams**2 * (self.num_streams + 8)

    def _tile(self, operands: dict[str, Operand]) -> int:
        return min(super()._tile(operands), max(1, 2**19 // self._work()))

    def _operands(self, h: Tensor, s: Tensor) -> dict[str, Operand]:
        return {"beta": self._beta_operand(h), "order": self._order_operand(h, s)}

    def _run(self, alphabet: Alphabet, y: Pair, h: Pair, s: Pair, **rest: Any) -> Outcome:
        known = linear.statistics(linear.whiten(y, h, s))
        return self._variant.run(known, alphabet=alphabet, readout=self._readout, **rest)

    def _detect(self, alphabet: Alphabet, *args: Any, **operands: Any) -> Tensor:
        branches, best, gain, variance = self._run(alphabet, **operands)
        if self._readout.hard:
            codes = decisions.chosen(branches.decision.code, best)
            return self._readout.decisions(alphabet, codes)
        prior = operands["prior"]
        return self._soft(alphabet, branches.z, best, gain, variance, prior)

    def _branch_outputs(self, alphabet: Alphabet, **operands: Any) -> Tensor:
        """[5,j,l]: both parts of z and of the decisions, and the selected branch."""
        branches, best, _, _ = self._run(alphabet, **operands)
        z, symbols = branches.z, branches.decision.point.cast(linear.WIDE)
        best = lanes.spread(ops.cast(best[:, None], linear.WIDE), z.re)
        return ops.stack([z.re, z.im, symbols.re, symbols.im, best])

    def _soft(
        self,
        alphabet: Alphabet,
        z: Pair,
        best: Tensor,
        gain: Tensor,
        variance: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        seen = decisions.evidence(z, gain, variance, self._rdtype)
        logits = soft.branch_logits(seen, alphabet, self._readout)
        logits = soft.choose(logits, self._readout.bits, None if self._by_magnitude else best)
        return self._readout.soft(logits, prior, finite(lanes.total(z.abs2())))

    def _read_filters(
        self,
        alphabet: Alphabet,
        stage: int,
        y: Pair,
        h: Pair,
        s: Pair,
        prior: Tensor | None,
        beta: Tensor,
        order: Tensor,
    ) -> Pair:
        """[4+K,j,l]: the conjugate of wᴴy, then V, σ², the MMSE and the taps of f."""
        known = linear.statistics(linear.whiten(y, h, s))
        like = known.matched.re
        estimate = linear.posterior(known, self._readout.beliefs(alphabet, None, like)[1])
        beliefs = self._readout.beliefs(alphabet, prior, like)[1]
        design = self._variant.design(estimate, beliefs, beta, order, stage - 1)
        forward = filters.output(design.combiner, estimate.shift).conj()
        zero = ops.zeros_like(forward.re + design.mmse)[None]
        real = [Pair(x[None], zero) for x in (design.gain, design.variance, design.mmse)]
        rows = [forward[None], *real, design.feedback]
        return Pair.concatenate([row + Pair(zero, zero) for row in rows])
