"""Programs, pickles and output files of each release keep working. `record.py` recorded them.

Format 1 is commit 964407a, and format 2 is commit 7c268d7.
"""

import dataclasses
import io
import json
import pickle
import pickletools
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import fastdiag as fd
from compatibility import record

HERE = Path(__file__).parent
LATEST = 2
DENSE = np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.identity(40)
EXP = scipy.linalg.expm(DENSE)

each_release = pytest.mark.parametrize("release", range(1, LATEST + 1))
twice = pytest.mark.parametrize("again", [False, True])
needs_numpy = pytest.mark.skipif(
    np.lib.NumpyVersion(np.__version__) < "1.26.1", reason="it cannot open arrays of NumPy 2"
)


def promised(release):
    return json.loads((HERE / f"format{release}.json").read_text())


def recorded(release):
    """The pickles and the output files, by name."""
    pickles, files = pickle.loads((HERE / f"format{release}.pickle").read_bytes())
    if release == 1 and sys.version_info < (3, 11):
        del pickles["functions"]  # they hold code objects of Python 3.11
    return pickles, files


def loaded(release, again):
    objects = {name: pickle.loads(data) for name, data in recorded(release)[0].items()}
    return pickle.loads(pickle.dumps(objects)) if again else objects


@each_release
def test_names_and_parameters_remain(release):
    record.assert_kept(promised(release), record.surface(LATEST), r"fd\.(?!torch|jax)")


@each_release
def test_flags_and_json_keys_remain(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command, words in record.command_line(release)[0].items():
        assert set(promised(release)[command]) <= set(words), command


def contents(name, data):
    """The words and the numbers of an output file, without its comments."""
    if name.endswith(".npy"):
        array = np.load(io.BytesIO(data))
        return [array.shape, array.dtype], array.ravel()
    if name.endswith(".npz"):
        return [], scipy.sparse.load_npz(io.BytesIO(data)).toarray().ravel()
    lines = [line for line in data.decode().splitlines() if not re.match("[#%] ", line)]
    fields = [re.split("[ ,]", line) for line in lines]
    numbers = [float(one) for line in fields for one in line if re.match(r"-?\d", one)]
    return [[re.sub(r"^-?\d.*", "", one) for one in line] for line in fields], numbers


@each_release
def test_output_files_keep_their_layout_and_open(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    old, new = recorded(release)[1], record.command_line(release)[1]
    for name, data in old.items():
        (words, numbers), (new_words, new_numbers) = contents(name, data), contents(name, new[name])
        assert words == new_words and np.allclose(numbers, new_numbers, atol=1e-5), name
    for name in "funm.mtx", "funm.npz":
        Path(name).write_bytes(old[name])
        assert np.allclose(fd.load(name).toarray(), scipy.linalg.expm(record.SMALL))


@needs_numpy
@each_release
@twice
def test_results_and_matrices_open_whole(release, again):
    old = loaded(release, again)
    assert abs(float(old["trace"]) - EXP.trace()) <= old["trace"].error + 1e-13
    assert old["diagonal"].value.shape == (2, 40) and old["diagonal"].converged
    assert dataclasses.asdict(old["funm"])["error_kind"] == "bound"
    assert np.allclose(old["funm"], EXP, atol=1e-6)
    assert np.allclose(old["toeplitz_funm"].value @ np.ones(40), EXP.sum(axis=1), atol=1e-5)
    assert np.allclose(old["toeplitz_funm"].value.tocsr().toarray(), EXP, atol=1e-6)
    assert isinstance(old["plan"], fd.Plan) and "sweep" in str(old["plan"])
    assert np.isclose(fd.trace(old["toeplitz"], "exp").value, EXP.trace())
    sums = {a + b for a in (-3, 0, 1) for b in (-3, 0, 1)}
    assert set(old["pattern"].reach(2)) == sums and 6 in old["pattern"].reach(6)
    today = dict(record.everything(LATEST))
    assert all(item is today[name] for name, item in old["callables"].items())
    assert [type(one) for one in old["errors"]] == [fd.LimitError, fd.ConvergenceWarning]


@needs_numpy
@each_release
@twice
def test_functions_open_whole(release, again):
    if (functions := loaded(release, again).get("functions")) is None:
        pytest.skip("this Python cannot open the code objects of format 1")
    x = np.array([1.0, 3.0])  # the eigenvalues of the matrix
    exact = np.exp(2 * x), np.exp(-0.5j * x), x**0.5, x**-2, 1 / (2j - x)
    for f, values in zip(functions, [*exact, 1 / (1 + np.exp(3 * (x - 0.25)))], strict=True):
        assert np.allclose(f(x), values)
        assert np.isclose(fd.trace([[1.0, 1.0], [0.0, 3.0]], f).value, values.sum())
    slope = fd.gradient(fd.trace, record.SMALL, functions[0])
    assert np.allclose(slope, 2 * scipy.linalg.expm(2 * record.SMALL))


@needs_numpy
@twice
def test_factors_and_moments_open_whole(again):
    old, b = loaded(2, again), np.arange(40.0)
    assert list(old["step"]([0.0, 1.0])) == [1, 0]
    assert np.allclose([float(one) for one in old["slogdet"]], np.linalg.slogdet(record.SADDLE))
    assert np.allclose(old["gradient"], np.linalg.inv(-DENSE) * (DENSE != 0))
    assert np.isclose(old["gradient"].info["value"], np.log(41))
    assert np.isclose(fd.trace(old["moments"], "exp").value, EXP.trace())
    sampled = fd.trace(old["sampled moments"], "exp")
    assert abs(sampled.value - EXP.trace()) <= sampled.error < EXP.trace()
    energies, states = np.linalg.eigh(DENSE)
    peak = np.exp(-((energies + 1) ** 2) / 2) / np.sqrt(2 * np.pi)
    assert np.allclose(fd.density(old["local moments"], [-1], 1), states[[0, 7]] ** 2 @ peak)

    factors = old["factors"]
    shifted = DENSE + 1j * np.identity(40)
    for name, A in {"definite": -DENSE, "single": -DENSE, "complex": shifted}.items():
        assert np.allclose(A @ factors[name].solve(b), b)
    assert np.allclose(record.SADDLE @ factors["saddle"].solve(b[:3]), b[:3])
    assert np.isclose(fd.logdet(fd.factor(-2 * DENSE, like=factors["definite"])).value, 31.43945929)
    laplacian = -DENSE - np.diag(np.r_[1, np.zeros(38), 1])
    for name in "laplacian", "null":
        assert np.allclose(fd.diagonal(factors[name], "pinv"), np.linalg.pinv(laplacian).diagonal())
    assert factors["empty"].shape == (0, 0)


def named_in(data):
    """The module and the name of each global in a pickle."""
    names = []

    class Listener(pickle.Unpickler):
        def find_class(self, module, name):
            names.append((module, name))
            return super().find_class(module, name)

    Listener(io.BytesIO(data)).load()
    return names


@needs_numpy
def test_old_modules_resolve_before_fastdiag_is_imported():
    pickles = recorded(1)[0].values()
    modules = {module for data in pickles for module, _ in named_in(data) if "fastdiag" in module}
    deepest = max(modules, key=lambda module: module.count("."))
    assert deepest == "fastdiag.matrix.files.loading"
    subprocess.run([sys.executable, "-c", f"import {deepest}"], check=True)


@needs_numpy
@pytest.mark.parametrize("origin", ["today", 1, 2])
def test_new_pickles_hold_only_public_names_and_plain_data(origin):
    data = pickle.dumps(record.objects(LATEST) if origin == "today" else loaded(origin, False))
    public = {"fastdiag" + name[2:] for name in record.surface(LATEST)}
    for module, name in named_in(data):
        assert "pickle" not in module.partition(".")[0], "it holds code, or another pickle"
        assert "fastdiag" not in module or f"{module}.{name}" in public, (module, name)
    nested = [one for _, one, _ in pickletools.genops(data) if isinstance(one, bytes)]
    assert not any(b"fastdiag" in one for one in nested)
