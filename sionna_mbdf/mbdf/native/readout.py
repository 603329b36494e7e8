"""How priors come in and how results go out."""

import math
from collections.abc import Callable
from typing import Any

from ...engines.simd import (
    Array,
    Best,
    Value,
    cast,
    clip,
    exp,
    largest,
    log,
    loop,
    maximum,
    scratch,
    tabulate,
    total,
    var,
    where,
)
from .. import plan
from ..blend import Blend
from .alphabet import Alphabet
from .linear import WIDE, Gaussian

_HUGE = 1e30  # stands for an infinite LLR or logit


def normalise(logits: Array) -> None:
    """Make the logits [n] log-probabilities."""
    size = logits.shape[0]
    top = largest(size, logits.__getitem__)
    norm = log(total(size, lambda i: exp(logits[i] - top)))
    for i in loop(size):
        logits[i] = logits[i] - top - norm


class Readout:
    """The `prior` [K,n] of one block, and its `output`; n counts bits or symbols.

    The constructor gives `alphabet` its tables, and keeps their moments as `gaussian`.
    """

    def __init__(
        self,
        wanted: plan.Format,
        alphabet: Alphabet,
        prior: Array | None,
        size: Any,
        llr_scale: Any = 1.0,
    ) -> None:
        self._wanted, self.format = wanted, wanted.before_decision()
        self._alphabet, dtype = alphabet, alphabet.dtype
        self._llr_scale = cast(llr_scale, dtype)
        self._width = alphabet.num_bits if wanted.bits else alphabet.size
        indices = wanted.hard and not wanted.bits
        self.output = scratch((size, 1 if indices else self._width), wanted.output_dtype)
        self._prior = self._limited = None
        self._nan_probe = var(0.0, dtype)  # becomes NaN if the prior has a NaN
        if prior is None and alphabet.sizes is None:
            energies = None
            if alphabet.points is not None:
                energies = tabulate(size, lambda k: cast(alphabet.energy(k), WIDE))
            self.gaussian = Gaussian(None, energies)
            return
        self._prior, self._limited = (scratch((size, self._width), dtype) for _ in range(2))
        means, variances = scratch(size, WIDE, complex=True), scratch(size, WIDE)
        for k in loop(size):
            for i in loop(self._width):
                value = cast(0.0, dtype) if prior is None else clip(prior[k, i], -_HUGE, _HUGE)
                self._prior[k, i] = value = where(self._used(k, i), value, -_HUGE)
                self._nan_probe += value * 0.0
            self._limit(k, self._prior[k], self._limited[k])
        if wanted.bits:
            alphabet.set_bit_prior(self._limited)
        else:
            alphabet.tables = scratch((size, 1, self._width), dtype)
            for k in loop(size):
                alphabet.tables[k, 0] = self._limited[k]
        for k in loop(size):
            means[k], variance = alphabet.of(k).moments(None)
            variances[k] = variance + plan.MIN_VARIANCE * alphabet.energy(k)
        self.gaussian = Gaussian(means, variances)

    def _used(self, k: Value, i: Any) -> Any:
        """Whether stream `k` has bit or symbol `i`."""
        sizes = self._alphabet.sizes
        return True if sizes is None else (1 << i if self.format.bits else i) < sizes[k]

    def _limit(self, k: Value, prior: Array, limited: Array) -> None:
        bound = self.format.prior_limit
        top = None if self.format.bits else largest(self._width, prior.__getitem__)
        for i in loop(self._width):
            value = clip(prior[i] if top is None else prior[i] - top, -bound, bound)
            limited[i] = where(self._used(k, i), value, -plan.CERTAIN)
        if top is not None:
            normalise(limited)

    def soft(self, k: Value, mass: Callable[[Any], Value], shares: Blend, valid: Value) -> None:
        """Write the output of stream `k` from its a-posteriori masses, by bit or by code."""
        form, least = self.format, plan.MIN_MASS[self.format.dtype]
        values = scratch(self._width, form.dtype)
        for i in loop(self._width):
            if form.bits:
                logit = log((mass(2 * i + 1) + least) / (mass(2 * i) + least))
            else:
                logit = log(mass(self._alphabet.code(i)) + least)
            prior = None if self._limited is None else self._limited[k, i]
            values[i] = shares.correct(logit if prior is None else logit - prior, prior)
        self.write(k, values, valid)

    def write(self, k: Value, values: Array, valid: Value) -> None:
        """Write the output of stream `k` from its extrinsic LLRs or logits [n], in place."""
        form = self.format
        for i in loop(self._width):
            values[i] = where(self._used(k, i), values[i] * self._llr_scale, -_HUGE)
        top = None if form.bits else largest(self._width, values.__getitem__)
        for i in loop(self._width):
            value = values[i] if top is None else values[i] - top
            if form.clip is not None:
                value = clip(value, -cast(form.clip, form.dtype), cast(form.clip, form.dtype))
            if self._prior is not None and not form.extrinsic:
                value = value + self._prior[k, i]
            value = where(self._used(k, i), value, 0.0 if form.bits else -_HUGE)
            values[i] = where(valid, value + self._nan_probe, math.nan)
        if not form.bits:
            normalise(values)
        if not self._wanted.hard:
            self.output[k] = values
        elif form.bits:
            for i in loop(self._width):
                self.output[k, i] = values[i] > 0.0
        else:
            best = Best(form.dtype, "int32")
            for i in loop(self._width):
                best.offer(maximum(values[i], -_HUGE), i)
            self.output[k, 0] = best.along[0]

    def decision(self, k: Value, code: Value) -> None:
        """Write the output of stream `k` for a decided code."""
        alphabet = self._alphabet
        if self.format.bits:
            for i in loop(self._width):
                self.output[k, i] = where(self._used(k, i), code >> alphabet.bit_shift(i) & 1, 0)
        else:
            self.output[k, 0] = alphabet.index(k, code)
