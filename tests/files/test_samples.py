"""Public files load as scipy's own readers see them."""

import io
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import fastdiag as fd


def listed(shared):
    """The table in the folder's README: name, size and number of nonzeros."""
    table = (shared / "formats" / "README.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (\S+\.m\S+) \| (\S+) \| (\S+) \|", table, re.MULTILINE)
    assert len(rows) > 30
    return [(shared / "formats" / name, size, count) for name, size, count in rows]


def by_scipy(path):
    if path.suffix == ".mat":
        return sp.csr_array(scipy.io.loadmat(path)["Problem"]["A"][0, 0])
    if path.suffix == ".mtx":
        path = io.BytesIO(path.read_text(encoding="latin-1").encode() + b"\n")
    return sp.csr_array(scipy.io.mmread(path))


def test_square_samples_load_and_the_others_say_what_they_are(shared):
    for path, size, count in listed(shared):
        if "x" in size or path.name.startswith("vector"):
            with pytest.raises(ValueError, match="must be square" if "x" in size else "a vector"):
                fd.load(path)
            continue
        A = fd.load(path)
        np.testing.assert_array_equal(A.toarray(), by_scipy(path).toarray(), path.name)
        assert size == "-" or (A.shape[0], A.count_nonzero()) == (int(size), int(count))


@pytest.mark.parametrize("start", [b"", b"\xef\xbb\xbf"], ids=["clean", "with a mark"])
def test_collection_matrices_load(shared, tmp_path, start):
    for path in sorted((shared / "matrices").glob("*.mtx")):
        (tmp_path / path.name).write_bytes(start + path.read_bytes())
        assert (fd.load(tmp_path / path.name) != by_scipy(path)).nnz == 0, path.name


@pytest.mark.parametrize("name", ["fv2", "pde2961", "bfly", "gre_1107"])
def test_a_collection_file_that_lost_its_last_digits_is_refused(shared, tmp_path, name):
    whole = (shared / "matrices" / f"{name}.mtx").read_bytes()
    (tmp_path / "cut.mtx").write_bytes(whole[:-4])
    last_line = whole.count(b"\n")
    with pytest.raises(ValueError, match=f"line {last_line}: .*truncated"):
        fd.load(tmp_path / "cut.mtx")
