"""Everything that differs between Sionna 1 (TensorFlow) and Sionna 2 (PyTorch)."""

from typing import Any

from .._environment import SIONNA_MAJOR
from . import available_devices, private

SIONNA_2 = SIONNA_MAJOR >= 2


def on(device: str) -> dict[str, Any]:
    """The arguments that put a new Sionna block on `device`, if that is one of Sionna's."""
    return {"device": device} if SIONNA_2 and device in available_devices() else {}


def beside(block: Any) -> dict[str, Any]:
    """The arguments that put a new Sionna block on the device of `block`."""
    return {"device": block.device} if SIONNA_2 else {}


def lmmse_estimator(grid: Any, *covariances: Any, order: str, dmrs: tuple[int, ...] = ()) -> Any:
    """The LMMSE channel estimator for covariances over time, frequency and space.

    For a PUSCH, `dmrs` holds its length, additional position and CDM groups without data.
    """
    from sionna.phy import nr, ofdm

    if hasattr(ofdm, "LMMSEChannelEstimator"):
        estimator = nr.PUSCHLMMSEChannelEstimator if dmrs else ofdm.LMMSEChannelEstimator
        return estimator(grid, *dmrs, *covariances, order=order)
    smoother = ofdm.LMMSEInterpolator(grid.pilot_pattern, *covariances, order=order)
    least_squares = nr.PUSCHLSChannelEstimator if dmrs else ofdm.LSChannelEstimator
    return least_squares(grid, *dmrs, interpolator=smoother)


def dataset_generator(model: Any) -> Any:
    """The generator behind a `CIRDataset`, or None for another channel model.

    It is private, but the dataset shuffles without regard to the seed, and remembers its place. A
    resumed sweep would then see other channels than a fresh one.
    """
    from sionna.phy.channel import CIRDataset

    if not isinstance(model, CIRDataset):
        return None
    return private.attribute(model, "_cir_generator", "to draw from a CIRDataset")
