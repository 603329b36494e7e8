"""A Sionna `ChannelModel` of the user's own: its size, its power, and repeatable draws."""

import dataclasses
import hashlib
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..channel_files import matrices
from . import own

Paths = tuple[np.ndarray, np.ndarray]  # the gains and the delays of a `ChannelModel`

# The slots from which a model's mean power is measured, unless they have too many gains.
_PROBED_SLOTS = 1024
# Largest number of path gains that are kept of a dataset, or drawn to measure a power.
_MAX_GAINS = 2**24
# Largest number of channels that are read from a dataset, whose generator may never end.
_MAX_CHANNELS = 16384
# A mean power within this many standard errors of 1 is taken for 1.
_STANDARD_ERRORS = 4


@dataclasses.dataclass(frozen=True)
class OwnModel:
    """A model whose gains are multiplied by `scale`, or with "each" scaled to 1 in every slot.

    `gain_db` is the mean power after that, and `account` says what was found.
    """

    source: own.Importable | own.Given = dataclasses.field(compare=False)
    name: str = dataclasses.field(compare=False)
    account: str = dataclasses.field(compare=False)
    antennas: int
    streams: int
    digest: str
    scale: float | str
    gain_db: float

    def build(self) -> Callable[[int, int, float], Paths]:
        """The scaled model."""
        model = _load(self.source, self.name)

        def scaled(slots: int, symbols: int, rate: float) -> Paths:
            with own.locate_errors(self.source, f"channel {self.name}"):
                gains, delays = _draw(model, slots, symbols, rate)
            if self.scale != "each":
                return gains * self.scale, delays
            powers = _powers(gains).reshape(-1, 1, 1, 1, 1, 1, 1)
            return gains / np.sqrt(np.where(powers > 0, powers, 1)).astype(gains.real.dtype), delays

        return scaled


def read(channel: Any, normalize: bool | str, symbols: int) -> OwnModel:
    """Draw from a model, or its FILE.py:NAME, to learn its size and power. It loads the backend."""
    from ..sweeps.batches import seeded

    source = own.find(channel, "channel") if isinstance(channel, str) else own.Given(channel)
    if source is None:
        raise ValueError(f"channel must be FILE.py:NAME or MODULE:NAME, got {channel!r}")
    name = source.title
    with seeded("channel"), own.locate_errors(source, f"channel {name}"):
        model = _load(source, name)
        gains, delays = _draw(model, 1, symbols, 30e3)
        slots = min(_PROBED_SLOTS, max(_MAX_GAINS // gains.size, 2))
        if isinstance(model, _Dataset):
            gains, delays = model.gains, model.delays
        else:
            gains, delays = _draw(model, slots, symbols, 30e3)
    powers = _powers(gains)
    mean, error = powers.mean(), powers.std() / math.sqrt(len(powers))
    if not (0 < mean < math.inf and np.isfinite(delays).all()):
        raise ValueError(f"channel {name} must be finite and not zero, got a mean power of {mean}")
    mean = 1 if abs(mean - 1) <= _STANDARD_ERRORS * error + 1e-4 else float(mean)
    antennas, streams = gains.shape[2], gains.shape[3] * gains.shape[4]
    account = f"The channel {name} has {antennas} antennas and {streams} streams."
    if isinstance(model, _Dataset):
        account += f" Each slot gets one of its first {len(gains)} channels at random."
    decibels = 10 * math.log10(mean)
    if normalize == "each":
        account += " Each slot is scaled to a power of 1."
    elif mean != 1:
        account += (
            f" Its mean power of {decibels:.1f} dB is {'scaled to 1' if normalize else 'kept'}."
        )
        account += matrices.describe_spread(powers)
    scale = "each" if normalize == "each" else mean**-0.5 if normalize else 1.0
    digest = hashlib.sha256(gains.tobytes() + delays.tobytes() + repr(scale).encode()).hexdigest()
    return OwnModel(
        source, name, account, antennas, streams, digest, scale, decibels * (not normalize)
    )


def _powers(gains: np.ndarray) -> np.ndarray:
    """The power of each slot, summed over its paths."""
    return np.mean(np.abs(gains) ** 2, axis=(1, 2, 3, 4, 6), dtype=float).sum(axis=1)


def _load(source: own.Importable | own.Given, name: str) -> Any:
    """The model itself, also from a class or a function that builds it without arguments."""
    from ...backend import sionna_versions

    with own.locate_errors(source, f"channel {name}"):
        model = source.load()
        if inspect.isclass(model) or (inspect.isroutine(model) and not own.required(model)):
            model = model()
        generator = sionna_versions.dataset_generator(model)
        return model if generator is None else _Dataset(generator)


class _Dataset:
    """The channels of a `CIRDataset`, drawn at random.

    The dataset itself runs through them in turn, so a batch would depend on those before it.
    """

    def __init__(self, generator: Callable[[], Any]) -> None:
        from ... import backend
        from ..sweeps.batches import seeded

        channels = []
        with seeded("dataset"):
            for paths in generator():
                channels.append([backend.to_numpy(x) for x in paths])
                if len(channels) >= min(_MAX_CHANNELS, _MAX_GAINS // channels[0][0].size):
                    break
        if not channels:
            raise ValueError("channel must be a dataset with some channels, got an empty one")
        self.gains, self.delays = map(np.stack, zip(*channels, strict=True))

    def __call__(self, slots: int, *_: Any) -> Paths:
        from sionna.phy import config

        chosen = config.np_rng.integers(len(self.gains), size=slots)
        return self.gains[chosen], self.delays[chosen]


def _draw(model: Any, slots: int, symbols: int, rate: float) -> Paths:
    """That many slots, also from a model whose topology fixes its batch size."""
    from sionna.phy import config

    from ... import backend

    draws: list[Paths] = []
    while sum(len(gains) for gains, _ in draws) < slots:
        gains, delays = map(backend.to_numpy, model(slots, symbols, rate))
        if gains.ndim != 7 or not gains.size or gains.shape[1] != 1 or 1 < gains.shape[6] < symbols:
            raise ValueError(
                "channel must give gains [batch_size,num_rx,num_rx_ant,num_tx,num_tx_ant,num_paths,"
                f"num_time_steps] for one receiver, and 1 or {symbols} time steps, got "
                f"{list(gains.shape)}"
            )
        draws.append((np.broadcast_to(gains[..., :symbols], (*gains.shape[:6], symbols)), delays))
    gains, delays = (np.concatenate(x)[:slots] for x in zip(*draws, strict=True))
    return gains.astype(config.np_cdtype, copy=False), delays
