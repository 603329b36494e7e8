"""Detectors side by side on a built-in link: the set-up of the sweep, and their throughput."""

import dataclasses
import math
import time
from collections.abc import Mapping
from typing import Any

from ... import backend
from ..sweeps.batches import Receiver, seeded
from . import flat, ofdm
from .base import Detect, Draw, Link, LinkSettings
from .detectors import Choice

_TIMED_SECONDS, _TIMED_CALLS = 0.5, 3


def build_link(settings: LinkSettings) -> Link:
    """The link that the settings describe."""
    flat = settings.channel == "rayleigh"
    return flat.FlatLink(settings) if flat else ofdm.OFDMLink(settings)


def with_vectors(settings: LinkSettings, vectors: int) -> LinkSettings:
    """The settings with a batch of about that many vectors."""
    per_trial = ofdm.SYMBOLS * ofdm.SUBCARRIERS
    if settings.channel == "rayleigh":
        per_trial = flat.vectors_per_trial(settings)
    return dataclasses.replace(settings, batch_size=math.ceil(vectors / per_trial))


class Comparison:
    """A `setup` for `sweep`. With a `mode`, every detector runs in it."""

    def __init__(
        self, link: LinkSettings, choices: Mapping[str, Choice], mode: str | None = None
    ) -> None:
        self._settings, self._choices, self._mode = link, dict(choices), mode
        self._functions: dict[tuple[str, str], Detect] = {}
        for choice in choices.values():
            if mode == "xla" and mode not in choice.modes:
                raise ValueError(f"mode must be 'eager' or 'graph' for {choice.kind}, got 'xla'")

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker gets the description, and builds its own blocks.
        return Comparison, (self._settings, self._choices, self._mode)

    def __call__(self) -> tuple[Link, dict[str, Receiver]]:
        """Build the link and the receivers."""
        self._link = link = build_link(self._settings)
        decode, receivers = link.decoder(self._mode), {}
        for name, choice in self._choices.items():
            detect = link.connect(choice.build(self._settings, link.vectors))
            for mode in self._modes(name):
                self._functions[name, mode] = backend.compiled(detect, mode)
            receivers[name] = link.receiver(self._functions[name, self._modes(name)[0]], decode)
        return link, receivers

    def settings(self) -> dict[str, Any]:
        """All that the counts depend on, learned weights included."""
        detectors = {
            name: {**choice._asdict(), "mode": self._modes(name)[0]}
            for name, choice in self._choices.items()
        }
        return {"link": dataclasses.asdict(self._settings), "detectors": detectors}

    def throughput(self, name: str, x: float) -> dict[str, float]:
        """Vectors per second by mode, from `(y, h, s)` or the OFDM grid to LLRs, once compiled."""
        with seeded("throughput"), backend.no_gradient():
            draw = self._link(x)
            return {
                mode: self._link.vectors / _best_time(self._functions[name, mode], draw)
                for mode in self._modes(name)
            }

    def _modes(self, name: str) -> tuple[str, ...]:
        return (self._mode,) if self._mode else self._choices[name].modes


def _best_time(detect: Detect, draw: Draw) -> float:
    backend.to_numpy(detect(*draw.inputs))
    times: list[float] = []
    while len(times) < _TIMED_CALLS or sum(times) < _TIMED_SECONDS:
        start = time.perf_counter()
        backend.to_numpy(detect(*draw.inputs))
        times.append(time.perf_counter() - start)
    return min(times)
