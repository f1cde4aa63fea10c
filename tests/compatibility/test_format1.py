"""Programs and pickles from release 964407a keep working. `record.py` wrote the two files."""

import dataclasses
import json
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import fastdiag as fd
from compatibility import record

HERE = Path(__file__).parent
PROMISED = json.loads((HERE / "format1.json").read_text())
DENSE = np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.identity(40)
EXP = scipy.linalg.expm(DENSE)


def test_names_and_parameters_remain():
    today = record.surface()
    for name in filter(lambda name: name.startswith("fd."), PROMISED):
        old, new = PROMISED[name], today[name]
        ordered = [one[0] for one in old if one[1] != "KEYWORD_ONLY"]
        assert [one[0] for one in new[: len(ordered)]] == ordered, name
        assert {(one[0], one[1]) for one in old} <= {(one[0], one[1]) for one in new}, name
        assert {one[0] for one in new if one[2]} <= {one[0] for one in old if one[2]}, name


def test_flags_and_json_keys_remain():
    for command, words in record.command_line().items():
        assert set(PROMISED[command]) <= set(words), command


@pytest.mark.skipif(
    np.lib.NumpyVersion(np.__version__) < "1.26.1", reason="it cannot open arrays of NumPy 2"
)
@pytest.mark.parametrize("again", [False, True])
def test_pickles_open_whole(again):
    old = pickle.loads((HERE / "format1.pickle").read_bytes())
    old = pickle.loads(pickle.dumps(old)) if again else old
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
    assert old["function"](1.0) == 1 / (2j - 1)
    assert old["call"] is fd.trace and isinstance(old["error"], fd.LimitError)


def test_new_pickles_name_only_public_paths():
    steps = pickletools.genops(pickle.dumps(record.objects(), 2))
    named = {text for code, text, _ in steps if code.name == "GLOBAL" and "fastdiag" in text}
    assert {"fd" + text[8:].replace(" ", ".") for text in named} <= record.surface().keys()
