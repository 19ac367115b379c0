"""The device rules: which back end a request gets, and when it falls back."""

import re
import sys
import warnings
from pathlib import Path
from typing import Any

import array_api_compat as compat
import array_api_compat.numpy as numpy_namespace

from nmr_array.backends.arrays import gpu_index, is_standard
from nmr_array.backends.portable import Backend


class DeviceError(RuntimeError):
    """The device that was asked for cannot be used."""


class DeviceFallbackWarning(UserWarning):
    """The run uses another device, or slower code, than was asked for."""


class NoGpuError(DeviceError):
    """No GPU at all is usable. The message gives the cause and the cure."""


def warn_of_fallback(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    package = str(Path(__file__).parent.parent / "_")[:-1]
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DeviceFallbackWarning, stacklevel=level)


def cpu_backend(kernels: bool = True) -> Backend:
    if kernels:
        from nmr_array.backends.cpu import load_backend

        if (backend := load_backend()) is not None:
            return backend
    return Backend(numpy_namespace, "cpu")


def gpu_backend(index: int | None, kernels: bool = True) -> Backend:
    """The back end of a GPU, the current one if `index` is None.

    Raises `NoGpuError` if none is usable, and `DeviceError` if others exist but not this one.
    """
    from nmr_array.backends.cuda import load_backend

    return load_backend(index, kernels)


def backend_of(array: Any, kernels: bool = True) -> Backend:
    """The back end of the device that holds a dense or sparse array."""
    if (index := gpu_index(array)) is not None:
        return gpu_backend(index, kernels)
    if is_standard(array):
        return Backend(compat.array_namespace(array), compat.device(array))
    return cpu_backend(kernels)


def check_device(device: object) -> None:
    if not isinstance(device, str):
        raise TypeError(f"device must be a string such as 'cpu' or 'cuda', not {device!r}")
    if not re.fullmatch(r"cpu|auto|cuda(:[0-9]+)?", device):
        raise ValueError(f"device must be 'cpu', 'cuda', 'cuda:N' or 'auto', not {device!r}")


def select_backend(
    device: str | None, home: Backend, *, kernels: bool, fallback: bool = True
) -> Backend:
    """The back end for a `device` argument, given that of the place where the data is."""
    on_gpu = home.name != "cpu"
    if device is None or (on_gpu and device in ("cuda", "auto")):
        if not on_gpu and home.xp is not numpy_namespace:
            return home
        device = home.name
    check_device(device)
    if device == "cpu":
        return cpu_backend(kernels)
    _, _, number = device.partition(":")
    try:
        return gpu_backend(int(number) if number else None, kernels)
    except NoGpuError as error:
        if device != "auto":
            if not fallback:
                raise DeviceError(f"device={device!r} cannot be used. {error}") from error
            warn_of_fallback(f"device={device!r} cannot be used, so this runs on the CPU. {error}")
        return cpu_backend(kernels)
