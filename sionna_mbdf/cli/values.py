"""Numbers as people type them. What could mean two things is refused, with the cause."""

import argparse
import math
import re
from fractions import Fraction
from typing import NamedTuple

LOWEST_DB, HIGHEST_DB, MAX_POINTS = -100, 200, 1000


class Points(NamedTuple):
    """Values in dB, and what the user should be told about how they were read."""

    values: list[float]
    notes: list[str]


def _tidy(text: str) -> str:
    """Without spaces, and with the minus signs of word processors mended."""
    return re.sub("[−–]", "-", text).strip()


def _exact(text: str, form: str) -> Fraction:
    tidy = _tidy(text)
    if "," in tidy:
        raise argparse.ArgumentTypeError(
            f"must have no comma, got {text!r}; decimals take a point, thousands no separator"
        )
    try:
        if re.search(r"e[-+]?\d{4}", tidy.lower()):
            raise ValueError
        number = Fraction(tidy)
        float(number)
    except (ValueError, ZeroDivisionError, OverflowError):
        raise argparse.ArgumentTypeError(f"must be {form}, got {text!r}") from None
    return number


def whole(text: str) -> int:
    """An integer, such as 1000 or 1e3."""
    number = _exact(text, "a whole number")
    if number.denominator != 1:
        raise argparse.ArgumentTypeError(f"must be a whole number, got {text!r}")
    if re.fullmatch(r"\d+\.\d{3}", text.strip()):
        raise argparse.ArgumentTypeError(f"must have no separator of thousands, got {text!r}")
    return int(number)


def real(text: str) -> float:
    """A number such as 0.125, 1/8 or 12.5%."""
    number = text.strip().removesuffix("%")
    return float(_exact(number, "like 0.75, 3/4 or 75%") / (1 if number == text.strip() else 100))


def error_rate(text: str) -> float:
    """A number between 0 and 1."""
    if not 0 < (rate := real(text)) < 1:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1, as 1e-3 or 10%, got {text!r}")
    return rate


def decibel(text: str) -> float:
    """One value in dB."""
    form = f"a number from {LOWEST_DB} to {HIGHEST_DB} dB"
    number = float(_exact(re.sub(r"(?i)\s*db\s*$", "", text), form))
    if not LOWEST_DB <= number <= HIGHEST_DB:
        raise argparse.ArgumentTypeError(f"must be {form}, got {text!r}")
    return number


def decibels(text: str) -> Points:
    """Values and ranges in dB, apart by commas or spaces."""
    tidy = re.sub(r"\s*:\s*", ":", _tidy(text))
    _refuse_decimal_comma(tidy)
    points = Points([], [])
    for part in re.split(r"[,;\s]+", re.sub(r"(?i)db|[\[\]]", "", tidy)):
        if part:
            values, notes = _range(part) if ":" in part else ([decibel(part)], [])
            points.values.extend(values)
            points.notes.extend(notes)
    return points


def _refuse_decimal_comma(text: str) -> None:
    """A lone comma parts a list, unless what follows it could as well be decimals."""
    pair = re.search(r"(-?\d+),(\d+)", text)
    if pair and text.count(",") == 1 and not re.search(r"[.\[]", text):
        before, after = pair.groups()
        if len(after) == 1 or after[0] == "0" or int(after) <= int(before):
            raise argparse.ArgumentTypeError(
                f"the comma in {text!r} may be a decimal comma or part two values; "
                f"write {text.replace(',', '.')} or {text.replace(',', ' ')}"
            )


def _steps(first: float, last: float, step: float) -> tuple[list[float], bool]:
    """The values, and whether they end on `last`."""
    count = (last - first) / step if step else -1
    if not 0 <= count < MAX_POINTS:
        return [], False
    values = [round(first + i * step, 9) + 0.0 for i in range(int(count + 1e-9) + 1)]
    return values, math.isclose(values[-1], last, abs_tol=1e-8)


def _range(text: str) -> Points:
    numbers = [decibel(part) for part in text.split(":")]
    if len(numbers) == 2 and (values := _steps(numbers[0], numbers[1], 1)[0]):
        return Points(values, [f"Read {text} in steps of 1 dB."])
    if len(numbers) == 3:
        first, middle, end = numbers
        ours, ours_ends = _steps(first, middle, end)
        matlabs, matlabs_ends = _steps(first, end, middle)
        # 5:5:20 does end on 5, but nobody writes one value so.
        if matlabs_ends and len(matlabs) > 1 and not (ours_ends and len(ours) > 1):
            how = f"from {first:g} to {end:g} dB in steps of {middle:g}"
            return Points(matlabs, [f"Read {text} as MATLAB's FIRST:STEP:LAST, {how}."])
        if ours_ends or len(ours) > 1:
            both = len(matlabs) > 2 and matlabs != ours
            how = f"from {first:g} to {ours[-1]:g} dB in steps of {end:g}"
            return Points(ours, [f"Read {text} as FIRST:LAST:STEP, {how}."] * both)
    raise argparse.ArgumentTypeError(
        f"a range must be FIRST:LAST:STEP, or MATLAB's FIRST:STEP:LAST that ends on LAST, of 2 to "
        f"{MAX_POINTS} points, got {text!r}"
    )
