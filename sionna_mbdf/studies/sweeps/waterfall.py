"""Finding the SNRs over which an error rate falls."""

import functools
import math
from collections.abc import Callable

COARSE = 4.0  # The first step of the search, in dB.
FINEST = 0.25  # Its smallest step.
INSIDE = 3  # How many points should lie inside a waterfall.
REACH = 56.0  # How far the search goes from its start, in dB.
DECADES_PER_STEP = 0.4  # How much the error rate may fall between two of the deeper points.
MARGIN = 1.5  # The deeper points go this many times as far as the slope says they must.
FLOOR = 0.7  # A rate that keeps this share over two coarse steps has reached its floor.


def points(rate: Callable[[float], float], start: float, high: float, low: float) -> list[float]:
    """Evenly spaced points from a `rate` above `high` to one below `low`, or to its floor.

    The step is halved until three of them lie between. All are multiples of their step, so
    the points of several receivers and runs coincide. `rate` is asked once for each.
    """
    rate = functools.cache(rate)
    first = last = start = COARSE * round(start / COARSE)
    while rate(first) < high and first > start - REACH:
        first -= COARSE
    while rate(last) > low and last < start + REACH and not _on_floor(rate, first, last, high):
        last += COARSE
    step = COARSE
    while True:
        grid = [first + i * step for i in range(round((last - first) / step) + 1)]
        end = next((i for i, x in enumerate(grid) if rate(x) <= low), len(grid) - 1)
        failing = [i for i in range(end) if rate(grid[i]) >= high]
        if len(failing) == end and rate(grid[end]) >= high:
            return grid[:: max(len(grid) // 5, 1)]  # it never falls, and these points show that
        grid = grid[max(failing, default=0) : end + 1]
        if len(grid) >= INSIDE + 2 or step <= FINEST or len(grid) == 1:
            return grid
        first, last, step = grid[0], grid[-1], step / 2


def deeper(grid: list[float], rate: Callable[[float], float], target: float) -> list[float]:
    """Points from the end of a waterfall's `grid` to well past where it should reach `target`.

    A probe cannot show such rates, so the slope of its lower half is carried on. The points
    are close enough for the first one below the target to get its errors soon.
    """
    counted = [(x, rate(x)) for x in grid if rate(x) > 0]
    if len(counted) < 2 or counted[-1][1] <= target:
        return []
    (first, a), (last, b) = counted[(len(counted) - 1) // 2], counted[-1]
    before = [earlier for x, earlier in counted if x <= last - 2 * COARSE]
    if a < 2 * b or (before and b > FLOOR * before[-1]):
        return []
    db_per_decade, step = (last - first) / math.log10(a / b), grid[-1] - grid[-2]
    while step > max(db_per_decade * DECADES_PER_STEP, FINEST):
        step /= 2
    reach = min(MARGIN * db_per_decade * math.log10(b / target), REACH)
    return [last + step * (i + 1) for i in range(math.ceil(reach / step) + 1)]


def _on_floor(rate: Callable[[float], float], first: float, x: float, high: float) -> bool:
    """Whether the rate has begun to fall, and has then hardly moved for two steps."""
    before = x - 2 * COARSE
    return before >= first and rate(before) < high and rate(x) > FLOOR * rate(before)
