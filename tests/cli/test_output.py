"""Output files hold the value, appear whole, and never replace an input or each other."""

import csv
import errno
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.linalg import cosm, expm

from fastdiag.cli import writers


def from_text(path, is_complex, indices=0):
    table = np.loadtxt(path, ndmin=2)
    values = table[:, indices:]
    values = values[:, ::2] + 1j * values[:, 1::2] if is_complex else values
    return (values.ravel(), tuple(table[:, :2].T.astype(int))) if indices else values.T


@pytest.fixture(autouse=True)
def short_pieces(monkeypatch):
    monkeypatch.setattr(writers, "_ROWS", 4)


@pytest.mark.parametrize("scale", [1, 1j])
def test_every_format_of_a_diagonal_holds_the_same_bits(run, matrices, scale):
    for name in "d.npy", "d.mtx", "d.txt", "d":
        assert run(f"diagonal a.mtx -f exp -f cos --scale {scale} -o {name}").status == 0
    value = np.load("d.npy")
    expected = [np.diag(oracle(scale * matrices[0])) for oracle in (expm, cosm)]
    np.testing.assert_allclose(value, expected, atol=1e-4)
    np.testing.assert_array_equal(scipy.io.mmread("d.mtx").T, value)
    np.testing.assert_array_equal(from_text("d.txt", scale == 1j), value)
    assert Path("d").read_text() == Path("d.txt").read_text()


@pytest.mark.parametrize("scale", [1, 1j])
def test_every_format_of_funm_holds_the_same_bits(run, matrices, scale):
    for name in "F.npz", "F.mtx", "F.txt":
        assert run(f"funm b.npz -f exp --scale {scale} -o {name}").status == 0
    value = sp.load_npz("F.npz").toarray()
    np.testing.assert_allclose(value, expm(scale * matrices[1]), atol=1e-5)
    np.testing.assert_array_equal(scipy.io.mmread("F.mtx").toarray(), value)
    np.testing.assert_array_equal(sp.coo_array(from_text("F.txt", scale == 1j, 2)).toarray(), value)


def test_an_entry_asked_for_twice_is_not_doubled(run, matrices):
    for name in "e.npy", "e.mtx", "e.txt":
        run(f"entries b.npz -f exp --rows 2,0,2 --cols 4,0,4 -o {name}")
    value, where = np.load("e.npy"), ([2, 0, 2], [4, 0, 4])
    np.testing.assert_allclose(value, expm(matrices[1])[where], atol=1e-5)
    np.testing.assert_array_equal(scipy.io.mmread("e.mtx").toarray()[where], value)
    np.testing.assert_array_equal(np.loadtxt("e.txt").T, [*where, value])


def test_json_names_the_output_and_repeats_only_a_trace(run):
    (record,) = run("trace a.mtx -f exp -o t.txt --json").records
    assert (record["output"], record["value"]) == ("t.txt", np.loadtxt("t.txt"))
    (record,) = run("diagonal a.mtx -f exp -o d.npy --json").records
    assert (record["output"], record["value"]) == ("d.npy", None)


def test_a_matrix_without_rows_has_empty_output(run):
    sp.save_npz("empty.npz", sp.csr_array((0, 0)))
    for quantity in "diagonal", "funm":
        for name in "o.txt", "o.mtx":
            assert run(f"{quantity} empty.npz -f exp -o {name}").status == 0
        assert Path("o.mtx").read_text().splitlines()[-1] in ("0 1", "0 0 0")


def test_placeholders_give_each_result_its_path(run, matrices):
    os.mkdir("out")
    assert run("funm a.mtx b.npz -f exp -f cos -o out/{name}-{function}.npz").status == 0
    assert sorted(os.listdir("out")) == ["a-cos.npz", "a-exp.npz", "b-cos.npz", "b-exp.npz"]
    np.testing.assert_allclose(sp.load_npz("out/b-cos.npz").toarray(), cosm(matrices[1]), atol=1e-5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("funm a.mtx -f exp -o a.mtx", "is an input"),
        ("funm a.mtx -f exp -o sub/../{name}.mtx", "is an input"),
        ("funm a.mtx -f exp -o soft.mtx", "is an input"),
        ("funm soft.mtx -f exp -o a.mtx", "is an input"),
        ("funm a.mtx -f exp -o hard.mtx", "is an input"),
        ("funm a.mtx -f exp -o sub/up/a.mtx", "is an input"),
        ("funm a.mtx later.mtx -f exp -o later.mtx", "is an input"),
        ("funm a.mtx b.npz -f exp -o F.mtx", "two results"),
        ("funm a.mtx -f exp -f cos -o {name}.npz", "two results"),
        ("funm a.mtx sub/a.mtx.gz -f exp -o {name}.npz", "two results"),
        ("funm a.mtx -f exp -o {stem}.npz", "{stem}"),
        ("funm a.mtx -f exp -o F.npy", "use .txt or .csv or .npz or .mtx"),
        ("trace a.mtx -f exp -o t.json", "use .txt or .csv or .npy"),
        ("trace a.mtx -f exp -o sub", "is a folder"),
        ("trace a.mtx -f exp -o new/", "is a folder"),
        ("trace a.mtx -f exp -o new/t.txt", "does not exist"),
    ],
)
def test_a_bad_target_is_refused_before_any_work(run, line, message):
    os.mkdir("sub")
    os.symlink("..", "sub/up")
    os.symlink("a.mtx", "soft.mtx")
    os.link("a.mtx", "hard.mtx")
    before = sorted(os.listdir()), Path("a.mtx").read_bytes()
    outcome = run(line)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert (sorted(os.listdir()), Path("a.mtx").read_bytes()) == before


def test_an_output_that_is_a_link_stays_one(run):
    Path("real.npy").write_text("old")
    os.chmod("real.npy", 0o600)
    os.symlink("real.npy", "link.npy")
    run("diagonal a.mtx -f exp -o link.npy")
    assert os.path.islink("link.npy") and np.load("real.npy").shape == (6,)
    assert os.stat("real.npy").st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(errno.ENOSPC, "No space left"), 2), (KeyboardInterrupt, 130)]
)
def test_a_write_that_fails_leaves_the_old_file(run, monkeypatch, failure, status):
    def half_a_table(*_):
        yield "1.0\n"
        raise failure

    monkeypatch.setattr(writers, "table", half_a_table)
    Path("d.txt").write_text("old")
    outcome = run("diagonal a.mtx -f exp -o d.txt")
    assert (outcome.status, outcome.out) == (status, "")
    assert Path("d.txt").read_text() == "old"
    assert sorted(os.listdir()) == ["a.mtx", "b.npz", "d.txt"]


def test_a_density_goes_to_csv_and_to_a_picture(run, matrices):
    pytest.importorskip("matplotlib")
    line = "density a.mtx --broadening 0.5 --shift -3"
    assert run(f"{line} -o d.csv --plot d.png").status == 0
    table = np.genfromtxt("d.csv", delimiter=",", names=True)
    gaps = table["energy"][:, None] + 3 - np.linalg.eigvalsh(matrices[0])
    exact = np.exp(-2 * gaps**2).mean(axis=1) / np.sqrt(np.pi / 2)
    assert (abs(table["density"] - exact) <= table["error"]).all()
    assert exact.sum() * np.diff(table["energy"])[0] == pytest.approx(1, abs=1e-3)
    assert Path("d.png").read_bytes().startswith(b"\x89PNG")
    assert run(line).out == Path("d.csv").read_text()
    (record,) = run(f"{line} --energies -1 1 3 --rows 0,5 --kernel lorentzian --json").records
    assert record["energies"] == [-1, 0, 1] and np.shape(record["value"]) == (3, 2)
    for wrong in "--energies 1 0 5", "--broadening 0", "--plot d.csv", "-o d.npz":
        assert run(f"{line} {wrong}").status == 2
    assert "not Hermitian" in run("density b.npz --broadening 1").err


@pytest.mark.slow
def test_csv_has_the_names_and_no_formula(run):
    Path("g.txt").write_text('=1+1,@x\n-2,"Zo\xeb, +"\n+3,@x\n', "utf-8")
    names = ["'+3", "'-2", "'=1+1", "'@x", "Zo\xeb, +"]
    A = np.zeros((5, 5))
    A[[2, 1, 0], [3, 4, 3]] = 1

    def table(line):
        assert run(f"{line} g.txt -f exp -o r.csv").status == 0
        with open("r.csv", encoding="utf-8-sig", newline="") as file:
            return list(zip(*csv.reader(file), strict=True))

    first, second = table("diagonal --undirected")
    assert first == ("name", *names) and second[0] == "exp"
    np.testing.assert_allclose(np.array(second[1:], float), expm(A + A.T).diagonal(), rtol=1e-5)
    rows, columns, real, imaginary = table("entries --directed --rows 2 --cols 3 --scale 2j")
    assert (rows, columns) == (("row", names[2]), ("column", names[3]))
    assert float(imaginary[1]) == pytest.approx(2) and real[0] == "exp real"
    assert [column[0] for column in table("trace --directed")] == ["function", "value", "error"]
    assert set(table("funm --directed")[1][1:]) == set(names)
    assert "--undirected" in run("trace g.txt -f exp").err


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_not_utf8(run, matrices):
    os.rename("a.mtx", name := os.fsdecode(b"\xe4.mtx"))
    assert run(f"diagonal {name} -f exp -o {{name}}.txt --json").records[0]["file"] == name
    np.testing.assert_allclose(np.loadtxt(name[0] + ".txt"), expm(matrices[0]).diagonal(), 1e-5)


def test_centrality_goes_to_csv_by_name(run):
    Path("edges.txt").write_text("# undirected\nb a\nb c\n")
    assert run("centrality edges.txt -o ranks.csv --normalized").status == 0
    table = np.genfromtxt("ranks.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert list(table["name"]) == ["a", "b", "c"]
    assert table["centrality"][1] == pytest.approx(np.cosh(2**0.5) / np.exp(2**0.5))
