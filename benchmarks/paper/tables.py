"""The classification data of the experiments."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import data


@lru_cache(maxsize=1)
def load(folder: Path | None, name: str) -> tuple[Any, np.ndarray]:
    """A data set of the folder or, with no folder, a small generated one."""
    if folder is not None:
        return data.load(folder, name)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 10))
    return X, np.argmax(X @ rng.standard_normal((10, 4)) + rng.gumbel(size=(200, 4)), axis=1)
