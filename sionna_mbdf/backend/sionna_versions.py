"""Everything that differs between Sionna 1 (TensorFlow) and Sionna 2 (PyTorch)."""

from typing import Any

from .._environment import SIONNA_MAJOR

SIONNA_2 = SIONNA_MAJOR >= 2


def beside(block: Any) -> dict[str, Any]:
    """The arguments that put a new Sionna block on the device of `block`."""
    return {"device": block.device} if SIONNA_2 else {}


def edges_first() -> bool:
    """Whether the state of an LDPC decoder is [edges, batch] and not [batch, edges]."""
    return not SIONNA_2


def lmmse_estimator(grid: Any, *covariances: Any, order: str) -> Any:
    """The LMMSE channel estimator for covariances over time, frequency and space."""
    from sionna.phy import ofdm

    if hasattr(ofdm, "LMMSEChannelEstimator"):
        return ofdm.LMMSEChannelEstimator(grid, *covariances, order=order)
    smoother = ofdm.LMMSEInterpolator(grid.pilot_pattern, *covariances, order=order)
    return ofdm.LSChannelEstimator(grid, interpolator=smoother)
