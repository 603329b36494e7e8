"""The default receiver's attempts at a slot, for the arrays of either engine.

A slot whose CRCs all hold gets no further attempt, so its result does not depend on the batch.

1. A quick channel estimate, with white noise.
2. The robust estimate, with the covariance of noise and interference.
3. Rounds that correct both by the detector's soft decisions, while they change the channel and
   some block has a chance.
4. For `num_iter` > 1, rounds with the decoder's decisions, which are also the detector's prior.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import ofdm
from ..engines.arrays import Array, abs2, complex_dtype, library, map_arrays, real_dtype
from ..fec import TBDecoder
from ..ofdm import noise as noises
from ..ofdm import tracking
from ..ofdm.engines import is_plain
from ..ofdm.slots import SlotModel
from ..ofdm.tracking import Track
from . import layer_mapping
from .selection import repeat, where_needed

# Most rounds of step 3.
_MOST_ROUNDS = 12
# A round that moves the channel by less than this share of the noise is the last.
_SETTLED = 0.005
# Several DMRS positions already follow the channel, and rounds mostly fit the noise. So the first
# rounds must move it by this share of the noise to show that the pilots have missed something.
_MISSED = 0.06
# How many rounds count as the first.
_FIRST_ROUNDS = 2
# A block gets no further round if its LLRs carry less than this share of its information bits.
_HOPELESS = 0.9
# That share after the first round, which leaves more to gain.
_HOPELESS_AT_FIRST = 0.75
# The pilots are cleaned of interference if it fills this share of the antennas' dimensions.
_SOME_INTERFERENCE = 0.01
# The LLR of a bit whose block has passed its CRC.
_CERTAIN_LLR = 30.0


class _Code(NamedTuple):
    """A decoder, with the streams that its users send."""

    decoder: Any
    streams: slice
    num_layers: int
    num_bits: int
    rate: float


class _Outcome(NamedTuple):
    """By code: the bits [B,users,k], and 1 for each block [B,users] that has passed its CRC."""

    bits: list[Array]
    passed: list[Array]


class _State(NamedTuple):
    """What goes from one round to the next. LLRs are [B,N,D,width], as the detector has them."""

    outcome: _Outcome
    track: Track
    belief: Array  # the a-posteriori LLRs that the next round takes for decisions
    prior: Array
    promising: Array  # [B], 1 while a further round may help
    num_rounds: Array  # [B] so far


def can_use(layer: Any, decoders: Sequence[Any]) -> bool:
    """Whether `Attempts` has the steps of this grid detector and of these decoders."""
    if type(layer) not in (ofdm.MBDFDetector, ofdm.MBDFDetectorWithPrior):
        return False
    config = layer.detector.get_config()
    form = config["output"], config["constellation_type"], config["hard_out"], config["extrinsic"]
    plain = len(layer.detectors) == 1 and is_plain(layer.detector)
    return plain and form == ("bit", "qam", False, True) and {*map(type, decoders)} == {TBDecoder}


class Attempts:
    """`detect(y, h, err_var, no, prior)` works on a grid with all N streams on one axis."""

    def __init__(
        self,
        model: SlotModel,
        detect: Callable[..., Array],
        decoders: Sequence[TBDecoder],
        codes: Sequence[dict[str, Any]],
        rv: int,
    ) -> None:
        self._model, self._detect, self._codes, self._rv = model, detect, list[_Code](), (rv,)
        end = 0
        for decoder, code in zip(decoders, codes, strict=True):
            layers, bits = code["num_layers"], code["num_bits_per_symbol"]
            start, end = end, end + layers * len(code["n_rnti"])
            rate = code["target_tb_size"] / code["num_coded_bits"]
            self._codes.append(_Code(decoder, slice(start, end), layers, bits, rate))

    def __call__(self, y: Array, no: Array | None, num_iter: int) -> list[Array]:
        """Each code's bits, then each one's CRC status, from `y` [B,R,M,O,F] and `no` [B,R,M]."""
        xp, self._receivers = library(y), y.shape[1]
        h, error, white = self._model.quick(*self._merge_receivers((y, no)))
        white = xp.cast(white, real_dtype(y))
        outcome = self._decode(
            self._detect(y, *self._split_receivers((h, error, white)), prior=None)
        )[0]

        def further(outcome: _Outcome, y: Array, no: Array | None) -> _Outcome:
            power = xp.sum(abs2(y), (1, 2, 3, 4))
            has_signal = xp.isfinite(power) & (power > 0)
            y = xp.where(has_signal[:, None, None, None, None], y, 0.0)
            needed = xp.cast(has_signal, real_dtype(y))
            work = functools.partial(self._later_attempts, num_iter=num_iter)
            return where_needed(needed, work, outcome, y, no)

        outcome = where_needed(self._failed(outcome), further, outcome, y, no)
        return [*outcome.bits, *(x > 0 for x in outcome.passed)]

    def _later_attempts(
        self, outcome: _Outcome, y: Array, no: Array | None, num_iter: int
    ) -> _Outcome:
        xp, real = library(y), real_dtype(y)
        h, error, noise = self._model.robust(*self._merge_receivers((y, no)))
        llr = self._detect_whitened(y, h, noises.relative(noise, error), noise, None)
        outcome = _keep_passed(outcome, self._decode(llr)[0])

        def rounds(outcome: _Outcome, y: Array, llr: Array, *estimate: Any) -> _Outcome:
            h, error, noise = self._merge_receivers(estimate)
            needed = xp.cast(noises.interference_share(noise) > _SOME_INTERFERENCE, real)
            h = where_needed(
                needed, self._model.without_interference, h, self._merge_receivers(y), noise
            )
            first, track = (
                self._split_receivers(h),
                tracking.start(h, error, noise, self._model.times),
            )
            if len(self._model.times) == 1:  # decisions must allow for motion before they show it
                llr = self._detect_on_track(y, track, None)
            track, one = self._split_receivers(track), xp.ones_like(llr[:, 0, 0, 0])
            state = _State(outcome, track, llr, xp.zeros_like(llr), one, xp.zeros_like(one))
            state = repeat(_MOST_ROUNDS, self._needs_round, self._round, state, y, first)
            if num_iter > 1:
                state = where_needed(self._failed(state.outcome), self._first_pass, state)
                state = repeat(num_iter - 1, self._needs_pass, self._pass, state, y, first)
            return state.outcome

        estimate = self._split_receivers((h, xp.cast(error, real), noise))
        return where_needed(self._failed(outcome), rounds, outcome, y, llr, *estimate)

    def _failed(self, outcome: _Outcome) -> Array:
        xp = library(outcome.passed[0])
        return 1 - xp.min(xp.concatenate(outcome.passed, axis=1), axis=1)

    def _needs_round(self, state: _State) -> Array:
        return self._failed(state.outcome) * state.promising

    def _needs_pass(self, state: _State) -> Array:
        return self._failed(state.outcome)

    def _round(self, state: _State, y: Array, first: Array) -> _State:
        xp, real, track = library(y), real_dtype(y), self._update_track(state, y, first)
        llr = self._detect_on_track(y, track, None)
        outcome = _keep_passed(state.outcome, self._decode(llr)[0])
        change = (track.h - self._merge_receivers(state.track.h))[..., ::3, :]
        change = xp.sum(xp.mean(abs2(noises.whitened(track.noise, change)), (1, 3, 4)), 1)
        change = xp.max(self._split_receivers(change), axis=1)
        is_moving = change > _SETTLED
        if len(self._model.times) > 1:
            is_moving = is_moving & ((change > _MISSED) | (state.num_rounds >= _FIRST_ROUNDS))
        least = xp.where(state.num_rounds > 0, _HOPELESS, _HOPELESS_AT_FIRST)
        promising = xp.cast(is_moving, real) * self._has_chance(outcome, llr, xp.cast(least, real))
        track = self._split_receivers(track)
        return _State(outcome, track, llr, state.prior, promising, state.num_rounds + 1)

    def _has_chance(self, outcome: _Outcome, llr: Array, least: Array) -> Array:
        """1 for each slot [B] in which a failed block has the `least` share of its information."""
        xp, chances = library(llr), []
        for code, passed in zip(self._codes, outcome.passed, strict=True):
            is_near = _information(_codewords(code, llr)) > least[:, None] * code.rate
            chances.append(xp.cast(is_near, real_dtype(llr)) * (1 - passed))
        return xp.max(xp.concatenate(chances, axis=1), axis=1)

    def _first_pass(self, state: _State) -> _State:
        """Decode the last LLRs again, for the decoder's soft output."""
        _, belief, prior = self._decode(state.belief, soft=True)
        return state._replace(belief=belief, prior=prior)

    def _pass(self, state: _State, y: Array, first: Array) -> _State:
        track = self._update_track(state, y, first)
        outcome, belief, prior = self._decode(
            self._detect_on_track(y, track, state.prior), soft=True
        )
        outcome = _keep_passed(state.outcome, outcome)
        track = self._split_receivers(track)
        return state._replace(outcome=outcome, track=track, belief=belief, prior=prior)

    def _update_track(self, state: _State, y: Array, first: Array) -> Track:
        xp, model, real = library(y), self._model, real_dtype(y)
        # Where each element lies among a stream's data symbols; all streams have data alike.
        places = (np.cumsum(model.is_data[0]) - 1).clip(0).reshape(model.is_data.shape[1:])
        each = [
            tracking.soft_symbols(state.belief[:, c.streams, :, : c.num_bits]) for c in self._codes
        ]
        mean, variance = (
            xp.take(xp.concatenate(parts, axis=1), places, 2) for parts in zip(*each, strict=True)
        )
        is_data = xp.constant(model.is_data.astype(real), y)
        pilots = xp.constant(model.pilots.astype(complex_dtype(real)), y)
        symbols = mean * xp.complex(is_data) + pilots, variance * is_data
        # Each receiver takes the decisions of all.
        shared = np.zeros(self._receivers, int)
        mean, variance = self._merge_receivers([xp.take(x[:, None], shared, 1) for x in symbols])
        y, first, old = self._merge_receivers((y, first, state.track))
        return tracking.step(y, first, old, mean, variance, model)

    def _detect_on_track(self, y: Array, track: Track, prior: Array | None) -> Array:
        error = library(y).cast(track.error[:, None], real_dtype(y))
        return self._detect_whitened(y, track.h, error, track.noise, prior)

    def _detect_whitened(
        self, y: Array, h: Array, error: Array, noise: Any, prior: Array | None
    ) -> Array:
        """The LLRs, for an `error` that is relative to the noise."""
        y, h = (noises.whitened(noise, x) for x in (self._merge_receivers(y), h))
        one = library(y).ones_like(error[:, :1, 0, 0, 0])
        return self._detect(*self._split_receivers((y, h, error, one)), prior=prior)

    def _decode(self, llr: Array, soft: bool = False) -> tuple[Any, ...]:
        """The outcome and, if `soft`, the a-posteriori and the extrinsic LLRs."""
        xp, width, results = library(llr), llr.shape[3], []
        for code in self._codes:
            decoder = code.decoder
            decode = decoder.on_arrays if isinstance(llr, np.ndarray) else decoder.on_tensors
            bits, passed, *values = decode(_codewords(code, llr), self._rv, soft)
            passed = xp.cast(passed, real_dtype(llr))
            if soft:  # the decoder stops early, where its LLRs are still small
                certain = xp.sign(values[0]) * _CERTAIN_LLR
                values[0] = xp.where(passed[..., None] > 0, certain, values[0])
            for x in values:
                x = layer_mapping.to_streams(x, code.num_layers, code.num_bits)
                results.append(xp.pad(x, [(0, 0)] * 3 + [(0, width - code.num_bits)]))
            results += [bits, passed]
        count = len(results) // len(self._codes)
        *values, bits, passed = (results[i::count] for i in range(count))
        return _Outcome(bits, passed), *(xp.concatenate(x, axis=1) for x in values)

    def _merge_receivers(self, nest: Any) -> Any:
        """With the receivers on the batch axis."""
        return map_arrays(lambda x: library(x).reshape(x, (-1, *x.shape[2:])), nest)

    def _split_receivers(self, nest: Any) -> Any:
        """Undo `_merge_receivers`."""
        return map_arrays(
            lambda x: library(x).reshape(x, (-1, self._receivers, *x.shape[1:])), nest
        )


def _codewords(code: _Code, llr: Array) -> Array:
    """The LLRs [B,users,coded bits] of a code, from those of all streams."""
    llr = llr[:, code.streams, :, : code.num_bits]
    shape = -1, llr.shape[1] // code.num_layers, code.num_layers, *llr.shape[2:]
    return layer_mapping.to_codewords(library(llr).reshape(llr, shape))


def _information(llr: Array) -> Array:
    """The mutual information in bits that LLRs claim, as the mean over the last axis."""
    xp = library(llr)
    size = xp.minimum(xp.abs(llr), _CERTAIN_LLR)
    odds = xp.exp(-size)  # of an error
    return 1 - xp.mean(xp.log1p(odds) + size * odds / (1 + odds), -1) / math.log(2)


def _keep_passed(old: _Outcome, new: _Outcome) -> _Outcome:
    """The new outcome, but for the blocks that had passed."""
    xp = library(old.passed[0])
    each = zip(old.passed, old.bits, new.bits, strict=True)
    bits = [xp.where(passed[..., None] > 0, kept, bits) for passed, kept, bits in each]
    return _Outcome(bits, list(map(xp.maximum, old.passed, new.passed)))
