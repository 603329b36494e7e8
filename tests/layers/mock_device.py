"""An accelerator for PyTorch that computes on the CPU, and is as strict as a real one.

It refuses to mix its tensors with the host's, and as "mockmps" it lacks float64. A process can have
one such device, and must install it before Keras loads.
"""

import collections
import os
import traceback

import torch
from torch.utils import _pytree as tree
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
NAME = os.environ["MOCK_DEVICE"]
DEVICE = f"{NAME}:0"
copies = collections.Counter()  # between the host and the device, by the line that made them
operations = collections.Counter()  # all that touch the device, with copies and views, by name

_TAKE_HOST_INDICES = aten.index.Tensor, aten.index_put.default, aten._index_put_impl_.default
_FACTORIES = aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m
_RANGES = aten.arange.default, aten.arange.start, aten.arange.start_step, aten.randperm.generator


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if "mps" in NAME and host.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"{NAME} has no {host.dtype}")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        new = cls._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, device=DEVICE, **layout)
        new.host = host
        return new

    def __repr__(self):
        return f"OnDevice({self.host})"

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"a tensor on {DEVICE} is no array")
        return self.cpu().numpy(force=True)

    def untyped_storage(self):
        return self.host.untyped_storage()

    def data_ptr(self):
        return self.host.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [x for x in tree.tree_leaves((args, kwargs)) if torch.is_tensor(x)]
        if operation is aten.copy_.default:
            return _copy(args[1], args[0])
        if operation.namespace == "sionna_mbdf":  # an operator in Python sees the device's tensors
            return operation._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
        operations[str(operation)] += 1
        mixed = any(x.is_cpu and x.ndim for x in tensors)
        if mixed and not (operation in _TAKE_HOST_INDICES and isinstance(args[0], cls)):
            raise RuntimeError(f"{operation} got tensors on {DEVICE} and on the CPU")
        leaves = torch.device(kwargs.get("device") or DEVICE).type != NAME
        if leaves or operation is aten._local_scalar_dense.default:
            _count()
        kwargs = kwargs | ({"device": "cpu"} if "device" in kwargs else {})
        result = operation(*tree.tree_map(_host, args), **tree.tree_map(_host, kwargs))
        if operation._schema.is_mutable:
            return next((x for x in tensors if _host(x) is result), result)
        if leaves:
            return result
        return tree.tree_map_only(
            torch.Tensor, lambda x: cls(x.resolve_conj().resolve_neg()), result
        )


def _host(x):
    return x.host if isinstance(x, OnDevice) else x


def _count():
    lines = (f"{x.f_code.co_filename}:{line}" for x, line in traceback.walk_stack(None))
    copies[next((x for x in lines if "/sionna" in x and "/backend/" not in x), None)] += 1


def _copy(source, target, non_blocking=False):
    operations["copy"] += 1
    if source.is_cpu != target.is_cpu:
        _count()
    _host(target).copy_(_host(source))
    return target


def _making(operation):
    def make(*args, **kwargs):
        operations[str(operation)] += 1
        return OnDevice(operation(*args, **kwargs | {"device": "cpu", "pin_memory": False}))

    return make


_setup_privateuseone_for_python_backend(NAME)
torch.autograd.set_multithreading_enabled(False)
_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy, "PrivateUse1")
for _operation in (*_FACTORIES, *_RANGES):
    _library.impl(_operation, _making(_operation), "PrivateUse1")
os.environ["KERAS_TORCH_DEVICE"] = NAME  # as Keras would choose by itself
