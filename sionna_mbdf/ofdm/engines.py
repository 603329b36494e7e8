"""Which front end serves a call."""

from typing import Any

import keras

from ..backend import Tensor
from ..ordering import _Ordering
from . import front_end
from .layout import Layout
from .shapes import Received


def detect(
    detector: Any, layout: Layout, inputs: Received, pilots: Tensor | None, prior: Tensor | None
) -> Tensor:
    """The output of `detector` on the data of `layout`; it and `prior` are [b,R·K,D,...]."""
    # A user's own ordering is promised h and s as they are, and may depend on more than HᴴS⁻¹H.
    ordering = getattr(detector, "ordering", None)
    whiten = not isinstance(ordering, keras.layers.Layer) or isinstance(ordering, _Ordering)
    whiten = whiten and layout.has_low_rank_noise(inputs.y.shape[2])
    return front_end.detect(detector, layout, inputs, pilots, prior, whiten)
