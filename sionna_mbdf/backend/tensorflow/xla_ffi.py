"""Lets an XLA program call Python, through XLA's C interface for foreign functions.

The structures are those of `xla/ffi/api/c_api.h` in TensorFlow's `include` folder. That interface
is not stable, and a wrong layout would crash the process: add a version to `TESTED` only after
tests/backend has passed on it.
"""

import atexit
import contextlib
import ctypes
import functools
import math
import os
import secrets
import threading
import time
import weakref
from ctypes import POINTER, c_char_p, c_int32, c_int64, c_size_t, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from ..common import NativeFn

TESTED = ("2.20", "2.21", "2.22")
TARGET = "sionna_mbdf_on_host"

# XLA's code and MLIR's name for each dtype.
TYPES = {
    "bool": (1, "i1"),
    "int8": (2, "i8"),
    "int16": (3, "i16"),
    "int32": (4, "i32"),
    "int64": (5, "i64"),
    "uint8": (6, "ui8"),
    "uint16": (7, "ui16"),
    "uint32": (8, "ui32"),
    "uint64": (9, "ui64"),
    "float32": (11, "f32"),
    "float64": (12, "f64"),
    "complex64": (15, "complex<f32>"),
    "complex128": (18, "complex<f64>"),
}
_DTYPES = {code: np.dtype(name) for name, (code, _) in TYPES.items()}
_CANCELLED, _UNKNOWN = 1, 2
_HEAD: list[Any] = [("struct_size", c_size_t), ("extension", c_void_p)]
_Function = ctypes.CFUNCTYPE(c_void_p, c_void_p)


class _Version(ctypes.Structure):
    _fields_ = (*_HEAD, ("major", c_int32), ("minor", c_int32))


class _Api(ctypes.Structure):
    _fields_ = (
        *_HEAD,
        ("version", _Version),
        ("internal", c_void_p),
        ("create_error", _Function),
        ("read_and_destroy_error", c_void_p * 2),
        ("register_handler", _Function),
    )


class _NewError(ctypes.Structure):
    _fields_ = (*_HEAD, ("message", c_char_p), ("code", c_int32))


class _NewHandler(ctypes.Structure):
    _fields_ = (
        *_HEAD,
        ("name", c_char_p),
        ("name_length", c_size_t),
        ("platform", c_char_p),
        ("platform_length", c_size_t),
        ("earlier_stages", c_void_p * 3),
        ("execute", c_void_p),
        ("later_stage_and_traits", c_void_p * 2),
    )


class _Buffer(ctypes.Structure):
    _fields_ = (
        *_HEAD,
        ("dtype", c_int32),
        ("data", c_void_p),
        ("rank", c_int64),
        ("sizes", POINTER(c_int64)),
    )

    def view(self) -> np.ndarray:
        shape, dtype = self.sizes[: self.rank], _DTYPES[self.dtype]
        length = math.prod(shape) * dtype.itemsize
        if not length:
            return np.empty(shape, dtype)
        # One ctypes type serves all lengths, since each new type costs time and memory.
        return np.ndarray(shape, dtype, _Memory.from_address(self.data))


_Memory: Any = ctypes.c_char * 2**46


class _Buffers(ctypes.Structure):
    _fields_ = (*_HEAD, ("count", c_int64), ("kinds", c_void_p), ("items", POINTER(c_void_p)))

    def views(self) -> list[np.ndarray]:
        return [_Buffer.from_address(item).view() for item in self.items[: self.count]]


class _Frame(ctypes.Structure):
    _fields_ = (
        *_HEAD,
        ("api", c_void_p),
        ("context", c_void_p),
        ("stage", c_int32),
        ("inputs", _Buffers),
        ("outputs", _Buffers),
    )


class _Metadata(ctypes.Structure):
    _fields_ = (("struct_size", c_size_t), ("version", _Version))


class _MetadataRequest(ctypes.Structure):
    _fields_ = (
        ("struct_size", c_size_t),
        ("kind", c_int32),
        ("next", c_void_p),
        ("metadata", POINTER(_Metadata)),
    )


class Callback:
    """A function that XLA can reach, by `token` as its first operand, while this object lives.

    The token is random, so that a graph which has reached another process finds nothing there.
    """

    def __init__(self, native_fn: NativeFn) -> None:
        self.native_fn, self.token = native_fn, secrets.randbits(63)
        _callbacks[self.token] = self


_callbacks: weakref.WeakValueDictionary[int, Callback] = weakref.WeakValueDictionary()

# The function that XLA calls, in LLVM's language. XLA may call it on the main thread, where Ctrl-C
# can raise before the first line of Python. A ctypes callback would then return an arbitrary
# pointer, and crash the process. This function cancels the XLA program instead, and raises the
# interrupt again in the main thread. It also cancels the program once `_Gate` has closed.
_ENTRY = """
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare ptr @PyObject_CallFunction(ptr, ptr, ...)
declare ptr @PyLong_AsVoidPtr(ptr)
declare void @Py_DecRef(ptr)
declare void @PyErr_Clear()
declare i32 @PyThreadState_SetAsyncExc(i64, ptr)
@one_pointer = constant [2 x i8] c"n\\00"

define ptr @entry(ptr %frame) {{
start:
  atomicrmw add ptr inttoptr (i64 {inside} to ptr), i64 1 seq_cst
  %closed = load atomic i64, ptr inttoptr (i64 {closed} to ptr) seq_cst, align 8
  %open = icmp eq i64 %closed, 0
  br i1 %open, label %enter, label %refuse
enter:
  %lock = call i32 @PyGILState_Ensure()
  %result = call ptr (ptr, ptr, ...) @PyObject_CallFunction(
      ptr inttoptr (i64 {handle} to ptr), ptr @one_pointer, ptr %frame)
  %interrupted = icmp eq ptr %result, null
  br i1 %interrupted, label %cancel, label %done
done:
  %status = call ptr @PyLong_AsVoidPtr(ptr %result)
  call void @Py_DecRef(ptr %result)
  call void @PyGILState_Release(i32 %lock)
  atomicrmw sub ptr inttoptr (i64 {inside} to ptr), i64 1 seq_cst
  ret ptr %status
cancel:
  call void @PyErr_Clear()
  call i32 @PyThreadState_SetAsyncExc(i64 {main}, ptr inttoptr (i64 {interrupt} to ptr))
  call void @PyGILState_Release(i32 %lock)
  br label %refuse
refuse:
  atomicrmw sub ptr inttoptr (i64 {inside} to ptr), i64 1 seq_cst
  %error = call ptr inttoptr (i64 {create_error} to ptr)(ptr inttoptr (i64 {cancelled} to ptr))
  ret ptr %error
}}
"""


class CancelledError(KeyboardInterrupt):
    """Ctrl-C has ended a graph.

    It is raised while TensorFlow makes its own error of this name. Under another name, pybind11
    would replace both by a `RuntimeError` on Python 3.11.
    """


class _Gate:
    """Keeps XLA's threads from calling Python while the interpreter shuts down.

    Python would kill such a thread, and TensorFlow would wait for it forever. The gate closes when
    `atexit` drops it, which is after all exit functions, so that those can still run a layer.
    """

    def __init__(self, inside: c_int64, closed: c_int64) -> None:
        self._inside, self._closed, self._process = inside, closed, os.getpid()

    def __del__(self) -> None:
        self._closed.value = 1
        time.sleep(1e-3)
        while self._inside.value and os.getpid() == self._process:  # a fork has no such threads
            time.sleep(1e-3)


class _Handler:
    """Registers `TARGET` with XLA, and serves its calls. It lives as long as the process."""

    def __init__(self, api: _Api) -> None:
        from llvmlite import binding as llvm

        self._api, self._bound = api, self._handle
        self._cancelled = _NewError(ctypes.sizeof(_NewError), None, b"interrupted", _CANCELLED)
        self._inside, self._closed = c_int64(), c_int64()
        atexit.register(id, _Gate(self._inside, self._closed))
        source = _ENTRY.format(
            inside=ctypes.addressof(self._inside),
            closed=ctypes.addressof(self._closed),
            handle=id(self._bound),
            main=threading.main_thread().ident,
            interrupt=id(CancelledError),
            create_error=ctypes.cast(api.create_error, c_void_p).value,
            cancelled=ctypes.addressof(self._cancelled),
        )
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        self._code = llvm.create_mcjit_compiler(
            llvm.parse_assembly(source, llvm.create_context()),
            llvm.Target.from_default_triple().create_target_machine(),
        )
        self._code.finalize_object()
        entry = _NewHandler(
            ctypes.sizeof(_NewHandler), None, TARGET.encode(), len(TARGET), b"Host", 4
        )
        entry.execute = self._code.get_function_address("entry")
        if api.register_handler(ctypes.addressof(entry)):
            raise OSError("XLA refused the handler")
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))

    def _handle(self, address: int) -> int:
        """Serve a call frame; return the address of an XLA error, or 0."""
        try:
            frame = _Frame.from_address(address)
            if frame.extension:
                request = _MetadataRequest.from_address(frame.extension)
                request.metadata.contents.version = self._api.version
            else:
                token, *inputs = frame.inputs.views()
                if (callback := _callbacks.get(int(token))) is None:
                    raise LookupError("this graph holds host code of another process")
                callback.native_fn(*inputs, *frame.outputs.views())
        except Exception as error:
            text = f"{type(error).__name__}: {error}".encode(errors="replace")
            failure = _NewError(ctypes.sizeof(_NewError), None, text, _UNKNOWN)
            return self._api.create_error(ctypes.addressof(failure))
        return 0


_lock = threading.Lock()


def available() -> bool:
    """Whether XLA can call `TARGET`. The first call registers it."""
    if ".".join(tf.__version__.split(".")[:2]) not in TESTED:
        return False
    with _lock:
        return _register()


@functools.cache
def _register() -> bool:
    for path in sorted(Path(tf.sysconfig.get_lib()).glob("libtensorflow_framework.*")):
        with contextlib.suppress(OSError, AttributeError, RuntimeError):
            get_api: Any = ctypes.CDLL(str(path)).XLA_FFI_GetApi
            get_api.restype = POINTER(_Api)
            _Handler(get_api().contents)
            return True
    return False
