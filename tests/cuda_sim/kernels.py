"""Modules and launches: CUDA source is built by g++ and run by the scheduler in ``cpp/``."""

import ctypes
import dataclasses
import itertools
import threading

import numpy as np

from . import build
from .machine import KernelError


class _Region(ctypes.Structure):
    _fields_ = (("begin", ctypes.c_size_t), ("end", ctypes.c_size_t), ("writable", ctypes.c_bool))


class _Launch(ctypes.Structure):
    _fields_ = (
        ("kernel", ctypes.c_void_p),
        ("arguments", ctypes.c_void_p),
        ("grid_and_block", ctypes.c_uint * 6),
        ("dynamic_shared", ctypes.c_size_t),
        ("schedule", ctypes.c_long),
        ("regions", ctypes.POINTER(_Region)),
        ("region_count", ctypes.c_int),
    )


class _Parameter(ctypes.Structure):
    _fields_ = (
        ("kind", ctypes.c_char),
        ("pointer", ctypes.c_bool),
        ("read_only", ctypes.c_bool),
        ("size", ctypes.c_int),
    )

    def accepts(self, dtype):
        if self.kind == b"V":
            return self.pointer or dtype.itemsize == self.size
        return (dtype.kind, dtype.itemsize) == (self.kind.decode(), self.size)

    def __str__(self):
        if self.kind == b"V":
            return "an array" if self.pointer else f"a structure of {self.size} bytes"
        dtype = np.dtype(f"{self.kind.decode()}{self.size}")
        return f"an array of {dtype}" if self.pointer else f"a {dtype} scalar"


@dataclasses.dataclass
class _Module:
    code: str
    options: tuple
    names: tuple
    device: int
    raw: bool


@dataclasses.dataclass
class _Function:
    name: str
    device: int
    address: int
    parameters: list


class _Call(threading.local):
    """What is known of the RawModule or RawKernel call that this thread is in."""

    raw = False
    arguments = None


class Driver:
    """The CUDA driver API, and CuPy's compiler."""

    def __init__(self, machine):
        self.check_memory = False
        self.schedule = 0
        self._machine = machine
        self._handles = itertools.count(1)
        self._modules = {}
        self._functions = {}
        self._call = _Call()
        # PyDLL keeps the GIL, so that launches from several threads take turns.
        self._run = ctypes.PyDLL(str(build.runtime())).sim_launch
        self._run.restype = ctypes.c_char_p

    def api(self):
        """The functions of ``cupy.cuda.driver`` that this object stands in for."""
        return {
            "moduleLoadData": int,  # the "binary" is the module's handle, in digits
            "moduleUnload": lambda _: None,
            "moduleGetFunction": self._get_function,
            "launchKernel": self._launch,
            "ctxGetCurrent": lambda: 1 + self._machine.current_device(),
            "ctxGetDevice": self._machine.current_device,
        }

    def attach(self, cupy):
        """Take the place of NVRTC, and watch the arguments of raw kernels."""
        self._cupy = cupy
        cupy.cuda.compiler._compile_module_with_cache = self._compile
        as_raw, unwatched_module = self._as_raw, cupy.RawModule

        class RawKernel(cupy.RawKernel):
            def __call__(self, grid, block, args, **options):
                return as_raw(super().__call__, grid, block, args, arguments=args, **options)

        class ModuleKernel:
            def __init__(self, kernel):
                self._kernel = kernel

            def __call__(self, grid, block, args, **options):
                return as_raw(self._kernel, grid, block, args, arguments=args, **options)

            def __getattr__(self, name):
                return getattr(self._kernel, name)

        class RawModule(unwatched_module):
            def compile(self, log_stream=None):
                as_raw(super().compile, log_stream)

            def get_function(self, name):
                return ModuleKernel(as_raw(super().get_function, name))

        cupy.RawKernel, cupy.RawModule = RawKernel, RawModule

    def _as_raw(self, function, *values, arguments=None, **options):
        self._call.raw, self._call.arguments = True, arguments
        try:
            return function(*values, **options)
        finally:
            self._call.raw, self._call.arguments = False, None

    def _compile(self, source, options=(), *, name_expressions=None, **_):
        handle = next(self._handles)
        names = tuple(name_expressions or ())
        device = self._machine.current_device()
        self._modules[handle] = _Module(source, options, names, device, self._call.raw)
        module = self._cupy.cuda.function.Module()
        module.load(b"%d" % handle)
        module._set_mapping({name: name for name in names})
        return module

    def _get_function(self, module_handle, name):
        module = self._modules[module_handle]
        names = module.names if name in module.names else (name,)
        path = build.kernel_library(module.code, names, module.options, checked=module.raw)
        library = ctypes.PyDLL(str(path))
        kernel = library[f"sim_kernel_{names.index(name)}"]
        kernel.restype = ctypes.c_void_p
        signature = library[f"sim_signature_{names.index(name)}"]
        signature.restype = ctypes.POINTER(_Parameter)
        parameters = list(itertools.takewhile(lambda parameter: parameter.size, signature()))
        handle = next(self._handles)
        self._functions[handle] = _Function(name, module.device, kernel(), parameters)
        return handle

    def _launch(self, handle, *configuration):
        *grid_and_block, dynamic_shared, stream, arguments, _ = configuration
        function = self._functions[handle]
        if function.device != self._machine.current_device():
            raise KernelError(f"{function.name} was loaded on device {function.device}")
        self._machine.require_local_stream(stream)
        launch = _Launch(
            function.address, arguments, tuple(grid_and_block), dynamic_shared, self.schedule
        )
        launch.region_count = -1
        if self._call.arguments is not None:
            regions = self._check_arguments(function, self._call.arguments)
            if self.check_memory:
                launch.regions = (_Region * len(regions))(*regions)
                launch.region_count = len(regions)
        if failure := self._run(ctypes.byref(launch)):
            raise KernelError(f"{function.name}: {failure.decode()}")

    def _check_arguments(self, function, arguments):
        """Compare with the kernel's signature, which CuPy never does. Returns the arrays' bytes."""
        if len(arguments) != len(function.parameters):
            expected = len(function.parameters)
            raise TypeError(f"{function.name} takes {expected} arguments, not {len(arguments)}")
        regions = []
        for position, (value, parameter) in enumerate(
            zip(arguments, function.parameters, strict=True)
        ):
            what = f"argument {position} of {function.name}"
            if value is None and parameter.pointer:
                continue
            is_array = isinstance(value, self._cupy.ndarray)
            dtype = value.dtype if is_array else np.asarray(value).dtype
            if is_array != parameter.pointer or not parameter.accepts(dtype):
                given = f"an array of {dtype}" if is_array else f"a {dtype} scalar"
                raise TypeError(f"{what} must be {parameter}, not {given}")
            if is_array and value.size:
                if not value.flags.forc:
                    raise ValueError(f"{what} is not contiguous")
                begin = value.data.ptr
                self._machine.require_local(begin, what)
                regions.append(_Region(begin, begin + value.nbytes, not parameter.read_only))
        return regions
