"""LMMSE channel interpolation with covariances that it learns from each slot."""

import math
from typing import Any

from sionna.phy import config as sionna_config
from sionna.phy.nr import PUSCHPilotPattern
from sionna.phy.ofdm import BaseChannelInterpolator, PilotPattern, ResourceGrid

from .. import backend
from ..backend import Tensor
from ..engines import arrays
from ..engines.arrays import Array, abs2, library
from ..layers import checks, engine
from .estimation import Model


class AdaptiveInterpolator(BaseChannelInterpolator):
    r"""LMMSE channel interpolation that needs no statistics and no training.

    For each stream of each slot it learns the delay profile, the antennas' covariance, the Doppler
    spread and the frequency offset from the pilots themselves. A bad pilot or a step in the channel
    harms only its neighbourhood. It is the `interpolator` of Sionna's `LSChannelEstimator` or
    `PUSCHLSChannelEstimator`, for Kronecker pilots and any 5G DMRS.

    Parameters
    ----------
    pilot_pattern : sionna.phy.ofdm.PilotPattern or sionna.phy.ofdm.ResourceGrid
        Give the grid if it has `dc_null=True`, since the pattern does not show that gap.
    doppler : float
        The largest Doppler shift times the duration of an OFDM symbol, for pilots at a single
        time, which cannot show it. By default such a channel is taken to be constant.
    precision, device
        As for Sionna's interpolators.

    Input
    -----
    h_hat : [batch_size,num_rx,num_rx_ant,num_tx,num_streams_per_tx,num_pilot_symbols], complex
        Least-squares estimates at the pilots.
    err_var : float, broadcastable to the shape of `h_hat`
        Their error variances, which count as far as the pilots do not contradict them.

    Output
    ------
    h_hat, err_var : [batch_size,num_rx,num_rx_ant,num_tx,num_streams_per_tx,num_ofdm_symbols,
        num_effective_subcarriers], complex and float

    Examples
    --------
    >>> import numpy as np
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> grid = ResourceGrid(4, 12, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    >>> h_hat, err_var = AdaptiveInterpolator(grid)(np.ones((1, 1, 2, 1, 1, 12)), 0.01)
    >>> tuple(h_hat.shape), bool(np.allclose(h_hat, 1, atol=0.01))
    ((1, 1, 2, 1, 1, 4, 12), True)
    """

    def __init__(
        self,
        pilot_pattern: PilotPattern | ResourceGrid,
        doppler: float = 0.0,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        if not isinstance(pilot_pattern, PilotPattern | ResourceGrid):
            raise TypeError(
                f"pilot_pattern must be a PilotPattern or a ResourceGrid, got {pilot_pattern!r}"
            )
        precision = sionna_config.precision if precision is None else precision
        single = checks.option("precision", precision, ("single", "double")) == "single"
        super().__init__(precision=precision, **({} if device is None else {"device": device}))
        self._real = "float32" if single else "float64"
        self._complex = arrays.complex_dtype(self._real)
        pattern = getattr(pilot_pattern, "pilot_pattern", pilot_pattern)
        doppler = checks.number("doppler", doppler, 0, 0.5)
        is_dmrs = isinstance(pattern, PUSCHPilotPattern)
        self._model = Model(pilot_pattern, doppler, is_dmrs, is_raw=False)
        self._sizes = *map(int, pattern.mask.shape[:2]), self._model.combs.values.shape[1]

    @backend.unconverted
    def __call__(self, h_hat: Any, err_var: Any) -> tuple[Tensor, Tensor]:
        """Interpolate; the class docstring gives the shapes."""
        h_hat = backend.convert(h_hat, self._complex)
        err_var = backend.follow(backend.convert(err_var, self._real), h_hat)
        self._check(tuple(h_hat.shape), tuple(err_var.shape))
        combs = self._model.combs
        shape = *backend.shape_of(h_hat)[:5], combs.num_symbols, len(combs.frequencies)
        outputs = (shape, self._complex), (shape, self._real)
        native = engine.use_native("auto", h_hat)
        h, error = arrays.run(self._interpolate, [h_hat, err_var], outputs, native)
        return h, error

    def _interpolate(self, h_hat: Array, err_var: Array) -> tuple[Array, Array]:
        xp, (h, error, _) = library(h_hat), self._model.robust(*self._despread(h_hat, err_var))
        shape = (-1, *h_hat.shape[1:5], *h.shape[-2:])
        return xp.reshape(h, shape), xp.reshape(error, shape)

    def _check(self, shape: checks.Shape, err_shape: checks.Shape) -> None:
        if len(shape) != 6 or shape[3:] != self._sizes or not all(shape[1:3]):
            raise ValueError(
                "h_hat must have shape [batch_size,num_rx,num_rx_ant,num_tx,num_streams_per_tx,"
                f"num_pilot_symbols] with known sizes that end in {list(self._sizes)}, got "
                f"{list(shape)}"
            )
        pairs = zip(err_shape[::-1], shape[::-1], strict=False)
        if len(err_shape) > 6 or any(a not in (1, b, None) and b is not None for a, b in pairs):
            raise ValueError(
                f"err_var must broadcast to h_hat's shape {list(shape)}, got {list(err_shape)}"
            )

    def _despread(self, h_hat: Array, err_var: Array) -> tuple[Array, Array]:
        """The pilots [B,K,M,P,n] and their noise [B,K,M], with receivers on the batch axis."""
        xp, combs, antennas = library(h_hat), self._model.combs, h_hat.shape[2]
        sent = combs.values != 0
        weights = (sent / sent.sum(1, keepdims=True)).reshape(self._sizes).astype(self._real)
        noise = xp.sum(err_var * xp.constant(weights, h_hat), -1)
        noise = xp.reshape(noise + xp.zeros_like(xp.real(h_hat[..., 0])), (-1, antennas, len(sent)))
        members = combs.members.reshape(*combs.members.shape[:3], -1)
        x = xp.take(xp.reshape(h_hat, (-1, antennas, math.prod(self._sizes))), members, 2)
        x, noise = xp.swapaxes(x, 1, 2), xp.swapaxes(noise, 1, 2)
        z, count = xp.mean(x, -1), members.shape[-1]
        # `PUSCHLSChannelEstimator` has averaged over the cover code; `LSChannelEstimator` has not.
        scatter = xp.mean(abs2(x[..., 0] - z), (2, 3, 4))[..., None]
        return z, xp.where(scatter > 2e-3 * xp.mean(noise, -1, True), noise / count, noise)
