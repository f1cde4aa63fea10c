"""What other systems and builds do differently, with stand-ins for them."""

import ctypes
import sys
import types

import numpy as np
import pytest
import scipy.io

from fastdiag.cli import main
from fastdiag.core import machine
from fastdiag_kernels.polynomial import recurrence


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_gemm_gets_sizes_that_both_kinds_of_blas_can_read(integer):
    seen = []

    @ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)
    def gemm(*arguments):
        seen.append([integer.from_address(arguments[at]).value for at in (2, 3, 4, 7, 9)])

    address, totals = ctypes.cast(gemm, ctypes.c_void_p).value, np.zeros((3, 11, 1))
    recurrence.combine(address, np.ones((3, 1, 5)), np.ones((5, 13)), totals, (0, 0, 11), True)
    assert seen == [[11, 3, 5, 13, 5]]


def test_windows_is_asked_for_its_memory(monkeypatch):
    def status(record):
        assert record[0] == ctypes.sizeof(record) == 64
        record[1] = 3 * 2**35

    windll = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    assert machine._physical_memory.__wrapped__() == 3 * 2**35


def test_wildcards_that_no_shell_has_expanded(tmp_path, capsys):
    for name in "b", "a", "c[1]":
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", 2 * np.identity(2))
    assert main(["logdet", str(tmp_path / "?.mtx"), str(tmp_path / "c[1].mtx")]) == 0
    files = [line.partition(".mtx")[0] for line in capsys.readouterr().out.splitlines()]
    assert files == [str(tmp_path / name) for name in ("a", "b", "c[1]")]
    assert main(["logdet", str(tmp_path / "*.npz")]) == 2
    assert "*.npz" in capsys.readouterr().err
