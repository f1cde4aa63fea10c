"""The .npz and .mat readers, against scipy's writers."""

import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import fastdiag as fd

A = np.array([[1, 2, 0, 0], [0, 0, 3, 0], [4, 0, 5, 0], [0, 0, 0, 6]])
CSR = {"format": "csr", "shape": [2, 2], "data": [1.0, 2.0], "indices": [0, 1], "indptr": [0, 1, 2]}


def typed(dtype):
    return (A * (1 - 2j) if dtype is complex else A).astype(dtype)


def assert_loads_as(path, expected):
    matrix = fd.load(path)
    assert isinstance(matrix, sp.csr_array)
    assert matrix.dtype == (complex if np.iscomplexobj(expected) else float)
    np.testing.assert_array_equal(matrix.toarray(), expected)
    matrix.data[:] = 0  # the arrays are the caller's own


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32, float, complex])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
@pytest.mark.parametrize("kind", ["array", "matrix"])
def test_every_npz_format_loads(tmp_path, dtype, layout, kind):
    blocks = {"blocksize": (2, 1)} if layout == "bsr" else {}
    matrix = getattr(sp, f"{layout}_{kind}")(typed(dtype), **blocks)
    sp.save_npz(tmp_path / "A.npz", matrix, compressed=kind == "array")
    assert_loads_as(tmp_path / "A.npz", typed(dtype))


@pytest.mark.parametrize("n", [0, 3])
@pytest.mark.parametrize("layout", ["csr", "coo", "dia"])
def test_an_npz_without_entries_loads(tmp_path, n, layout):
    sp.save_npz(tmp_path / "A.npz", getattr(sp, f"{layout}_array")((n, n)))
    assert_loads_as(tmp_path / "A.npz", np.zeros((n, n)))


def test_small_duplicates_add_up_without_overflow(tmp_path):
    data = np.array([100, 100], np.int8)
    np.savez(tmp_path / "A.npz", format="coo", shape=[1, 1], data=data, coords=[[0, 0], [0, 0]])
    assert_loads_as(tmp_path / "A.npz", [[200]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indices": [0, 2]}, "out of range"),
        ({"indices": [0, -1]}, "out of range"),
        ({"indices": [0, 2**32]}, "out of range"),
        ({"indices": [0.0, 0.5]}, "integers"),
        ({"indptr": [0, 2, 0]}, "pointers"),
        ({"indptr": [0, 1, 9]}, "pointers"),
        ({"indptr": [0, 2]}, "pointers"),
        ({"data": [1.0]}, "do not fit"),
        ({"data": ["1", "2"]}, "numbers"),
        ({"data": [1.0, np.nan]}, r"A\[1, 1\] is nan"),
        ({"shape": [2, 3]}, "square"),
        ({"shape": [2]}, "square"),
        ({"format": "lil"}, "'lil'"),
    ],
)
def test_a_malformed_npz_is_refused(tmp_path, change, message):
    np.savez(tmp_path / "A.npz", **CSR | change)
    with pytest.raises(ValueError, match=rf"A\.npz: .*{message}"):
        fd.load(tmp_path / "A.npz")


def test_an_npz_of_other_arrays_lists_them(tmp_path):
    np.savez(tmp_path / "A.npz", weights=A, more=A)
    with pytest.raises(ValueError, match="save_npz.*weights"):
        fd.load(tmp_path / "A.npz")


@pytest.mark.parametrize("name", CSR)
def test_nothing_is_unpickled(tmp_path, name):
    class Witness:
        def __reduce__(self):
            return (tmp_path / "unpickled").mkdir, ()

    np.savez(tmp_path / "A.npz", **CSR | {name: np.array([Witness()])})
    with pytest.raises(ValueError, match="pickled"):
        fd.load(tmp_path / "A.npz")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("dtype", [bool, np.int16, float, complex])
@pytest.mark.parametrize("layout", [np.asarray, sp.csc_matrix])
@pytest.mark.parametrize("compress", [False, True])
def test_problem_a_loads_among_other_fields(tmp_path, dtype, layout, compress):
    problem = {"title": "t", "Zeros": sp.eye_array(4), "aux": {"A": 1}, "A": layout(typed(dtype))}
    scipy.io.savemat(tmp_path / "A.mat", {"A": A.T, "Problem": problem}, do_compression=compress)
    assert_loads_as(tmp_path / "A.mat", typed(dtype))


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"B": A.T, "A": A}, A),
        ({"n": 4, "b": np.ones((4, 1)), "note": "text", "K": sp.csc_matrix(A)}, A),
        ({"x": 3.0}, [[3]]),
        ({"Z": sp.csc_matrix((3, 3))}, np.zeros((3, 3))),
    ],
)
def test_the_matrix_of_a_mat_file_is_found(tmp_path, variables, expected):
    scipy.io.savemat(tmp_path / "A.mat", variables, do_compression=True)
    assert_loads_as(tmp_path / "A.mat", expected)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"K": A, "M": A}, "'K' of shape.*'M' of shape"),
        ({"A": np.ones((2, 3))}, "square"),
        ({"Problem": {"A": sp.csc_matrix((2, 3))}}, "square"),
        ({"Problem": {"B": A}}, "field A"),
        ({}, "no variable"),
    ],
)
def test_a_mat_file_without_one_clear_matrix_is_refused(tmp_path, variables, message):
    scipy.io.savemat(tmp_path / "A.mat", variables)
    with pytest.raises(ValueError, match=rf"A\.mat: .*{message}"):
        fd.load(tmp_path / "A.mat")


def test_a_big_endian_mat_file_loads(tmp_path):
    array = struct.pack(">8I2H4s2I4d", 6, 8, 6, 0, 5, 8, 2, 2, 1, 1, b"A", 9, 32, 1, 2, 3, 4)
    head = b"MATLAB 5.0".ljust(124) + b"\1\0MI" + struct.pack(">2I", 14, len(array))
    (tmp_path / "A.mat").write_bytes(head + array)
    assert_loads_as(tmp_path / "A.mat", scipy.io.loadmat(tmp_path / "A.mat")["A"])


def test_the_hdf5_format_gets_a_remedy(tmp_path):
    (tmp_path / "A.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(ValueError, match="-v7"):
        fd.load(tmp_path / "A.mat")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A.npz", "A.mat"])
@pytest.mark.parametrize("compress", [False, True])
def test_damage_anywhere_is_refused_or_harmless(tmp_path, name, compress):
    path, matrix = tmp_path / name, sp.csc_matrix(A * 1.0)
    if name == "A.npz":
        sp.save_npz(path, matrix, compressed=compress)
    else:
        scipy.io.savemat(path, {"Problem": {"id": 1, "A": matrix}}, do_compression=compress)
    whole, has_checksum = path.read_bytes(), compress or name == "A.npz"
    for at in range(0, len(whole), 7):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match=name):
            fd.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            loaded = fd.load(path)
        except ValueError as error:
            assert name in str(error)
        else:
            loaded.check_format(full_check=True)
            assert not has_checksum or (loaded != matrix).nnz == 0
