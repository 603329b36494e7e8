"""Receivers side by side on a built-in link: the set-up of the sweep, and their throughput."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import Any

import keras

from ... import backend
from ...iterative.plan import MAX_ITERATIONS
from ...layers import checks
from ..sweeps.batches import seeded
from . import detectors
from .choices import Choice
from .estimators import Estimator
from .link import Link
from .receivers import DetectorChain, WholeReceiver
from .settings import LinkSettings

_TIMED_SECONDS = 0.5  # A function is timed for at least this long.
_TIMED_CALLS = 3  # It is also called at least this often.


class Comparison:
    """A `setup` for `sweep`. With a `mode`, every receiver runs in it."""

    def __init__(
        self,
        settings: LinkSettings,
        choices: Mapping[str, Choice],
        mode: str | None = None,
        iterations: int = 1,
    ) -> None:
        self.settings, self.choices, self._mode = settings, dict(choices), mode
        why = "iterating needs a code" if settings.code == "none" else ""
        self._passes = checks.count("iterations", iterations, 1 if why else MAX_ITERATIONS, why=why)
        self.receivers: dict[str, Any] = {}
        if not choices:
            raise ValueError("detectors and receivers must hold at least one, got none")
        if mode is not None:
            checks.option("mode", mode, backend.MODES)
        for choice in choices.values():
            settings.check_csi(choice.csi or settings.csi)
            if mode == "xla" and mode not in detectors.modes(choice):
                raise ValueError(f"mode must be 'eager' or 'graph' for {choice.kind}, got 'xla'")

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker gets the description, and builds its own blocks.
        return Comparison, (self.settings, self.choices, self._mode, self._passes)

    def __call__(self) -> tuple[Link, dict[str, Any]]:
        """The link and the receivers, which are built once."""
        if not self.receivers:
            self.link = link = Link(self.settings)
            is_coded = self.settings.code != "none"
            decode: Any = link.transmitter.code.decoder(self._mode) if is_coded else None
            estimator = functools.cache(lambda csi: Estimator(link, csi))

            def build(choice: Choice) -> Any:
                # Seeded by itself, so that its random weights do not depend on the others.
                with seeded("detector", choice.kind):
                    if not choice.is_chain:
                        return WholeReceiver(link, choice, self._modes(choice), decode)
                    csi = estimator(choice.as_detector().csi or self.settings.csi)
                    return DetectorChain(
                        link, choice, self._modes(choice), self._passes, csi, decode
                    )

            self.receivers = {name: build(choice) for name, choice in self.choices.items()}
        return self.link, self.receivers

    def sweep_arguments(self) -> dict[str, Any]:
        """The arguments of `sweep` that say what the counts depend on, learned weights included."""
        each = {
            name: choice.to_json() | {"mode": self._modes(choice)[0], "label": choice.label}
            for name, choice in self.choices.items()
        }
        return {
            "settings": {"link": self.settings.to_json(), "iterations": self._passes},
            "receiver_settings": each,
            "x_label": self.settings.x_label,
        }

    def throughput(self, name: str, x: float) -> dict[str, float]:
        """Vectors per second by mode, once compiled."""
        speeds: dict[str, float] = {}
        with seeded("throughput"), backend.no_gradient():
            batch = self.link(x)
            for mode in self._modes(self.choices[name]):
                try:
                    call = functools.partial(self.receivers[name].timed, batch, mode)
                    speeds[mode] = self.settings.vectors / best_time(call)
                except Exception:
                    # The user's code need not be fit for tracing or compiling.
                    if self.choices[name].source is None or not speeds:
                        raise
        return speeds

    def _modes(self, choice: Choice) -> tuple[str, ...]:
        return (self._mode,) if self._mode else detectors.modes(choice)


def best_time(call: Callable[[], Any]) -> float:
    """The seconds of the fastest of several calls, until the result is on the host."""

    def run() -> float:
        start = time.perf_counter()
        keras.tree.map_structure(backend.to_numpy, call())
        return time.perf_counter() - start

    run()
    times: list[float] = []
    while len(times) < _TIMED_CALLS or sum(times) < _TIMED_SECONDS:
        times.append(run())
    return min(times)
