"""Telling kinds of arrays apart and converting between them, without importing their libraries."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import array_api_compat as compat
import numpy as np
import scipy.sparse

from nmr_array.backends.types import Array


def is_device_sparse(matrix: Any) -> bool:
    module = sys.modules.get("cupyx.scipy.sparse")
    return module is not None and bool(module.issparse(matrix))


def is_sparse(matrix: Any) -> bool:
    return bool(scipy.sparse.issparse(matrix)) or is_device_sparse(matrix)


def is_standard(array: Any) -> bool:
    """Whether this is a writable array API array of a library other than NumPy and CuPy."""
    return hasattr(array, "__array_namespace__") and not (
        isinstance(array, np.ndarray | np.generic)
        or compat.is_cupy_array(array)
        or compat.is_jax_array(array)
    )


def gpu_index(array: Any) -> int | None:
    """The number of the CUDA device that holds a dense or sparse array, if one does."""
    if is_device_sparse(array):
        array = array.data
    if compat.is_cupy_array(array):
        return int(array.device.id)
    if compat.is_torch_array(array) or compat.is_jax_array(array):
        kind, index = array.__dlpack_device__()
        return int(index) if kind == _DLPACK_CUDA else None
    return None


_DLPACK_CUDA = 2


def to_numpy(array: Any) -> np.ndarray:
    """Any dense array on the host. It may share the input's memory."""
    if compat.is_cupy_array(array):
        return np.asarray(array.get())
    if compat.is_torch_array(array):
        return np.asarray(array.detach().cpu().numpy())
    if is_standard(array):
        host = compat.array_namespace(array).empty(0).device
        return np.from_dlpack(compat.to_device(array, host))
    return np.asarray(array)


def as_array(data: Any) -> Array:
    """Users' dense data as an array of a kind that a back end works on, where it lies."""
    if compat.is_cupy_array(data) or is_standard(data):
        return data
    if gpu_index(data) is not None:
        import cupy

        return cupy.from_dlpack(data.detach() if compat.is_torch_array(data) else data)
    return to_numpy(data)


def converter_like(example: Any) -> Callable[[Array], Array]:
    """A function that gives an array the kind and device of `example`, copying only if it must."""
    if is_device_sparse(example):
        example = example.data
    if compat.is_cupy_array(example):
        gpu = example.device

        def to_cupy(array: Array) -> Array:
            with gpu:
                return sys.modules["cupy"].asarray(as_array(array))

        return to_cupy
    if not (is_standard(example) or compat.is_torch_array(example) or compat.is_jax_array(example)):
        return to_numpy
    xp, device = compat.array_namespace(example), compat.device(example)

    def to_namespace(array: Array) -> Array:
        if compat.is_cupy_array(array) and gpu_index(example) is not None:
            return compat.to_device(xp.from_dlpack(array), device)
        return xp.asarray(array if is_standard(array) else to_numpy(array), device=device)

    return to_namespace


def quiet_floats() -> AbstractContextManager[object]:
    """No NumPy warnings of overflow or NaN: trial steps meet both, and the solvers check."""
    warned: dict[str, Any] = {kind: "ignore" for kind, how in np.geterr().items() if how == "warn"}
    return np.errstate(**warned)
