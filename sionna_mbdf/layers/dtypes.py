"""The dtypes that scripts read from Sionna's blocks."""

from typing import Any

import numpy as np

from .. import backend


class SionnaDtypes:
    """The properties that every `Layer` shares with Sionna's blocks."""

    _rdtype: str
    _cdtype: str

    @property
    def rdtype(self) -> Any:
        """The backend's real dtype of this precision."""
        return backend.convert(0.0, self._rdtype).dtype

    @property
    def cdtype(self) -> Any:
        """The backend's complex dtype of this precision."""
        return backend.convert(0.0, self._cdtype).dtype

    @property
    def np_dtype(self) -> type:
        """NumPy's real type of this precision."""
        return np.dtype(self._rdtype).type

    @property
    def np_cdtype(self) -> type:
        """NumPy's complex type of this precision."""
        return np.dtype(self._cdtype).type
