"""The default receiver's attempts at a slot, for the arrays of either engine.

A slot whose CRCs all hold gets no further attempt, so its result does not depend on the batch.

1. A quick channel estimate, with white noise.
2. The robust estimate, with the covariance of noise and interference.
3. Rounds that correct both by the detector's soft decisions, while they change the channel.
4. For `num_iter` > 1, rounds with the decoder's decisions, which are also the detector's prior.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from .. import backend, ofdm
from ..engines.arrays import Array, abs2, complex_dtype, library, map_arrays, real_dtype
from ..fec import TBDecoder
from ..ofdm import noise as noises
from ..ofdm import tracking
from ..ofdm.engines import is_plain
from ..ofdm.slots import SlotModel
from ..ofdm.tracking import Track

_MOST_ROUNDS = 12
_SETTLED = 0.005  # a round that moves the channel by less than this share of the noise is the last
_SURE = 30.0  # the LLR of a bit whose block has passed its CRC


class _Code(NamedTuple):
    """A decoder, with the streams that its users send."""

    decoder: Any
    streams: slice
    num_layers: int
    num_bits: int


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
    moving: Array  # [B], 1 while a further round may help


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
            self._codes.append(_Code(decoder, slice(start, end), layers, bits))

    def __call__(self, y: Array, no: Array | None, num_iter: int) -> list[Array]:
        """Each code's bits, then each one's CRC status, from `y` [B,R,M,O,F] and `no` [B,R,M]."""
        xp, self._receivers = library(y), y.shape[1]
        h, error, white = self._model.quick(*self._merged((y, no)))
        white = xp.cast(white, real_dtype(y))
        outcome = self._decode(self._detect(y, *self._split((h, error, white)), prior=None))[0]

        def further(outcome: _Outcome, y: Array, no: Array | None) -> _Outcome:
            power = xp.sum(abs2(y), (1, 2, 3, 4))
            has_signal = xp.isfinite(power) & (power > 0)
            y = xp.where(has_signal[:, None, None, None, None], y, 0.0)
            needed = xp.cast(has_signal, real_dtype(y))
            work = functools.partial(self._further, num_iter=num_iter)
            return _where_needed(needed, work, outcome, y, no)

        outcome = _where_needed(self._failed(outcome), further, outcome, y, no)
        return [*outcome.bits, *(x > 0 for x in outcome.passed)]

    def _further(self, outcome: _Outcome, y: Array, no: Array | None, num_iter: int) -> _Outcome:
        xp, real = library(y), real_dtype(y)
        h, error, noise = self._model.robust(*self._merged((y, no)))
        llr = self._whitened(y, h, noises.relative(noise, error), noise, None)
        outcome = _better(outcome, self._decode(llr)[0])

        def rounds(outcome: _Outcome, y: Array, llr: Array, *estimate: Any) -> _Outcome:
            h, error, noise = self._merged(estimate)
            h = self._model.without_interference(self._merged(y), h, noise)
            first, track = self._split(h), tracking.start(h, error, noise, self._model.times)
            if len(self._model.times) == 1:  # decisions must allow for motion before they show it
                llr = self._on_track(y, track, None)
            moving = xp.ones_like(llr[:, 0, 0, 0])
            state = _State(outcome, self._split(track), llr, xp.zeros_like(llr), moving)
            state = _repeat(_MOST_ROUNDS, self._needs_round, self._round, state, y, first)
            if num_iter > 1:
                state = _where_needed(self._failed(state.outcome), self._listen, state)
                state = _repeat(num_iter - 1, self._needs_pass, self._pass, state, y, first)
            return state.outcome

        estimate = self._split((h, xp.cast(error, real), noise))
        return _where_needed(self._failed(outcome), rounds, outcome, y, llr, *estimate)

    def _failed(self, outcome: _Outcome) -> Array:
        xp = library(outcome.passed[0])
        return 1 - xp.min(xp.concatenate(outcome.passed, axis=1), axis=1)

    def _needs_round(self, state: _State) -> Array:
        return self._failed(state.outcome) * state.moving

    def _needs_pass(self, state: _State) -> Array:
        return self._failed(state.outcome)

    def _round(self, state: _State, y: Array, first: Array) -> _State:
        xp, track = library(y), self._tracked(state, y, first)
        llr = self._on_track(y, track, None)
        moved = noises.whitened(track.noise, (track.h - self._merged(state.track.h))[..., ::3, :])
        moved = xp.max(self._split(xp.sum(xp.mean(abs2(moved), (1, 3, 4)), 1)), axis=1)
        outcome, moving = _better(state.outcome, self._decode(llr)[0]), moved > _SETTLED
        return _State(outcome, self._split(track), llr, state.prior, xp.cast(moving, real_dtype(y)))

    def _listen(self, state: _State) -> _State:
        """Take the decoder's word on the last LLRs."""
        _, belief, prior = self._decode(state.belief, soft=True)
        return state._replace(belief=belief, prior=prior)

    def _pass(self, state: _State, y: Array, first: Array) -> _State:
        track = self._tracked(state, y, first)
        outcome, belief, prior = self._decode(self._on_track(y, track, state.prior), soft=True)
        outcome = _better(state.outcome, outcome)
        return _State(outcome, self._split(track), belief, prior, state.moving)

    def _tracked(self, state: _State, y: Array, first: Array) -> Track:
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
        mean, variance = self._merged([xp.take(x[:, None], shared, 1) for x in symbols])
        y, first, old = self._merged((y, first, state.track))
        return tracking.step(y, first, old, mean, variance, model)

    def _on_track(self, y: Array, track: Track, prior: Array | None) -> Array:
        doubt = library(y).cast(track.doubt[:, None], real_dtype(y))
        return self._whitened(y, track.h, doubt, track.noise, prior)

    def _whitened(self, y: Array, h: Array, error: Array, noise: Any, prior: Array | None) -> Array:
        """The LLRs, for an `error` that is relative to the noise."""
        y, h = (noises.whitened(noise, x) for x in (self._merged(y), h))
        one = library(y).ones_like(error[:, :1, 0, 0, 0])
        return self._detect(*self._split((y, h, error, one)), prior=prior)

    def _decode(self, llr: Array, soft: bool = False) -> tuple[Any, ...]:
        """The outcome and, if `soft`, the a-posteriori and the extrinsic LLRs."""
        xp, (_, _, symbols, width), results = library(llr), llr.shape, []
        for code in self._codes:
            decoder, streams, layers, size = code
            own = llr[:, streams, :, :size]
            users = own.shape[1] // layers
            # TS 38.211, 6.3.1.3: a codeword's symbols are dealt to the layers in turn.
            words = xp.swapaxes(xp.reshape(own, (-1, users, layers, symbols, size)), 2, 3)
            words = xp.reshape(words, (-1, users, symbols * layers * size))
            decode = decoder.on_arrays if isinstance(llr, np.ndarray) else decoder.on_tensors
            bits, passed, *values = decode(words, self._rv, soft)
            passed = xp.cast(passed, real_dtype(llr))
            if soft:  # the decoder stops early, where its LLRs are still small
                values[0] = xp.where(passed[..., None] > 0, xp.sign(values[0]) * _SURE, values[0])
            for x in values:
                x = xp.swapaxes(xp.reshape(x, (-1, users, symbols, layers, size)), 2, 3)
                x = xp.reshape(x, (-1, users * layers, symbols, size))
                results.append(xp.pad(x, [(0, 0)] * 3 + [(0, width - size)]))
            results += [bits, passed]
        count = len(results) // len(self._codes)
        *values, bits, passed = (results[i::count] for i in range(count))
        return _Outcome(bits, passed), *(xp.concatenate(x, axis=1) for x in values)

    def _merged(self, nest: Any) -> Any:
        """With the receivers on the batch axis."""
        return map_arrays(lambda x: library(x).reshape(x, (-1, *x.shape[2:])), nest)

    def _split(self, nest: Any) -> Any:
        """Undo `_merged`."""
        return map_arrays(
            lambda x: library(x).reshape(x, (-1, self._receivers, *x.shape[1:])), nest
        )


def _better(old: _Outcome, new: _Outcome) -> _Outcome:
    """The new outcome, but for the blocks that had passed."""
    xp = library(old.passed[0])
    each = zip(old.passed, old.bits, new.bits, strict=True)
    bits = [xp.where(passed[..., None] > 0, kept, found) for passed, kept, found in each]
    return _Outcome(bits, list(map(xp.maximum, old.passed, new.passed)))


def _where_needed(needed: Array, work: Callable[..., Any], state: Any, *inputs: Any) -> Any:
    """`work(state, *inputs)` for the slots that are `needed` [B], and `state` for the others."""
    if isinstance(needed, np.ndarray):
        rows = np.flatnonzero(needed)
        if len(rows) in (0, len(needed)):
            return work(state, *inputs) if len(rows) else state

        def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            old = old.copy()
            old[rows] = new
            return old

        return map_arrays(merged, state, work(*map_arrays(lambda x: x[rows], (state, *inputs))))

    def chosen(old: Array, new: Array) -> Array:
        mask = keras.ops.reshape(needed > 0, (-1,) + (1,) * (len(old.shape) - 1))
        return backend.with_shape(library(old).where(mask, new, old), old.shape)

    return backend.if_any(
        needed > 0, lambda: map_arrays(chosen, state, work(state, *inputs)), state
    )


def _repeat(count: int, needs: Callable[..., Array], work: Any, state: Any, *inputs: Any) -> Any:
    """`_where_needed`, that many times."""

    def turn(state: Any, _: Any = None) -> tuple[Any, list[Array]]:
        return _where_needed(needs(state), work, state, *inputs), []

    if not isinstance(inputs[0], np.ndarray):
        return backend.scan(turn, state, keras.ops.arange(count), [])[0]
    for _ in range(count):
        state = turn(state)[0]
    return state
