"""MMSE detection aided by lattice reduction."""

from typing import Any, ClassVar

import numpy as np

from ..layers import checks
from ..layers.base import register
from ..layers.options import Setting
from .host import Array, HostDetector, moments


class _LatticeDetector(HostDetector):
    """Detection in an LLL-reduced basis of the MMSE-extended channel."""

    _successive: ClassVar[bool]

    delta = Setting(lambda name, value: checks.number(name, value, 0.5, 1, above=True))

    def __init__(
        self, *common: Any, delta: float = 0.99, llr_clip: float | None = 8.0, **kwargs: Any
    ) -> None:
        super().__init__(*common, llr_clip=llr_clip, **kwargs)
        checks.option("constellation_type (a lattice)", self._modulation.kind, ("qam", "pam"))
        self.delta = delta

    def _search(self, gram: Array, matched: Array, cost: Array, points: Array) -> Array:
        from . import reduction

        # The points are corner + spacing · u, with Gaussian integers u from zero.
        corner = complex(points.real.min(), points.imag.min())
        real = self._modulation.kind == "pam"
        width = len(points) if real else 2 ** (self.num_bits_per_symbol // 2)
        spacing = -2 * corner.real / (width - 1)
        u = np.round((points - corner) / spacing)
        grid = np.zeros((width, 1 if real else width), np.int64)
        grid[u.real.astype(int), u.imag.astype(int)] = np.arange(len(points))

        mean, variance = moments(cost, points)
        loading = (0.5 if real else 1.0) / variance
        extended = gram + loading[..., None] * np.eye(self.num_streams)
        rhs = matched + loading * mean - corner * extended.sum(axis=2)
        if real:
            extended, rhs = extended.real + 0j, rhs.real + 0j
        lattice = extended * spacing**2, rhs * spacing, grid, self.delta, self._successive
        soft, summed = not self._readout.hard, self._readout.summed
        return reduction.search(gram, matched, cost, points, *lattice, soft, summed)


@register
class LRLinearDetector(_LatticeDetector):
    r"""Linear MMSE detection aided by lattice reduction (LR-MMSE-Linear).

    For :math:`y = Hx + n`, the whitened channel is extended by the MMSE regulariser and
    reduced by the complex LLL algorithm. The linear estimate is rounded in the reduced basis,
    transformed back and moved into the constellation. A prior enters the regulariser with its
    mean and variance. Soft output comes from a list: the decision, its neighbours in the
    reduced basis, and the best of these with one symbol changed.

    The layer searches on the CPU and is **not differentiable**.

    Parameters
    ----------
    output, demapping_method, num_streams, constellation_type, num_bits_per_symbol
        As for `MBDFDetector`; so are `constellation`, `hard_out`, `precision`, `extrinsic`, the
        inputs `(y, h, s, prior=None)` and the output.
        The constellation must be "qam" or "pam".
    delta : float in (0.5, 1]
        The constant of the Lovász condition. Larger values reduce further.
    llr_clip : float or None
        Bound on the magnitude of the extrinsic LLRs. A short list overstates them.

    Examples
    --------
    >>> import numpy as np
    >>> detector = LRLinearDetector("symbol", "maxlog", 2, "qam", 2, hard_out=True)
    >>> h = np.array([[1.0, 0.5], [0.5, 1.0]])
    >>> y = h @ np.array([-1 + 1j, 1 + 1j]) / np.sqrt(2)
    >>> np.array(detector(y, h, 0.1 * np.eye(2))).tolist()
    [2, 0]
    """

    _successive = False


@register
class LRSICDetector(_LatticeDetector):
    r"""MMSE successive cancellation aided by lattice reduction (LR-MMSE-SIC).

    As `LRLinearDetector`, but the reduced coordinates are rounded one by one in V-BLAST order,
    each with the earlier ones cancelled.

    It has the same parameters, inputs and output, and is **not differentiable** either.

    Examples
    --------
    >>> import numpy as np
    >>> detector = LRSICDetector("symbol", "maxlog", 2, "qam", 2, hard_out=True)
    >>> h = np.array([[1.0, 0.5], [0.5, 1.0]])
    >>> y = h @ np.array([-1 + 1j, 1 + 1j]) / np.sqrt(2)
    >>> np.array(detector(y, h, 0.1 * np.eye(2))).tolist()
    [2, 0]
    """

    _successive = True
