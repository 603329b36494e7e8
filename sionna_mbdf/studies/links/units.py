"""Quantities as people write them: "120km/h", "300 ns", "3.5GHz"."""

import re
from decimal import Decimal
from typing import Any, NamedTuple

from ...layers import checks


class Unit(NamedTuple):
    """The sizes of a quantity's units, the first being SI's, and its limits in that one."""

    sizes: dict[str, float]
    low: float
    high: float


_HERTZ = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
UNITS = {
    "speed": Unit({"m/s": 1, "km/h": 1 / 3.6, "mph": 0.44704}, 0, 1e4),
    "delay_spread": Unit({"s": 1, "µs": 1e-6, "ns": 1e-9}, 1e-9, 2e-5),
    "carrier": Unit(_HERTZ, 2e8, 1.5e11),
    "spacing": Unit(_HERTZ, 1e3, 9.6e5),
    "max_time": Unit({"s": 1, "min": 60, "h": 3600}, 1e-3, 1e9),
}
_SPELLINGS = {"kmh": "km/h", "kph": "km/h", "kmph": "km/h", "km/hr": "km/h", "mps": "m/s"}
_SPELLINGS |= {"us": "µs", "sec": "s", "mins": "min"}


def quantity(name: str, value: Any) -> float:
    """A number in SI units, or a text. A text may lack its unit if only one can be meant."""
    sizes, low, high = UNITS[name]
    if not isinstance(value, str):
        return checks.number(f"{name} (in {next(iter(sizes))})", value, low, high)
    parsed = re.fullmatch(r"\s*(\d*\.?\d+(?:e[-+]?\d{1,3})?)\s*(\D*?)\s*", value.lower())
    word = _SPELLINGS.get(parsed[2], parsed[2]).casefold() if parsed else None
    meant = {unit: size for unit, size in sizes.items() if word in ("", unit.casefold())}
    if not (parsed and meant):
        hint = "; decimals take a point" * ("," in value)
        raise ValueError(f"{name} must be a number with {' or '.join(sizes)}, got {value!r}{hint}")
    # In decimal, so that 0.3µs and 300ns are the same link.
    readings = {u: float(Decimal(parsed[1]) * Decimal(str(size))) for u, size in meant.items()}
    possible = {unit: float(f"{x:.12g}") for unit, x in readings.items() if low <= x <= high}
    if not possible:
        limits = f"from {format_quantity(name, low)} to {format_quantity(name, high)}"
        raise ValueError(f"{name} must be {limits}, got {value!r}")
    if len(set(possible.values())) > 1:
        forms = " or ".join(f"{parsed[1]}{unit}" for unit in possible)
        raise ValueError(f"{name} needs a unit, got {value!r}; write {forms}")
    return next(iter(possible.values()))


def format_quantity(name: str, value: float) -> str:
    """`value` in the largest unit that it fills; a speed in the one that makes it round."""
    if name == "speed":
        texts = [f"{value / size:.4g} {unit}" for unit, size in UNITS[name].sizes.items()]
        return next((text for text in texts if "." not in text), texts[0])
    sizes = sorted(UNITS[name].sizes.items(), key=lambda item: -item[1])
    unit, size = next((item for item in sizes if value >= item[1]), sizes[-1])
    return f"{value / size:.4g} {unit}"
