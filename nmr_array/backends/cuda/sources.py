"""The CUDA source: where it is, which kernels it has, and what they take."""

import re
from pathlib import Path
from typing import NamedTuple

OPTIONS = ("--std=c++17",)
REAL_TYPES = ("float", "double")
# How many columns of the table a thread of the sparse product may hold.
TILES = (1, 4)

_KERNEL = re.compile(
    r"template <class T(, int TILE)?>\s+__global__ void __launch_bounds__\(.*\)\s+"
    r"(\w+)\(([^)]*)\)"
)


class Parameter(NamedTuple):
    name: str
    c_type: str  # of the number, or of an array's items
    is_array: bool


class Instance(NamedTuple):
    """One instantiation of a kernel template."""

    kernel: str
    real: str
    tile: int | None
    parameters: tuple[Parameter, ...]

    @property
    def expression(self) -> str:
        """Its name in C++."""
        return f"{self.kernel}<{self.real}{f', {self.tile}' if self.tile else ''}>"


def read_source() -> str:
    """All the kernels as one text: CuPy's cache would not notice a change in an included file."""
    package = Path(__file__).resolve().parents[2]
    installed = package / "kernels" / "cuda"
    folder = installed if installed.is_dir() else package.parent / "kernels" / "cuda"
    paths = [folder / "common.cuh", *sorted(folder.glob("*.cu"))]
    texts = [f'#line 1 "{path.name}"\n{path.read_text(encoding="ascii")}' for path in paths]
    return "\n".join(texts).replace('#include "common.cuh"', "")


def instances(source: str) -> list[Instance]:
    """Every instantiation that is used, with its parameters as the source declares them."""
    found = []
    for tiled, kernel, declarations in _KERNEL.findall(source):
        for real in REAL_TYPES:
            parameters = tuple(_parameter(text, real) for text in declarations.split(","))
            for tile in TILES if tiled else (None,):
                found.append(Instance(kernel, real, tile, parameters))
    return found


def _parameter(declaration: str, real: str) -> Parameter:
    words = declaration.replace("*", " ").split()
    *type_words, name = (word for word in words if word not in ("const", "__restrict__"))
    c_type = " ".join(type_words)
    return Parameter(name, real if c_type == "T" else c_type, "*" in declaration)
