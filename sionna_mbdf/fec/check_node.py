"""The magnitudes that a check node of the layered decoder sends, for both engines.

Only the weakest few inputs count (λ-min: Guilloud, Boutillon and Danger, 2003). The weakest edge
gets the combination of the others, and every other edge that of all (A-min*: Jones et al., 2003).
"""

import functools
from collections.abc import Sequence

from ..engines.elementwise import Number, maximum, minimum

# How many of the weakest inputs each rule reads.
NUM_INPUTS = {"boxplus-phi": 4, "boxplus": 4, "minsum": 2, "min": 2, "offset-minsum": 2}

# Boxplus uses the approximation log(1 + e⁻ˣ) ≈ max(0, height − slope·x).
_HEIGHT = 0.63  # its value at x = 0
_SLOPE = 0.24  # its fall per unit of x
_OFFSET = 0.5  # as in Sionna's offset min-sum


def _boxplus(a: Number, b: Number) -> Number:
    """min(a,b) − log(1 + e^−|a−b|) + log(1 + e^−(a+b)), with the line above for both terms."""
    low, high = minimum(a, b), maximum(a, b)
    lowered = low * (1 - _SLOPE) + (high * _SLOPE - _HEIGHT)
    return maximum(low * (1 - 2 * _SLOPE), minimum(low, lowered))


def magnitudes(weakest: Sequence[Number], rule: str) -> tuple[Number, Number]:
    """From input magnitudes in ascending order, the output to the weakest edge and to the rest."""
    if NUM_INPUTS[rule] == 2:
        offset = _OFFSET * (rule == "offset-minsum")
        return maximum(weakest[1] - offset, 0.0), maximum(weakest[0] - offset, 0.0)
    others = functools.reduce(_boxplus, weakest[:0:-1])
    return others, _boxplus(others, weakest[0])
