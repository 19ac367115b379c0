"""Counts launches and transfers by wrapping CuPy's bindings, simulated or real."""

import collections
import importlib
import re
from typing import NamedTuple

from cupy_backends.cuda.api import driver, runtime

_COUNTED = ("launch", "d2h", "h2d")
_DEVICE_MEMORY = 2
_LIBRARY_LAUNCHES = {
    "cupy_backends.cuda.libs.cublas": r"[sdcz]?ge(am|mm|mv)\w*",
    "cupy_backends.cuda.libs.cusparse": (
        r"spM[MV]|gather|sparseToDense|denseToSparse_(analysis|convert)|csr2cscEx2"
        r"|xcoo2csr|xcsr2coo|xcs[rc]sort|xcoosortBy\w+|createIdentityPermutation"
    ),
    "cupy_backends.cuda.libs.curand": r"generate\w*",
    "cupy.cuda.thrust": r"(arg|lex)?sort",
}


class Operation(NamedTuple):
    """One piece of work given to a device."""

    kind: str  # "launch", "d2h", "h2d", "d2d" or "memset"
    device: int
    stream: int
    nbytes: int


class Observer:
    def __init__(self):
        self.counts = collections.Counter()
        self.recordings = []

    def wrap(self, replacements):
        """``replacements``, as for ``bindings.redirect``, with counters round the right ones."""

        def before(module, name, note):
            function = replacements.get((module, name), getattr(module, name))
            return (module, name), _preceded(function, note)

        wrapped = [
            before(driver, "launchKernel", lambda *given: self._note("launch", given[8])),
            before(runtime, "memcpy", self._note_copy),
            before(runtime, "memcpyAsync", self._note_copy),
            before(runtime, "memset", self._note_fill),
            before(runtime, "memsetAsync", self._note_fill),
        ]
        return replacements | dict(wrapped)

    def wrap_libraries(self):
        for module_name, pattern in _LIBRARY_LAUNCHES.items():
            module = importlib.import_module(module_name)
            for name in filter(re.compile(pattern).fullmatch, dir(module)):
                setattr(module, name, _preceded(getattr(module, name), self.note_library_call))

    def note_library_call(self, *_):
        import cupy

        self._note("launch", cupy.cuda.get_current_stream().ptr)

    def _note_copy(self, target, source, nbytes, _kind, stream=0):
        ends = (runtime.pointerGetMemoryType(address) for address in (source, target))
        kind = "2".join("d" if end == _DEVICE_MEMORY else "h" for end in ends)
        self._note(kind, stream, nbytes)

    def _note_fill(self, _address, _byte, nbytes, stream=0):
        self._note("memset", stream, nbytes)

    def _note(self, kind, stream, nbytes=0):
        if kind in _COUNTED:
            self.counts[kind] += 1
        for recording in self.recordings:
            recording.append(Operation(kind, runtime.getDevice(), stream, nbytes))


def _preceded(function, note):
    def call(*arguments):
        note(*arguments)
        return function(*arguments)

    return call
