"""Multi-branch detection on an OFDM resource grid."""

from typing import Any

import keras

from ..backend import Tensor
from .base import _GridDetector

__all__ = ["MBDFDetector", "MBDFDetectorWithPrior"]

# A package of their own, since Keras files tell layers apart by package and class name.
_register = keras.saving.register_keras_serializable(package="sionna_mbdf.ofdm")


@_register
class MBDFDetector(_GridDetector):
    r"""Multi-branch MMSE decision-feedback detection of an OFDM resource grid.

    On each resource element a receiver sees :math:`y = \hat{H}x + n`. The covariance of
    :math:`n` holds the noise, the channel estimation error and the streams meant for other
    receivers. A stream that sends a pilot or nothing there is known, and is subtracted. The layer
    stands wherever one of Sionna's OFDM detectors does, for example as the `mimo_detector` of a
    `PUSCHReceiver`.

    Parameters
    ----------
    output : "bit" or "symbol"
    demapping_method : "app" or "maxlog"
    resource_grid : sionna.phy.ofdm.ResourceGrid
    stream_management : sionna.phy.mimo.StreamManagement
    constellation_type, num_bits_per_symbol, constellation, hard_out, precision
        As for `sionna_mbdf.MBDFDetector`, but a list of bits or of constellations has one entry
        per transmitter. The output is then a list with one tensor per transmitter (num_tx = 1).
    detector : optional
        A ready detector layer of this package, to use in place of a new
        `sionna_mbdf.MBDFDetector`. It brings its own constellation, `hard_out` and precision.
        A list has one detector per receiver.
    **options
        Keyword options of `sionna_mbdf.MBDFDetector`, such as `num_branches` or `beta`.

    Input
    -----
    y : [batch_size,num_rx,num_rx_ant,num_ofdm_symbols,fft_size], complex
    h_hat : [batch_size,num_rx,num_rx_ant,num_tx,num_streams_per_tx,num_ofdm_symbols,
        num_effective_subcarriers], complex
        A channel that is the same for the whole batch, or for all receivers, OFDM symbols or
        subcarriers, may have the size 1 on that axis.
    err_var : float, broadcastable to the full shape of `h_hat`
        Variance of the channel estimation error.
    no : [batch_size,num_rx,num_rx_ant] or its first axes, float
        Or the covariance of noise and interference, as `AdaptiveEstimator` gives it:
        [batch_size,num_rx,num_ofdm_symbols,num_effective_subcarriers,num_rx_ant,num_rx_ant],
        complex. Each of its first four sizes may be 1.

    Output
    ------
    [batch_size,num_tx,num_streams_per_tx,num_data_symbols*num_bits_per_symbol], float
        LLRs or hard bits, for `output="bit"`.
    [batch_size,num_tx,num_streams_per_tx,num_data_symbols,num_points], float
        Log-probabilities, for `output="symbol"`; with `hard_out`, int32 indices and no last axis.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna.phy.mimo import StreamManagement
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> grid = ResourceGrid(1, 2, 30e3)
    >>> streams = StreamManagement(np.ones((1, 1)), 1)
    >>> detector = MBDFDetector("bit", "app", grid, streams, "qam", 2, hard_out=True)
    >>> y = np.reshape([-1 + 1j, 1 - 1j], (1, 1, 1, 1, 2)) / np.sqrt(2)
    >>> np.array(detector(y, np.ones((1, 1, 1, 1, 1, 1, 2)), 0.0, 0.1)).tolist()
    [[[[1.0, 0.0, 0.0, 1.0]]]]
    """

    def call(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> Any:
        """Detect the data symbols in `y`; the class docstring gives the shapes."""
        return self._run(y, h_hat, err_var, no)


@_register
class MBDFDetectorWithPrior(_GridDetector):
    """`MBDFDetector` with prior knowledge of the data, for iterative receivers.

    The parameters are those of `MBDFDetector`. Soft output is extrinsic, unless the option
    `extrinsic=False` is given. With several receivers, each uses the priors of its own streams.

    Input
    -----
    y, h_hat
        As for `MBDFDetector`.
    prior : float, in the shape of the soft output
        LLRs for `output="bit"`, logits for `output="symbol"`; a list if the output is one.
    err_var, no
        As for `MBDFDetector`.

    Output
    ------
    As for `MBDFDetector`.
    """

    def call(self, y: Tensor, h_hat: Tensor, prior: Any, err_var: Tensor, no: Tensor) -> Any:
        """Detect the data symbols in `y`; the class docstring gives the shapes."""
        return self._run(y, h_hat, err_var, no, prior)
