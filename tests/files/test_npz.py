import gzip
import io

import numpy as np
import pytest
import scipy.sparse

from nmr_array import load_data

X = np.arange(12.0).reshape(4, 3)
Y = np.array([1.0, -1.0, 1.0, 1.0])
CSR = {"format": "csr", "shape": [2, 3], "data": [1.0, 2], "indices": [0, 2], "indptr": [0, 1, 2]}


def archive(**arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        archive(X=X, y=Y, X_test=X[:1], y_test=Y[:1]),
        archive(x_train=X, y_train=Y[:, None]),
        archive(arr_0=X, arr_1=Y.astype(np.int8)),
        archive(X=np.asfortranarray(X), y=Y),
        archive(X=X.astype(">f8"), y=Y.astype(">i4")),
        gzip.compress(archive(X=X, y=Y), mtime=0),
    ],
    ids=range(6),
)
def test_dense(write, content):
    features, labels = load_data(write(content))
    assert features.dtype == np.float64 and np.array_equal(features, X)
    assert labels.dtype == np.int64 and np.array_equal(labels, Y)


def test_stored_types_are_kept(write):
    features, labels = load_data(write(archive(X=X.astype(np.float32), y=[b"a", b"b"] * 2)))
    assert features.dtype == np.float32 and labels.tolist() == ["a", "b"] * 2


def test_labels_by_name(write):
    path = write(archive(X=X, y=Y, kind=[5, 6, 7, 8]))
    assert load_data(path, label="kind")[1].tolist() == [5, 6, 7, 8]
    with pytest.raises(ValueError, match="no array 'sort'"):
        load_data(path, label="sort")


@pytest.mark.parametrize("kind", ["csr", "csc", "coo"])
def test_scipy_sparse(tmp_path, kind):
    scipy.sparse.save_npz(tmp_path / "X.npz", scipy.sparse.coo_array(X).asformat(kind))
    features, labels = load_data(tmp_path / "X.npz")
    assert features.format == "csr" and np.array_equal(features.toarray(), X) and labels is None


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"A": X}, "no array named X, only 'A'"),
        ({"X": X, "y": np.array([{}] * 4)}, "pickled"),
        ({"X": X, "y": Y[:3]}, "one label for each of 4 rows"),
        ({"X": X, "y": [1, np.nan, 1, 1]}, r"y\[1\] is missing"),
        ({"X": X[0]}, "shape"),
        ({"X": X[:0]}, "shape"),
        ({"X": X * 1j}, "complex"),
        ({"X": X.astype(str)}, "text"),
        ({"X": np.where(X == 5, np.inf, X)}, r"X\[1, 2\] is inf"),
        (CSR | {"indices": [0, 3]}, "out of range"),
        (CSR | {"indices": [0]}, "differ in length"),
        (CSR | {"indptr": [0, 2, 1]}, "out of order"),
        (CSR | {"indptr": [0, 1, 1]}, "out of range"),
        (CSR | {"data": [[1.0, 2.0]], "format": "dia"}, "save it as CSR"),
        (CSR | {"shape": [2, 10**11]}, "limit"),
        (CSR | {"shape": [10**11, 3]}, "limit"),
    ],
)
def test_faults_are_named(write, arrays, message):
    with pytest.raises(ValueError, match=message):
        load_data(write(archive(**arrays)))


def test_like_needs_the_same_width(write):
    with pytest.raises(ValueError, match="2 feature columns where 3"):
        load_data(write(archive(X=X[:, :2])), like=write(archive(X=X), "train"))
