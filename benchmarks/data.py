"""The public data sets of the benchmarks, scaled as they are everywhere here."""

from pathlib import Path

import numpy as np

import nmr_array as nmr

NAMES = (
    "news20",
    "news20-tfidf",
    "ujiindoorloc",
    "mnist",
    "covtype",
    "covtype-standardised",
    "cifar10",
)


def load(folder: str | Path, name: str) -> tuple:
    """(X, y) in float64: sparse for 20 Newsgroups, and dense for the others."""
    if name not in NAMES:
        raise ValueError(f"the data set must be one of {', '.join(NAMES)}, not {name!r}")
    base, _, variant = name.partition("-")
    if base == "news20":
        X, y = nmr.load_data(Path(folder) / "news20.train.libsvm.bz2")
        if variant:
            from sklearn.feature_extraction.text import TfidfTransformer

            X = TfidfTransformer().fit_transform(X)
        return X, y
    with np.load(Path(folder) / f"{'cifar10_20k' if base == 'cifar10' else base}.npz") as stored:
        X, y = stored["X"].astype(np.float64), stored["y"]
    if base == "ujiindoorloc":
        no_signal = X == 100
        X = np.where(no_signal, 0.0, (X + 105) / 105)
    elif base != "covtype":
        X /= 255
    elif variant:
        X = (X - X.mean(axis=0)) / X.std(axis=0)
    return X, y
