"""NumPy functions that a compiled program calls on its own buffers.

`jax.pure_callback` would copy them, cost ten times as much a call, and tie the program to this
process. These go by name, through XLA's C interface for foreign functions, spoken by `ctypes`.
"""

import ctypes
import math
import threading
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from functools import cache
from typing import Any

import jax
import numpy as np

from mcsim.engine.compiled.cpu import numpy_kernels

PREFIX = "mcsim_numpy_"

_TYPE_CODES = ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8")
_DTYPES = dict(enumerate(map(np.dtype, _TYPE_CODES), 2))
_METADATA_EXTENSION, _INTERNAL_ERROR = 1, 13
_API_VERSION = 0, 3


def _struct(**fields: Any) -> Any:
    """The start of a struct of xla/ffi/api/c_api.h. Later versions only add to their ends."""
    return type("Struct", (ctypes.Structure,), {"_fields_": [("size", c_size_t), *fields.items()]})


_Version = _struct(extension=c_void_p, major=c_int, minor=c_int)
_Metadata = _struct(version=_Version, traits=c_uint32)
_Extension = _struct(type=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Error = _struct(extension=c_void_p, message=c_char_p, code=c_int)
_Api = _struct(
    extension=c_void_p,
    version=_Version,
    internal=c_void_p,
    create_error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error)),
)
_Buffer = _struct(
    extension=c_void_p, dtype=c_int, data=c_void_p, rank=c_int64, shape=POINTER(c_int64)
)
_Buffers = _struct(
    extension=c_void_p, count=c_int64, types=c_void_p, items=POINTER(POINTER(_Buffer))
)
_Call = _struct(
    extension=POINTER(_Extension),
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    arguments=_Buffers,
    results=_Buffers,
)
_Handler = ctypes.CFUNCTYPE(c_void_p, POINTER(_Call))


def call(name: str, like: Any, *arguments: Any, dtype: Any = None) -> jax.Array:
    """The result of a kernel, which has the shape of `like`."""
    result = jax.ShapeDtypeStruct(like.shape, dtype or like.dtype)
    return jax.ffi.ffi_call(PREFIX + name, result)(*arguments)


@cache
def register() -> list[Any]:
    """Make the kernels known to XLA. The cache keeps the handlers alive."""
    handlers = {name: _handler(kernel) for name, kernel in numpy_kernels.KERNELS.items()}
    for name, handler in handlers.items():
        jax.ffi.register_ffi_target(PREFIX + name, jax.ffi.pycapsule(handler), platform="cpu")
    return list(handlers.values())


def _handler(kernel: Callable[..., Any]) -> Any:
    def handle(pointer: Any) -> int | None:
        call = pointer[0]
        if call.extension and call.extension[0].type == _METADATA_EXTENSION:
            metadata = call.extension[0].metadata[0]
            (metadata.version.major, metadata.version.minor), metadata.traits = _API_VERSION, 0
            return None
        _keep_thread_state(threading.get_ident())
        try:
            arrays = [_array(each[0]) for each in call.arguments.items[: call.arguments.count]]
            kernel(*arrays, out=_array(call.results.items[0][0]))
        except BaseException as error:  # ctypes would print it and report success
            text = "out of memory" if isinstance(error, MemoryError) else repr(error)
            details = _Error(ctypes.sizeof(_Error), None, text.encode(), _INTERNAL_ERROR)
            return int(call.api[0].create_error(details))
        return None

    return _Handler(handle)


@cache
def _keep_thread_state(thread: int) -> None:
    """Or Python would make and drop one for each call from XLA's thread, at 10 microseconds."""
    ctypes.pythonapi.PyGILState_Ensure()


def _array(buffer: Any) -> np.ndarray:
    shape, dtype = buffer.shape[: buffer.rank], _DTYPES[buffer.dtype]
    memory: Any = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(buffer.data)
    return np.ndarray(shape, dtype, memory)
