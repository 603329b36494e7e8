"""What happens to the signal on its way, besides fading. The receiver is told only the noise.

A new impairment needs a field here, with its check, its words and its effect, and a flag in
`cli/link_flags.py`.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from ...layers import checks

# The options that take one value for all users, or one for each.
PER_USER = ("evm", "powers")


@dataclasses.dataclass(frozen=True)
class Impairments:
    """The part of a link's settings that disturbs the signal."""

    evm: float | tuple[float, ...] = 0.0
    powers: float | tuple[float, ...] = 0.0  # in dB over the power that the SNR refers to
    interferers: int = 0
    inr: float = 10.0  # of each interferer, in dB over the noise at an antenna

    def __post_init__(self) -> None:
        for evm in np.atleast_1d(self.evm).tolist():
            checks.number("evm (0.125 is 12.5%)", evm, 0, 1)
        for power in np.atleast_1d(self.powers).tolist():
            checks.number("each of powers (in dB)", power, -100, 100)
        checks.count("interferers", self.interferers, checks.MAX_STREAMS, least=0)
        checks.number("inr (in dB)", self.inr, -100, 100)
        if not self.interferers and self.inr != Impairments.inr:
            raise ValueError(f"inr={self.inr:g} needs interferers, got none")

    def describe_impairments(self) -> list[str]:
        """A few words for each impairment that is present."""
        others = f"{self.interferers} interferer{'s' * (self.interferers > 1)}"
        words = {
            f"{_listed(np.multiply(100, self.evm))}% EVM": self.evm,
            f"powers {_listed(self.powers)} dB": self.powers,
            f"{others} at an INR of {self.inr:g} dB": self.interferers,
        }
        return [text for text, is_present in words.items() if is_present]

    def propagate(
        self,
        x: np.ndarray,
        no: float,
        channel: Callable[[], np.ndarray],
        channel_power: float,
        normal: Callable[..., np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the sent symbols [...,K], the received ones [...,M] and their channel [...,M,K].

        Each call of `channel` draws new matrices of the mean power `channel_power`, and
        `normal(variance, *shape)` draws complex Gaussian numbers.
        """
        real = x.real.dtype
        if self.evm:
            x = x + normal(1, *x.shape) * np.array(self.evm, real)
        h = channel()
        if self.powers:
            h = h * 10 ** (np.array(self.powers, real) / 20)
        y = normal(no, *h.shape[:-1])
        _add_signals(y, h, x)
        # Users of another cell send Gaussian symbols everywhere, over further draws of the channel.
        variance = no * 10 ** (self.inr / 10) / channel_power
        for first in range(0, self.interferers, x.shape[-1]):
            g = channel()[..., : self.interferers - first]
            _add_signals(y, g, normal(variance, *x.shape[:-1], g.shape[-1]))
        return y, h


def _add_signals(y: np.ndarray, h: np.ndarray, x: np.ndarray) -> None:
    """y += Hx. Column by column is several times as fast as NumPy's product of small matrices."""
    for k in range(x.shape[-1]):
        y += h[..., k] * x[..., k, None]


def _listed(values: float | tuple[float, ...] | np.ndarray) -> str:
    return "/".join(f"{value:g}" for value in np.atleast_1d(values))
