"""The channel and the covariance of noise and interference, from a received slot."""

import math
from types import SimpleNamespace
from typing import Any, Self

import keras
import numpy as np
from sionna.phy.nr import PUSCHPilotPattern
from sionna.phy.ofdm import ResourceGrid

from .. import backend
from ..backend import Tensor
from ..engines import arrays
from ..engines.arrays import Array, abs2, adjoint, library, times
from ..layers import checks
from ..layers import engine as engines
from ..layers.base import Layer
from . import grids, shapes
from . import noise as noises
from .slots import SlotModel


@keras.saving.register_keras_serializable(package="sionna_mbdf.ofdm")
class AdaptiveEstimator(Layer):
    r"""Estimates the channel, and the covariance of noise and interference, from a slot's pilots.

    The channel is that of `AdaptiveInterpolator`. The covariance is learned over the band from what
    that leaves of the pilots, for interference rejection combining (IRC). The grid detectors take
    it in place of `no`, as in `detector(y, *estimator(y))`.

    Parameters
    ----------
    resource_grid : sionna.phy.ofdm.ResourceGrid
        With pilots that `AdaptiveInterpolator` takes.
    doppler : float
        As for `AdaptiveInterpolator`.
    precision : None, "single" or "double"
    return_covariance : bool
        If false, the output is that of Sionna's channel estimators.
    is_dmrs : bool, optional
        Whether the pilots are a 5G DMRS, whose adjacent symbols belong together. By default,
        whether they are a `PUSCHPilotPattern`.
    engine : "auto", "native" or "tensor"

    Input
    -----
    y : [batch_size,num_rx,num_rx_ant,num_ofdm_symbols,fft_size], complex
    no : optional, [batch_size,num_rx,num_rx_ant] or its first axes, float
        A hint, which counts as far as the pilots do not contradict it.

    Output
    ------
    h_hat, err_var : [batch_size,num_rx,num_rx_ant,num_tx,num_streams_per_tx,num_ofdm_symbols,
        num_effective_subcarriers], complex and float
    covariance : [batch_size,num_rx,1,num_effective_subcarriers,num_rx_ant,num_rx_ant], complex

    Examples
    --------
    >>> grid = ResourceGrid(4, 12, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    >>> [tuple(x.shape) for x in AdaptiveEstimator(grid)(np.ones((3, 1, 2, 4, 12)))]
    [(3, 1, 2, 1, 1, 4, 12), (3, 1, 2, 1, 1, 4, 12), (3, 1, 1, 12, 2, 2)]
    """

    _complex_inputs = ("y",)
    _real_inputs = ("no",)

    def __init__(
        self,
        resource_grid: ResourceGrid,
        doppler: float = 0.0,
        precision: str | None = None,
        *,
        return_covariance: bool = True,
        is_dmrs: bool | None = None,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        if not isinstance(resource_grid, ResourceGrid):
            raise TypeError(f"resource_grid must be a Sionna ResourceGrid, got {resource_grid!r}")
        if is_dmrs is None:
            is_dmrs = isinstance(resource_grid.pilot_pattern, PUSCHPilotPattern)
        self.doppler = checks.number("doppler", doppler, 0, 0.5)
        self.engine = engines.checked(engine)
        self.return_covariance = checks.flag("return_covariance", return_covariance)
        model = SlotModel(resource_grid, self.doppler, checks.flag("is_dmrs", is_dmrs))
        self._parts_of_grid = SimpleNamespace(grid=resource_grid, model=model)  # hidden from Keras
        self._config.add(doppler=self.doppler, return_covariance=self.return_covariance)
        self._config.add(is_dmrs=bool(is_dmrs), engine=engine)

    @property
    def _model(self) -> SlotModel:
        return self._parts_of_grid.model

    def _check(self, y: Any, no: Any = None) -> None:
        grid, first = self._parts_of_grid.grid, ("batch_size", "num_rx", "num_rx_ant")
        sizes = {axis: int(getattr(grid, axis)) for axis in ("num_ofdm_symbols", "fft_size")}
        shapes.check_axes("y", y.shape, (*first, *sizes), sizes)
        if not all(y.shape[1:3]):
            raise ValueError(f"num_rx and num_rx_ant must be known and at least 1, got {y.shape}")
        if no is not None:
            sizes = dict(zip(first, y.shape, strict=False))
            shapes.check_axes("no", no.shape, first[: len(no.shape)], sizes, shared=first)

    def _channel_shape(self, first: tuple[Any, ...]) -> tuple[Any, ...]:
        grid = self._parts_of_grid.grid
        streams = int(grid.num_tx), int(grid.num_streams_per_tx)
        return *first[:3], *streams, *self._model.is_data.shape[1:]

    def _outputs(self, shape: tuple[Any, ...]) -> list[backend.Output]:
        channel = self._channel_shape(shape)
        covariance = (*shape[:2], 1, channel[-1], shape[2], shape[2]), self._cdtype
        estimate = [(channel, self._cdtype), (channel, self._rdtype)]
        return estimate + [covariance] * self.return_covariance

    def _run(self, function: Any, y: Tensor, no: Tensor | None, outputs: Any) -> list[Tensor]:
        """`function(y, h, error, noise)` of the slots, with the receivers on the batch axis."""

        def estimated(y: Array, no: Array | None) -> list[Array]:
            xp, hint = library(y), by_antenna(no, y)
            y = xp.take(xp.reshape(y, (-1, *y.shape[2:])), self._model.frequencies, 3)
            hint = None if hint is None else xp.reshape(hint, (-1, y.shape[1]))
            results = function(y, *self._model.robust(y, hint))
            pairs = zip(results, outputs, strict=False)
            return [xp.reshape(xp.cast(x, dtype), (-1, *shape[1:])) for x, (shape, dtype) in pairs]

        return arrays.run(estimated, [y, no], outputs, engines.use_native(self.engine, y))

    def call(self, y: Tensor, no: Tensor | None = None) -> tuple[Tensor, ...]:
        """Estimate; the class docstring gives the shapes."""

        def results(y: Array, h: Array, error: Array, noise: noises.Noise) -> list[Array]:
            cells = noise.covariance, noises.cell_size(y.shape[1]), y.shape[3], 1
            return [h, error, times(noises.on_subcarriers(*cells), noise.boost[..., None, None])]

        return tuple(self._run(results, y, no, self._outputs(backend.shape_of(y))))

    def _whitened(self, y: Tensor, no: Tensor | None) -> list[Tensor]:
        """`y`, `h_hat` and `err_var` in white noise of variance 1, for a grid without guards."""

        def results(y: Array, h: Array, error: Array, noise: noises.Noise) -> list[Array]:
            return [*(noises.whitened(noise, x) for x in (y, h)), noises.relative(noise, error)]

        shape = backend.shape_of(y)
        return self._run(results, y, no, [(shape, self._cdtype), *self._outputs(shape)[:2]])

    def _quality(self, y: Tensor, no: Tensor | None) -> list[Tensor]:
        """The SINR [B,R,num_tx,streams] behind an LMMSE filter, and the noise level [B,R,M]."""

        def results(y: Array, h: Array, error: Array, noise: noises.Noise) -> list[Array]:
            xp, symbols = library(y), np.arange(0, y.shape[2], 3)
            h, error = (xp.take(x, symbols, 3) for x in (h, error))
            total = 1 + xp.sum(noises.relative(noise, error), 2, True)
            h = xp.cast(times(noises.whitened(noise, h), 1 / xp.sqrt(total)), "complex128")
            h = xp.transpose(
                xp.reshape(h, (-1, *h.shape[1:3], math.prod(h.shape[3:]))), (0, 3, 1, 2)
            )
            eye = xp.constant(np.eye(h.shape[3]), y)
            valid = xp.isfinite(xp.sum(abs2(h), (1, 2, 3), True))
            h = xp.where(valid, h, 0.0)
            mmse = xp.sum(xp.real(xp.inv(adjoint(h) @ h + xp.complex(eye))) * eye, -1)
            # 1/MMSE is 1 + SINR, so this is the SINR of a flat channel of the same capacity.
            sinr = xp.exp(-xp.mean(xp.log(mmse), 1)) - 1
            level = xp.mean(noises.variances(noise), -1)
            return [xp.where(valid[:, 0, 0], x, math.nan) for x in (sinr, level)]

        shape = self._channel_shape(backend.shape_of(y))
        outputs = ((*shape[:2], *shape[3:5]), self._rdtype), (shape[:3], self._rdtype)
        return self._run(results, y, no, outputs)

    def compute_output_spec(self, y: Any, no: Any = None) -> tuple[keras.KerasTensor, ...]:
        """The shapes and dtypes of the outputs, for functional models."""
        return tuple(keras.KerasTensor(*output) for output in self._outputs(tuple(y.shape)))

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with the grid and its pilots."""
        grid = grids.grid_config(self._parts_of_grid.grid)
        return super().get_config() | {"resource_grid": grid}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """Undo `get_config`."""
        return cls(**(config | {"resource_grid": grids.grid_from_config(config["resource_grid"])}))


def by_antenna(no: Array | None, y: Array) -> Array | None:
    """A noise variance as [batch_size,num_rx,num_rx_ant]."""
    if no is None:
        return None
    xp = library(y)
    no = no[(..., *(None,) * (3 - len(no.shape)))]
    return no + xp.zeros_like(xp.real(y[:, :, :, 0, 0]))
