"""What a built-in link is: its settings, the sizes that follow from them, and their limits."""

import dataclasses
import math
from typing import Any

from ...layers import checks
from ..channel_files.matrices import MAX_ANTENNAS, Channels
from . import impairments, pusch, units
from .models import OwnModel

MODULATIONS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
CODES = ("none", "conv", "ldpc")
DECODERS = ("layered", "sionna")
_DELAY_LINES = [f"{kind}-{x}" for kind in ("tdl", "cdl") for x in "abcde"]
CHANNELS = ("rayleigh", "umi", *_DELAY_LINES, "double-tdl")
# The kinds of channel knowledge, and what a figure calls them.
CSI = {
    "perfect": "known channel",
    "ls": "LS channel estimate",
    "lmmse": "LMMSE channel estimate",
    "learned": "learned channel estimate",
    "nearest": "nearest-pilot channel estimate",
    "irc": "IRC channel estimate",
}
# The options that take one value for all streams, or one for each.
PER_STREAM = ("modulation", "mcs", *impairments.PER_USER)
# The options that each family of channels has no use for.
_MOTION = ("speed", "delay_spread")
_GRID = ("mcs", "mcs_table", "carrier", "spacing", "prbs", "pilot_symbols", *_MOTION)
UNUSED: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("rayleigh", "file"), _GRID),
    **dict.fromkeys(("tdl", "cdl"), ()),
    "umi": ("delay_spread",),
    "double": _MOTION,
    "model": ("carrier", *_MOTION),
}

SYMBOLS = 14  # in a slot
MAX_PRBS = 275
MAX_TRIALS = 2**20  # in a batch
MAX_VALUES = 2**29  # Largest number of values in a batch.
_DEFAULT_VALUES = 2**25  # The same, if the user gives no batch size.
_CODEWORD_BITS = 1152  # on a flat link
# How many values a decoder holds for each coded bit.
_VALUES_PER_CODED_BIT = 16
# How many copies of the channel an estimator holds.
_CHANNEL_COPIES = 12
# Sionna's fading holds 20 sinusoids on each of 24 paths, for each antenna, stream and symbol.
_VALUES_OF_FADING = 24 * 20 * SYMBOLS


def family_of(channel: Any) -> str:
    """The key of `UNUSED` to which a channel belongs."""
    own = {Channels: "file", OwnModel: "model"}
    return own.get(type(channel)) or channel.partition("-")[0]


@dataclasses.dataclass(frozen=True)
class LinkSettings(impairments.Impairments):
    """A built-in link. The flags of the commands have the same names."""

    channel: str | Channels | OwnModel = "rayleigh"
    streams: int = 4
    antennas: int = 4
    modulation: str | tuple[str, ...] = "16qam"
    code: str = "none"
    rate: float = 1.0  # with several MCS, that of all coded bits together
    correlation: float = 0.0
    csi: str = "perfect"
    ebno: bool = False
    batch_size: int = 1
    decoder: str = "layered"
    speed: float = 3.0
    delay_spread: float = 100e-9
    carrier: float = 3.5e9
    spacing: float = 30e3
    prbs: int = 4
    pilot_symbols: tuple[int, ...] = (2, 11)
    mcs: int | tuple[int, ...] | None = None
    mcs_table: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.channel, Channels | OwnModel):
            checks.option("channel", self.channel, CHANNELS)
        checks.count("streams", self.streams, checks.MAX_STREAMS)
        checks.count("antennas", self.antennas, MAX_ANTENNAS)
        for name in self.for_each_stream("modulation"):
            checks.option("modulation", name, MODULATIONS)
        for name in sorted(PER_STREAM):
            if len(each := self.for_each_stream(name)) != self.streams:
                raise ValueError(
                    f"{name} must be one value, or one for each of the {self.streams} streams, "
                    f"got {list(each)}"
                )
        super().__post_init__()
        checks.option("code", self.code, CODES)
        checks.number("correlation", self.correlation, 0, 0.999)
        checks.flag("ebno", self.ebno)
        checks.option("decoder", self.decoder, DECODERS)
        if self.code == "ldpc":
            checks.number("rate (for code 'ldpc')", self.rate, 0.2, 0.92 if self.mcs is None else 1)
        elif self.rate not in ((1 / 2, 1 / 3) if self.code == "conv" else (1,)):
            allowed = "1/2 or 1/3" if self.code == "conv" else "1"
            raise ValueError(f"rate must be {allowed} for code {self.code!r}, got {self.rate!r}")
        self.check_csi(self.csi)
        if self.correlation and self.family not in ("rayleigh", "tdl"):
            raise ValueError(
                f"correlation must be 0 for channel {self._name!r}, which brings its own, "
                f"got {self.correlation}"
            )
        if self.ofdm:
            self._check_grid()
        why = f"a batch of this link may hold {MAX_VALUES:.1e} numbers; raise max_batches instead"
        most = min(MAX_VALUES // self._values_per_trial, MAX_TRIALS)
        checks.count("batch_size", self.batch_size, most, why=why)

    def check_csi(self, csi: str) -> None:
        """Refuse a kind of channel knowledge that this link does not have."""
        if checks.option("csi", csi, CSI) != "perfect" and not self.ofdm:
            raise ValueError(f"csi must be 'perfect' for channel {self._name!r}, got {csi!r}")

    def _check_grid(self) -> None:
        why = "each stream needs a pilot" if self.streams > 12 else ""
        checks.count("prbs", self.prbs, MAX_PRBS, math.ceil(self.streams / 12), why)
        for symbol in self.pilot_symbols:
            checks.count("each of pilot_symbols (counted from 0)", symbol, SYMBOLS - 1, 0)
        if not 0 < len(set(self.pilot_symbols)) == len(self.pilot_symbols) < SYMBOLS:
            raise ValueError(
                f"pilot_symbols must be 1 to {SYMBOLS - 1} different symbols, "
                f"got {list(self.pilot_symbols)}"
            )
        if self.mcs is not None:
            pusch.dmrs(self.pilot_symbols, self.streams)
            spacings = [units.format_quantity("spacing", x) for x in pusch.SPACINGS]
            checks.option(
                "spacing (with mcs)", units.format_quantity("spacing", self.spacing), spacings
            )
        if self._values_per_trial > MAX_VALUES:
            raise ValueError(
                f"a slot may hold {MAX_VALUES:.1e} numbers, got {self._values_per_trial:.1e}; "
                f"lower prbs from {self.prbs} or antennas from {self.antennas}"
            )

    @property
    def family(self) -> str:
        """One of "rayleigh", "file", "umi", "tdl", "cdl", "double" and "model"."""
        return family_of(self.channel)

    @property
    def ofdm(self) -> bool:
        """Whether a trial is a slot of a resource grid."""
        return self.family not in ("rayleigh", "file")

    @property
    def gain_db(self) -> float:
        """The mean power of the channel, which only the user's own need not have at 0 dB."""
        return getattr(self.channel, "gain_db", 0.0)

    def for_each_stream(self, name: str) -> tuple[Any, ...]:
        """The values of an option in `PER_STREAM`."""
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value,) * self.streams

    @property
    def users_differ(self) -> bool:
        """Whether some option is given for each stream."""
        return any(isinstance(getattr(self, name), tuple) for name in PER_STREAM)

    @property
    def mixed(self) -> bool:
        """Whether the streams differ in their modulation."""
        return isinstance(self.modulation, tuple)

    @property
    def blocks_on_streams(self) -> bool:
        """Whether each block lies on one stream. Otherwise it fills whole vectors."""
        return self.ofdm and (self.mcs is not None or not self.mixed)

    @property
    def stream_bits(self) -> list[int]:
        """The bits per symbol of each stream."""
        return [MODULATIONS[name] for name in self.for_each_stream("modulation")]

    @property
    def num_bits(self) -> int:
        """Bits per symbol of the largest modulation."""
        return max(self.stream_bits)

    @property
    def subcarriers(self) -> int:
        """The width of the grid."""
        return 12 * self.prbs

    @property
    def data_symbols(self) -> list[int]:
        """The OFDM symbols without pilots."""
        return [symbol for symbol in range(SYMBOLS) if symbol not in self.pilot_symbols]

    @property
    def blocks_per_trial(self) -> int:
        """One on a flat link. On a grid one per stream, or the fewest that the LDPC code holds."""
        if not self.ofdm:
            return 1
        vectors, least = self.vectors_per_trial, self.streams
        if self.code == "ldpc" and self.mcs is None:
            most = 8448 if self.rate > 0.334 else 3824  # only base graph 2 has the lowest rates
            least = max(least, math.ceil(self.rate * vectors * sum(self.stream_bits) / most))
        if self.blocks_on_streams:
            return self.streams * _divisor(vectors, math.ceil(least / self.streams))
        return _divisor(vectors // self._bits_per_step, least)

    @property
    def vectors_per_trial(self) -> int:
        """A slot's data, one uncoded vector, or a codeword of at least 1152 bits."""
        if self.ofdm:
            return len(self.data_symbols) * self.subcarriers
        if self.code == "none":
            return 1
        vectors = math.ceil(_CODEWORD_BITS / sum(self.stream_bits))
        return math.ceil(vectors / self._bits_per_step) * self._bits_per_step

    @property
    def vectors(self) -> int:
        """How many vectors of a batch carry data."""
        return self.batch_size * self.vectors_per_trial

    @property
    def x_label(self) -> str:
        """What a point of the link means."""
        return "Eb/N0 [dB]" if self.ebno else "SNR [dB]"

    @property
    def _bits_per_step(self) -> int:
        """A convolutional codeword's length is a multiple of this."""
        return round(1 / self.rate) if self.code == "conv" else 1

    @property
    def _elements_per_trial(self) -> int:
        return SYMBOLS * self.subcarriers if self.ofdm else self.vectors_per_trial

    @property
    def _values_per_trial(self) -> int:
        gains = self.antennas * self.streams
        channel = self.antennas**2 + gains * (_CHANNEL_COPIES if self.ofdm else 1)
        decoder = _VALUES_PER_CODED_BIT * sum(self.stream_bits) * (self.code != "none")
        return (
            self._elements_per_trial * (channel + decoder) + gains * _VALUES_OF_FADING * self.ofdm
        )

    @property
    def _name(self) -> str:
        return self.channel if isinstance(self.channel, str) else self.channel.name

    def with_vectors(self, vectors: int) -> "LinkSettings":
        """The same link with about that many vectors in a batch, if they fit."""
        fitting = max(_DEFAULT_VALUES // self._values_per_trial, 1)
        trials = min(math.ceil(vectors / self._elements_per_trial), fitting)
        return dataclasses.replace(self, batch_size=trials)

    def to_json(self) -> dict[str, Any]:
        """The settings as JSON values. The user's own channels count by their content alone."""
        names = [x.name for x in dataclasses.fields(self) if x.name not in UNUSED[self.family]]
        values = {name: getattr(self, name) for name in names}
        if not isinstance(self.channel, str):
            values["channel"] = {"sha256": self.channel.digest}
        if isinstance(self.channel, Channels):
            values["channel"]["count"] = len(self.channel.h)
        return values

    def describe(self) -> str:
        """One line for titles."""
        channels = {"rayleigh": "Rayleigh", "umi": "UMi", "double": "double TDL"}
        channels |= dict.fromkeys(("file", "model"), self._name)
        modulation = _joined(self.modulation).replace("qam", "-qam").upper()
        code = {"conv": "convolutional code", "ldpc": "LDPC"}.get(self.code)
        parts = [f"{self.streams}×{self.antennas} {modulation}"]
        parts.append(channels.get(self.family, self._name.upper()))
        if self.mcs is None:
            parts.append(f"rate-{self.rate:.2g} {code}" if code else "uncoded")
        else:
            parts.append(
                f"PUSCH with MCS {_joined(self.mcs)}{' of table 2' * (self.mcs_table == 2)}"
            )
        changed = {k: v for k, v in self.to_json().items() if v != getattr(LinkSettings, k)}
        parts += [
            units.format_quantity(name, changed[name]) for name in units.UNITS if name in changed
        ]
        words = {
            "prbs": f"{self.prbs} PRBs",
            "pilot_symbols": f"pilot symbols {list(self.pilot_symbols)}",
            "decoder": "Sionna's decoder",
            "correlation": f"correlation {self.correlation:g}",
            "csi": CSI[self.csi],
        }
        parts += [text for name, text in words.items() if name in changed]
        return ", ".join(parts + self.describe_impairments())


def _joined(value: Any) -> str:
    return "/".join(map(str, value if isinstance(value, tuple) else [value]))


def _divisor(number: int, least: int) -> int:
    """The smallest divisor of `number` that is at least `least`."""
    return next((n for n in range(least, number) if number % n == 0), number)
