"""What a receiver must know of a `PUSCHTransmitter`, as far as Sionna has no property for it.

Without the private names, the receiver could assume another code or precoder than the one in use.
"""

from typing import Any

import numpy as np

from . import private, sionna_blocks, to_numpy


def first_config(transmitter: Any) -> Any:
    """The `PUSCHConfig` of its first user, which alone knows where the slot lies."""
    return private.attribute(transmitter, "_pusch_config", "to build a PUSCHReceiver")


def read(transmitter: Any) -> tuple[dict[str, Any], np.ndarray]:
    """The arguments of its `TBEncoder`, and its precoders [num_tx,num_antenna_ports,num_layers].

    Its configs are not read, since users change them to build the next transmitter.
    """

    def get(owner: Any, name: str) -> Any:
        return private.attribute(owner, f"_{name}", "to build a PUSCHReceiver")

    code = sionna_blocks.transport_code(get(transmitter, "tb_encoder"))
    if get(transmitter, "precoding") == "codebook":
        return code, to_numpy(get(get(transmitter, "precoder"), "w"))
    return code, np.tile(np.eye(code["num_layers"]), (len(code["n_rnti"]), 1, 1))
