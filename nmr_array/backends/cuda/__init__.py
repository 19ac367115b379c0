"""NVIDIA GPUs, through CuPy. Importing this package does not import CuPy; its modules do."""

import functools

from nmr_array.backends.devices import DeviceError, NoGpuError, warn_of_fallback
from nmr_array.backends.portable import Backend

_INSTALL = (
    "pip install 'nmr-array[cuda13]', or 'nmr-array[cuda12]' if nvidia-smi shows CUDA Version 12"
)
_NO_DEVICE = (
    "The NVIDIA driver sees no device. Check nvidia-smi and CUDA_VISIBLE_DEVICES, and that a "
    "container or batch job was given a GPU."
)
# The runtime's status for cudaErrorNoDevice.
_STATUS_NO_DEVICE = 100


def load_backend(index: int | None, kernels: bool) -> Backend:
    """The back end of GPU `index`, or of the current one, once a trial kernel has run there."""
    count = _count_devices()
    if index is None:
        import cupy

        index = int(cupy.cuda.runtime.getDevice())
    if not 0 <= index < count:
        existing = "only cuda:0" if count == 1 else f"cuda:0 to cuda:{count - 1}"
        raise DeviceError(f"there is no device cuda:{index}: this machine has {existing}")
    return _with_kernels(index) if kernels else _without_kernels(index)


def _count_devices() -> int:
    try:
        import cupy
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if absent else f"cannot be imported ({_summary(error)})"
        raise NoGpuError(f"CuPy {cause}. To use a GPU, {_INSTALL}.") from error
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())
    except Exception as error:
        if getattr(error, "status", None) == _STATUS_NO_DEVICE:
            raise NoGpuError(_NO_DEVICE) from error
        raise NoGpuError(
            f"There is no NVIDIA driver, or none that suits this CuPy ({_summary(error)}). "
            f"Install or update the driver, then {_INSTALL}."
        ) from error
    if count == 0:
        raise NoGpuError(_NO_DEVICE)
    return count


@functools.cache
def _without_kernels(index: int) -> Backend:
    from nmr_array.backends.cuda.portable import CupyBackend

    try:
        backend = CupyBackend(index)
        backend.run_trial()
    except MemoryError as error:
        raise NoGpuError(str(error)) from error
    except Exception as error:
        raise NoGpuError(
            f"A trial kernel failed on cuda:{index} ({_summary(error)}). CuPy needs NVRTC and "
            f"cuBLAS, in a release that supports this GPU: {_INSTALL}."
        ) from error
    return backend


@functools.cache
def _with_kernels(index: int) -> Backend:
    """Cached, so that a failure costs one compilation and one warning."""
    portable = _without_kernels(index)
    from nmr_array.backends.cuda.backend import CudaBackend

    try:
        backend = CudaBackend(index)
        backend.run_trial()
    except MemoryError:
        raise
    except Exception as error:
        warn_of_fallback(
            f"nmr_array's CUDA kernels failed on cuda:{index} ({_summary(error)}), so it runs "
            "portable CuPy code there, which is slower. Please report this; kernels=False asks "
            "for that code outright."
        )
        return portable
    return backend


def _summary(error: Exception) -> str:
    """The kind of an error and the start of its text: compilers and loaders write pages."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
