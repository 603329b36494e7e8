"""Raw counts of a receiver, and the estimates and confidence intervals that follow."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import stats

from ... import backend
from ...layers import checks

METRICS = {"ber": "BER", "bler": "BLER", "information": "Bit information"}
LLR_CLIP = 20.0


@dataclasses.dataclass(frozen=True)
class Counts:
    """Sums over independent trials. Make them with `count`, and merge them with `+`.

    Errors within a trial may be correlated in any way. The sums of squares, taken over the
    totals of each trial, measure that for the confidence intervals.

    Attributes
    ----------
    trials, bits, blocks : int
    bit_errors, block_errors, bit_errors_squared, block_errors_squared : int
    loss, loss_squared : float or None
        Sums of each trial's mean cross-entropy in bit, if LLRs were counted.
    nans : int
        How many of the LLRs and decisions were NaN. Each counts as wrong.
    """

    trials: int
    bits: int
    bit_errors: int
    bit_errors_squared: int
    blocks: int
    block_errors: int
    block_errors_squared: int
    loss: float | None = None
    loss_squared: float | None = None
    nans: int = 0

    def __post_init__(self) -> None:
        checks.count("trials", self.trials)
        checks.count("nans", self.nans, least=0)
        for unit in ("bit", "block"):
            total = checks.count(f"{unit}s", getattr(self, f"{unit}s"), least=self.trials)
            errors = checks.count(f"{unit}_errors", getattr(self, f"{unit}_errors"), total, 0)
            name = f"{unit}_errors_squared"
            checks.count(name, getattr(self, name), errors**2, errors)
        if self.loss is not None or self.loss_squared is not None:
            checks.number("loss", self.loss, 0)
            checks.number("loss_squared", self.loss_squared, 0)

    def __add__(self, other: "Counts") -> "Counts":
        mine, theirs = (
            (c.bits / c.trials, c.blocks / c.trials, c.loss is not None) for c in (self, other)
        )
        if mine != theirs:
            raise ValueError(
                "counts must agree in (bits per trial, blocks per trial, has LLRs) to be added, "
                f"got {mine} and {theirs}"
            )
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        sums: list[Any] = [None if a is None else a + b for a, b in pairs]
        return Counts(*sums)

    @property
    def ber(self) -> float:
        """The bit error rate."""
        return self.bit_errors / self.bits

    @property
    def bler(self) -> float:
        """The block error rate."""
        return self.block_errors / self.blocks

    @property
    def information(self) -> float:
        """Bit information, 1 − E[log₂(1 + exp(∓LLR))] with LLRs clipped to ±20, or NaN."""
        return math.nan if self.loss is None else 1 - self.loss / self.trials

    def interval(self, metric: str = "ber", confidence: float = 0.95) -> tuple[float, float]:
        """The confidence interval of "ber", "bler" or "information".

        An error rate gets the Clopper-Pearson interval for as many independent bits or blocks
        as would give the variance seen between trials (Korn and Graubard's method). Bit
        information gets Student's interval over trials.
        """
        checks.option("metric", metric, METRICS)
        tail = (1 - checks.number("confidence", confidence, 0, 1, above=True)) / 2
        if metric == "ber":
            return self._rate_interval(self.bit_errors, self.bit_errors_squared, self.bits, tail)
        if metric == "bler":
            sums = self.block_errors, self.block_errors_squared, self.blocks
            return self._rate_interval(*sums, tail)
        if self.loss is None or self.loss_squared is None or self.trials < 2:
            return math.nan, math.nan
        variance = max(self.loss_squared - self.loss**2 / self.trials, 0) / (self.trials - 1)
        half = float(stats.t.isf(tail, self.trials - 1)) * math.sqrt(variance / self.trials)
        return self.information - half, min(self.information + half, 1.0)

    def _rate_interval(
        self, errors: int, squared: int, total: int, tail: float
    ) -> tuple[float, float]:
        rate, spread = errors / total, self.trials * squared - errors**2
        # With no spread to measure, assume the worst: a trial fails as a whole.
        size = float(self.trials)
        if spread > 0 and self.trials > 1:
            variance = spread / (self.trials - 1) / total**2
            few = (stats.norm.isf(tail) / stats.t.isf(tail, self.trials - 1)) ** 2 if tail else 1
            size = min(max(few * rate * (1 - rate) / variance, size), total)
        wrong, right = rate * size, (1 - rate) * size
        low = stats.beta.ppf(tail, wrong, right + 1) if wrong else 0.0
        high = stats.beta.isf(tail, wrong + 1, right) if right else 1.0
        return float(low), float(high)


def count(bits: Any, decisions: Any = None, *, llr: Any = None, llr_bits: Any = None) -> Counts:
    """Count errors and bit information in one batch.

    Parameters
    ----------
    bits : [trials,...,block_length], 0 or 1
        What was sent. The first axis must run over independent trials: all that shares a
        channel, a codeword or a filter state belongs to one trial. The last axis is a block.
    decisions : the shape of `bits`, 0 or 1, optional
        By default the signs of `llr`. NaN counts as wrong.
    llr : the shape of `llr_bits`, optional
        Soft values log P(1)/P(0), for the bit information. NaN counts as wrong and sure.
    llr_bits : [trials,...], optional
        The bits that `llr` is about, if not `bits`: the coded bits, for example.

    Examples
    --------
    >>> counts = count([[0, 1, 1], [1, 0, 0]], [[0, 1, 1], [0, 1, 0]])
    >>> counts.bit_errors, counts.bler
    (2, 0.5)
    """
    sent, _ = _binary("bits", bits)
    if sent.ndim < 2 or not sent.size:
        raise ValueError(f"bits must have shape [trials,...,block_length], got {list(sent.shape)}")
    if decisions is None and (llr is None or llr_bits is not None):
        raise ValueError("decisions must be given, unless llr is given and is about bits")
    trials, soft, nans = len(sent), {}, 0
    if llr is not None:
        truth = sent if llr_bits is None else _binary("llr_bits", llr_bits)[0]
        if truth.shape[:1] != (trials,):
            raise ValueError(f"llr_bits must have shape [{trials},...], got {list(truth.shape)}")
        values = _shaped("llr", backend.to_numpy(llr), truth)
        invalid = np.isnan(values)
        wrong, nans = ((values > 0) != truth) | invalid, int(np.count_nonzero(invalid))
        loss = _cross_entropy(values.reshape(trials, -1), truth.reshape(trials, -1))
        soft = {"loss": float(loss.sum()), "loss_squared": float(np.square(loss).sum())}
    if decisions is not None:
        decided, invalid = _binary("decisions", decisions, may_be_nan=True)
        wrong = (_shaped("decisions", decided, sent) != sent) | invalid
        nans += int(np.count_nonzero(invalid))
    errors = wrong.reshape(trials, -1, sent.shape[-1]).sum(axis=2, dtype=np.uint32)
    bit_errors, block_errors = errors.sum(axis=1, dtype=np.int64), (errors > 0).sum(axis=1)
    return Counts(
        trials=trials,
        bits=sent.size,
        bit_errors=int(bit_errors.sum()),
        bit_errors_squared=int(np.square(bit_errors).sum()),
        blocks=sent.size // sent.shape[-1],
        block_errors=int(block_errors.sum()),
        block_errors_squared=int(np.square(block_errors).sum()),
        nans=nans,
        **soft,
    )


def _cross_entropy(llr: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """The mean of log₂(1 + exp(∓LLR)) in each row, in the precision of the LLRs."""
    z = np.multiply(llr, 1 - 2 * bits.astype(np.int8), dtype=np.result_type(llr, np.float32))
    np.fmin(z, LLR_CLIP, out=z)  # which also takes NaN for wrong and sure
    np.exp(np.maximum(z, -LLR_CLIP, out=z), out=z)
    np.log(np.add(z, 1, out=z), out=z)  # `log1p` takes five times as long without AVX-512
    return z.sum(axis=1).astype(np.float64) / (z.shape[1] * math.log(2))


def _binary(name: str, value: Any, may_be_nan: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Where `value` is 1, and where it is NaN."""
    array = backend.to_numpy(value)
    ones = array == 1
    other = (array != 0) ^ ones
    if other.any() and (refused := array[other & ((array == array) | (not may_be_nan))]).size:
        raise ValueError(f"{name} must hold 0 or 1, got {refused[0]}; pass soft values as llr")
    return ones, other


def _shaped(name: str, array: np.ndarray, bits: np.ndarray) -> np.ndarray:
    if array.shape != bits.shape:
        raise ValueError(
            f"{name} must have the shape of its bits, {list(bits.shape)}, got {list(array.shape)}"
        )
    return array
