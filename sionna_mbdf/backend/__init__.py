"""The one interface to TensorFlow and PyTorch, for all that `keras.ops` does not offer.

Each name below exists in both `tensorflow/` and `torch/`, in a file of the same name. Only this
folder may touch a private name of TensorFlow, PyTorch, Keras or Sionna.
"""

import importlib
from typing import TYPE_CHECKING, Any

import keras

from .. import _environment
from .common import Output, Tensor, Tensors, dtype_of, with_optional_inputs

_NAME = _environment.keras_backend()
_environment.check_versions(
    {
        "sionna": _environment.SIONNA_VERSION,
        "keras": keras.__version__,
        _NAME: importlib.import_module(_NAME).__version__,
    }
)

TORCH = _NAME == "torch"

if TYPE_CHECKING or not TORCH:
    from .tensorflow import compilers, devices, gradients, host, layer, loops, tensors
else:
    from .torch import compilers, devices, gradients, host, layer, loops, tensors

__all__ = ["Output", "Tensor", "Tensors", "dtype_of"]

BaseLayer: Any = layer.BaseLayer
layer_call = layer.layer_call

convert = tensors.convert
constant = tensors.constant
to_numpy = tensors.to_numpy
shape_of = tensors.shape_of
split = tensors.split
join = tensors.join
take = tensors.take
follow = tensors.follow
with_shape = tensors.with_shape
scope = tensors.scope

available_devices = devices.available_devices
current_device = devices.current_device
index_dtype = devices.index_dtype
building_on = devices.building_on

MODES = compilers.MODES
compiled = compilers.compiled
under_xla = compilers.under_xla
fused = compilers.fused
in_torch_compile = compilers.in_torch_compile
torch_kernel = compilers.torch_kernel
unconverted = compilers.unconverted
barrier = compilers.barrier

if_any = loops.if_any
scan = loops.scan
scan_recomputed = loops.scan_recomputed
map_tiles = loops.map_tiles
tile_scale = loops.tile_scale

recomputed = gradients.recomputed
constrain = gradients.constrain
no_gradient = gradients.no_gradient
value_and_gradients = gradients.value_and_gradients

on_host = unconverted(with_optional_inputs(host.on_host))
host_obstacle = host.host_obstacle
num_threads = host.num_threads
