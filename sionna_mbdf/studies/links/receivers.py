"""The receivers of a comparison. Each takes a batch of the link, and counts its own errors."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops

from ... import backend
from ...backend import Tensor
from ...nr import PUSCHReceiver
from ..sweeps.batches import seeded
from ..sweeps.counts import LLR_CLIP, Counts, count
from ..sweeps.goodput import USER
from . import detectors, iterating, own
from .arrays import PLAIN_MODE, on_device
from .choices import Choice
from .estimators import Estimator
from .link import Batch, Link

# The LLR clips among which a detector's best is chosen.
CLIPS = (LLR_CLIP, 14.0, 10.0, 8.0, 6.0, 5.0, 4.0, 3.0, 2.5, 2.0, 1.5, 1.0)


def tally(link: Link, batch: Batch, decided: Any, llr: Any = None) -> dict[str, Counts]:
    """The counts of all blocks under "", and of each user's if the users differ.

    Without a code, nothing is `decided`, and the signs of the LLRs count.
    """
    settings, sizes = link.settings, link.transmitter.code.sizes
    bits = backend.to_numpy(batch.bits)
    total = count(bits, decided, llr=llr, llr_bits=None if decided is None else batch.sent)
    counts = {"": dataclasses.replace(total, bits=len(bits) * sum(sizes))}
    for k in range(settings.streams if settings.users_differ and settings.blocks_on_streams else 0):
        blocks = slice(None), slice(k, None, settings.streams), slice(sizes[k])
        kind, output = ("llr", llr) if decided is None else ("decisions", decided)
        counts[f"{USER}{k + 1}"] = count(bits[blocks], **{kind: backend.to_numpy(output)[blocks]})
    return counts


class DetectorChain:
    """A channel estimator, a detector of vectors and a decoder, which may iterate."""

    def __init__(
        self,
        link: Link,
        choice: Choice,
        modes: tuple[str, ...],
        passes: int,
        estimator: Estimator,
        decode: Callable[[Tensor], Tensor] | None,
    ) -> None:
        self._link, self._choice, self._estimator, self._decode = link, choice, estimator, decode
        self._detector = detectors.Detector(choice.as_detector(), link.settings)
        self._in_mode = {mode: self._detector.compiled(mode) for mode in modes}
        self._detect, self._loop = self._in_mode[modes[0]], None
        self._to_words = backend.compiled(link.transmitter.to_words, PLAIN_MODE)
        self._needs_seed = choice.source is not None
        self.best_clip = functools.cache(self._best_clip)
        if passes > 1 and self._detector.takes_prior:
            feedback = "posterior" if choice.kind == "mmse-pic" else "extrinsic"
            # A compiled detector would hide its β from the schedule.
            detect = self._detector if choice.schedule else self._detect
            loop = iterating.Loop(link, detect, passes, feedback, choice.schedule)
            self._loop = backend.compiled(loop, "eager" if modes[0] == "eager" else PLAIN_MODE)

    def __call__(self, x: float, batch: Batch) -> dict[str, Counts]:
        """The counts of each earlier pass, and of the last as in `tally`."""
        inputs = self._estimator(batch).inputs
        llr = self._to_words(self._detect(*inputs))
        self._detector.check(llr)
        clip = self.best_clip(x) if self._choice.tuned else math.inf
        if self._choice.tuned:
            with backend.scope(llr):
                llr = ops.clip(llr, -clip, clip)
        if self._decode is None:
            return tally(self._link, batch, None, llr)
        if self._loop is None:
            return tally(self._link, batch, self._decode(llr), llr)
        *earlier, last = self._loop(*inputs, on_device(clip))
        counts = {
            f"pass {i}": tally(self._link, batch, bits, llr if i == 1 else None)[""]
            for i, bits in enumerate(earlier, 1)
        }
        return counts | tally(self._link, batch, last)

    def timed(self, batch: Batch, mode: str) -> Tensor:
        """What counts for the throughput: a detector alone, or all of a whole receiver."""
        if self._decode is None or not self._choice.is_whole:
            return self._in_mode[mode](*self._estimator(batch).inputs)
        llr = self._in_mode[mode](*self._estimator(batch._replace(estimates={})).inputs)
        return self._decode(self._to_words(llr))

    def _best_clip(self, x: float) -> float:
        """The clip with the most bit information, on a batch that is not counted."""
        with seeded("tuning", float(x) + 0.0):
            inputs, _, sent = self._estimator(self._link(x))
            llr = backend.to_numpy(self._to_words(self._detect(*inputs)))
        return max(CLIPS, key=lambda clip: count(sent, llr=np.clip(llr, -clip, clip)).information)


class WholeReceiver:
    """This package's `PUSCHReceiver`, or the user's own function from `(y, no)` to bits or LLRs."""

    def __init__(
        self, link: Link, choice: Choice, modes: tuple[str, ...], decode: Callable[..., Tensor]
    ) -> None:
        self._link, self._name, self._decode = link, f"receiver {choice.kind}", decode
        self._locate_errors = functools.partial(own.locate_errors, choice.source, self._name)
        with self._locate_errors():
            receive = self._build(choice)
        parameters = own.call_parameters(receive)
        self._inputs = [name for name in ("no", "h") if name in parameters]
        if "no" not in parameters and len(own.required(receive)) > 1 + ("h" in parameters):
            self._inputs.insert(0, own.required(receive)[1])  # `no` under another name

        def call(y: Tensor, *others: Tensor) -> Any:
            return receive(y, **dict(zip(self._inputs, others, strict=True)))

        self._in_mode = {mode: backend.compiled(call, mode) for mode in modes}

    def _build(self, choice: Choice) -> Any:
        transmitter, options = self._link.transmitter, choice.options
        if choice.source is None:
            if self._link.settings.decoder == "sionna":
                options = {"tb_decoder": transmitter.code.soft_decoder()} | options
            return PUSCHReceiver(transmitter.sionna, **options)
        target = choice.source.load()
        if not own.is_factory(target):
            return functools.partial(target, **options) if options else target
        try:
            receive = target(transmitter.sionna, **options)
        except (AttributeError, TypeError) as error:
            if isinstance(transmitter.sionna, list):
                hint = "The users differ in MCS, so it was given a list of transmitters."
                error.args = (f"{error}. {hint}",)
            raise
        if not callable(receive):
            raise ValueError(f"{self._name} must give a function of (y, no), got {receive!r:.80}")
        return receive

    def timed(self, batch: Batch, mode: str | None = None) -> Any:
        """The receiver's output. Its inputs are copies, which it may change."""
        inputs = [batch.on_grid(batch.y)]
        for name in self._inputs:
            inputs.append(batch.on_grid(batch.h[..., None]) if name == "h" else on_device(batch.no))
        with self._locate_errors():
            return self._in_mode[mode or next(iter(self._in_mode))](*inputs)

    def __call__(self, x: float, batch: Batch) -> dict[str, Counts]:
        """The counts, as in `tally`."""
        output, sizes = self.timed(batch), self._link.transmitter.code.sizes
        output = output[0] if isinstance(output, tuple) else output  # less the CRC status
        users = [backend.to_numpy(x) for x in (output if isinstance(output, list) else [output])]
        trials, coded = len(batch.y), math.prod(batch.sent.shape[1:])
        if all(x.ndim > 1 and len(x) == trials for x in users):
            rows = [row for x in users for row in x.reshape(trials, -1, x.shape[-1]).swapaxes(0, 1)]
            lengths = [row.shape[1] for row in rows]
            if lengths == sizes:
                filled = [np.pad(row, [(0, 0), (0, max(sizes) - row.shape[1])]) for row in rows]
                return tally(self._link, batch, np.stack(filled, axis=1))
            if sum(lengths) == coded:
                llr = on_device(np.concatenate(rows, axis=1).reshape(batch.sent.shape))
                return tally(self._link, batch, self._decode(llr), llr)
        raise ValueError(
            f"{self._name} must return bits [batch_size,num_tx,tb_size] for {trials} slots and the "
            f"block sizes {sizes}, or the LLRs of a slot's {coded} coded bits, got shapes "
            f"{[list(x.shape) for x in users]}"
        )
