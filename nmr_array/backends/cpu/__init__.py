"""The C++ kernels, where they were built."""

import functools
import importlib
import logging
from types import ModuleType

from nmr_array.backends.cpu.backend import CpuBackend
from nmr_array.backends.host import container_cores

NOT_BUILT = (
    "nmr_array was installed without its CPU kernels, so it will use portable code, which is "
    "slower. To build them, install GCC or Clang and Python's headers, then install it again."
)


def import_kernels(name: str) -> ModuleType | None:
    """One build of the kernels: "_baseline", or "_avx2", which only such a processor may load."""
    try:
        return importlib.import_module(f"{__name__}.{name}")
    except ImportError:
        return None


@functools.cache
def load_backend() -> CpuBackend | None:
    """The back end with the best instruction set for this processor."""
    module = import_kernels("_baseline")
    if module is None:
        # Installers hide what a build prints, so it is said here, once.
        logging.getLogger("nmr_array").warning(NOT_BUILT)
        return None
    if module.has_avx2():
        module = import_kernels("_avx2") or module
    module.cap_threads(container_cores())
    return CpuBackend(module)
