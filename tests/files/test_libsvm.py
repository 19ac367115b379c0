import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from nmr_array import load_data

CLEAN = "+1 1:0.5 3:-2\n-1 2:1e-3\n+1\n"
CLEAN_X = [[0.5, 0, -2], [0, 1e-3, 0], [0, 0, 0]]


def assert_clean(path):
    X, y = load_data(path)
    assert X.toarray().tolist() == CLEAN_X
    assert y.tolist() == [1, -1, 1]
    assert y.dtype == np.int64


def test_query_id_comment_and_unsorted_indices(write):
    X, y = load_data(write("1 qid:3 3:1 1:2 # note"))
    assert X.toarray().tolist() == [[2, 0, 1]]
    assert X.format == "csr" and X.has_canonical_format
    assert y.tolist() == [1]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        ("# Größe, 3 €\n" + CLEAN).encode("cp1252"),
        ("# данные\n" + CLEAN).encode("cp1251"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " \n\n  \n"),
        CLEAN.replace(" ", "\t"),
        CLEAN.replace(" ", "\xa0").replace("-", "−"),
        CLEAN.rstrip(),
        CLEAN.replace("+1", "1.0"),
        gzip.compress(CLEAN.encode(), mtime=0),
        gzip.compress(CLEAN[:9].encode(), mtime=0) + gzip.compress(CLEAN[9:].encode(), mtime=0),
        bz2.compress(CLEAN.encode("utf-16")),
        lzma.compress(CLEAN.encode()),
    ],
)
def test_other_savings_give_the_clean_result(write, content):
    assert_clean(write(content))


def test_zip_of_one_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "data", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._train", "\0")
        archive.writestr("train", CLEAN)
    assert_clean(tmp_path / "data")


@pytest.mark.parametrize(
    "row",
    [
        "1 1:1 1:2",
        "1 2:1 1:1 2:1",
        "1 1:",
        "1 :1",
        "1 1",
        "1 1:2:3",
        "1 1:2:3 4",
        "1 a:1",
        "1 -1:1",
        "1 1.5:1",
        "1 1:1_0",
        "1 1:0,5",
        "1 1:1-2",
        "1 1:e",
        "1 1:nan",
        "1 1:1e999",
        "1 1:1\x0c2:1",
        "1 1:1qid:2",
        "1 1:１",
        "cat 1:1",
        "1,2 1:1",
        "1e999 1:1",
        "1e-99999999999999999999 1:1",
        "-- 1:1",
        "1:1",
    ],
)
def test_malformed_row_is_named_with_file_and_line(write, row):
    with pytest.raises(ValueError, match=r"broken\.txt, line 4: "):
        load_data(write(f"1 1:1\n\n# comment\n{row}\n2 1:1\n", "broken.txt"))


def test_decimal_commas_are_not_taken_for_a_table(write):
    with pytest.raises(ValueError, match="line 1: '1:0,5' is not index:value"):
        load_data(write("1 1:0,5\n2 1:0,25\n"))


def test_line_numbers_run_on_across_blocks(write):
    with pytest.raises(ValueError, match="line 60001: index 2 occurs twice"):
        load_data(write("1 1:1 2:1\r\n" * 60_000 + "1 2:1 2:1\n"))


@pytest.mark.parametrize("index", ["99999999999", "9" * 5000])
def test_huge_index_is_refused_with_the_limit(write, index):
    with pytest.raises(ValueError, match=r"line 1: .* limit of 250,000,000 columns"):
        load_data(write(f"1 {index}:1"))


def test_like_lines_up_narrower_and_wider_files(write):
    train = write(CLEAN, "train")
    X, _ = load_data(write("1 1:7"), like=train)
    assert X.toarray().tolist() == [[7, 0, 0]]
    with pytest.warns(UserWarning, match="ignored 2 values"):
        X, _ = load_data(write("1 3:7 4:1 9:1"), like=train)
    assert X.toarray().tolist() == [[0, 0, 7]]


def test_like_gives_the_index_base(write):
    X, _ = load_data(write("1 1:7"), like=write("1 0:1 2:1", "train"))
    assert X.toarray().tolist() == [[0, 7, 0]]


def test_index_zero_after_training_from_one_is_noted(write):
    with pytest.warns(UserWarning) as notes:
        X, _ = load_data(write("1 0:5 1:7"), like=write(CLEAN, "train"))
    assert "index_base" in str(notes[-1].message)
    assert X.toarray().tolist() == [[7, 0, 0]]


def test_width_and_base_options(write):
    X, _ = load_data(write("1 1:7"), n_features=3, index_base=0)
    assert X.toarray().tolist() == [[0, 7, 0]]
    with pytest.raises(ValueError, match="line 2: index 0 occurs"):
        load_data(write("1 1:1\n1 0:1"), index_base=1)
    with pytest.raises(ValueError, match="line 1: index 4 is beyond"):
        load_data(write("1 4:1"), n_features=3)
    with pytest.raises(ValueError, match="counts from 0"):
        load_data(write("1 3:1\n1 0:1"), n_features=3)


def test_rows_of_zeros_alone_need_a_width(write):
    X, y = load_data(write("1\n2\n"), like=write(CLEAN, "train"))
    assert X.shape == (2, 3) and X.nnz == 0 and y.tolist() == [1, 2]
    with pytest.raises(ValueError, match="only one column"):
        load_data(write("1\n2\n"))


def test_no_labels(write):
    X, y = load_data(write("1:1 2:3\n2:4\n"))
    assert y is None and X.toarray().tolist() == [[1, 3], [0, 4]]
    with pytest.warns(UserWarning, match="blank lines are not rows"):
        load_data(write("1:1\n\n2:4\n"))


def test_label_types(write):
    _, y = load_data(write("9007199254740993 1:1\n9007199254740992 1:1\n1e2 1:1"))
    assert y.tolist() == [9007199254740993, 9007199254740992, 100]
    _, y = load_data(write("1 1:1\n0.5 1:1"))
    assert y.dtype == np.float64 and y.tolist() == [1, 0.5]


def test_agrees_with_scikit_learn_over_many_blocks(tmp_path):
    rng = np.random.default_rng(0)
    X = scipy.sparse.csr_matrix(scipy.sparse.random(3000, 500, 0.04, random_state=rng))
    X.data = np.where(X.data < 0.5, np.ceil(1e4 * X.data), rng.normal(size=X.nnz) ** 9)
    path = str(tmp_path / "data")
    dump_svmlight_file(X, rng.integers(5, size=3000), path, query_id=np.arange(3000), comment="c")
    ours, theirs = load_data(path), load_svmlight_file(path)
    assert (ours[0] != theirs[0]).nnz == 0
    assert np.array_equal(ours[1], theirs[1])
