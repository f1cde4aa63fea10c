import json
from typing import NamedTuple

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from fastdiag.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def records(self):
        """The lines of standard output, as strict JSON."""
        return [json.loads(line, parse_constant=pytest.fail) for line in self.out.splitlines()]


@pytest.fixture
def matrices(tmp_path, monkeypatch):
    """A working folder with a.mtx, which is positive definite, and b.npz, which is unsymmetric."""
    monkeypatch.chdir(tmp_path)
    A = np.diag(np.linspace(3, 4, 6)) - np.eye(6, k=1) - np.eye(6, k=-1)
    B = np.diag(np.linspace(1, 2, 5)) + np.eye(5, k=2) / 2
    scipy.io.mmwrite("a.mtx", sp.coo_array(A))
    sp.save_npz("b.npz", sp.csr_array(B))
    return A, B


@pytest.fixture
def run(matrices, capsys):
    """Runs a command line in this process."""
    return lambda line: Run(main(line.split()), *capsys.readouterr())
