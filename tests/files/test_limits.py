"""A header that promises too much is refused before anything of that size is allocated."""

import bz2
import gzip
import io
import json
import re
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import fastdiag as fd

# Loads each file with 400 MiB to spare, under a max_memory of 16 GiB that would allow far more.
CAPPED = """
import json, resource, sys, tracemalloc
import fastdiag as fd

first, *paths = sys.argv[1:]
fd.load(first)
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 400 * 2**20,) * 2)
outcomes = []
for path in paths:
    tracemalloc.start()
    try:
        message = repr(fd.load(path, max_memory=2**34))
    except ValueError as error:
        message = str(error)
    outcomes.append((message, tracemalloc.get_traced_memory()[1]))
    tracemalloc.stop()
print(json.dumps(outcomes))
"""


def market(sizes, layout="coordinate"):
    entry = "1 1 1" if layout == "coordinate" else "1"
    return f"%%MatrixMarket matrix {layout} real general\n{sizes}\n{entry}\n".encode()


def npz(n, entries):
    """A coo archive of one entry, whose array headers promise `entries`."""
    content = io.BytesIO()
    np.savez(content, format="coo", shape=[n, n])
    with zipfile.ZipFile(content, "a", zipfile.ZIP_DEFLATED) as archive:
        for name in "data", "row", "col":
            with archive.open(f"{name}.npy", "w") as member:
                header = {"descr": "<i8", "fortran_order": False, "shape": (entries,)}
                np.lib.format.write_array_header_1_0(member, header)
                member.write(bytes(8))
    return content.getvalue()


def mat(n, data_bytes=8, array_bytes=56, compress=False):
    """A dense variable A of one entry, with these sizes in its tags."""
    array = struct.pack(
        "<10I2H4s2Id", 14, array_bytes, 6, 8, 6, 0, 5, 8, n, n, 1, 1, b"A", 9, data_bytes, 1
    )
    if compress:
        array = struct.pack("<2I", 15, len(zlib.compress(array))) + zlib.compress(array)
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + array


def files():
    """Each name's content, and the message that it must get."""
    spaces = gzip.compress(b" " * 2**24, 1)
    comments = gzip.compress((b"%" * 2**16 + b"\n") * 2**8, 1)
    return {
        "rows.mtx": (market("3000000000 3000000000 1"), "line 2: .*limit is 2147483647"),
        "pointers.mtx": (market("2000000000 2000000000 1"), "line 2: .*max_memory"),
        "entries.mtx": (market("9 9 300000000"), "line 2: .*cannot hold"),
        "array.mtx": (market("99999 99999", "array"), "line 2: .*cannot hold"),
        "entries.mtx.gz": (gzip.compress(market("9 9 300000000")), "line 3: .*truncated"),
        "array.mtx.bz2": (bz2.compress(market("15000 15000", "array")), "line 3: .*truncated"),
        "limit.mtx.gz": (gzip.compress(market(f"9 9 {10**15}")), "line 2: .*max_memory"),
        "line.mtx.gz": (gzip.compress(market("9 9 1")) + spaces * 60, "longer than"),
        "comments.mtx.gz": (gzip.compress(market("9 9 1")) + comments * 60, "longer than"),
        "header.mtx.gz": (gzip.compress(market("%")[:47]) + comments * 60, "longer than"),
        "rows.npz": (npz(2 * 10**9, 1), "max_memory"),
        "entries.npz": (npz(9, 3 * 10**8), "does not hold"),
        "limit.npz": (npz(9, 10**12), "max_memory"),
        "rows.mat": (mat(2 * 10**9, compress=True), "max_memory"),
        "entries.mat": (mat(15000), "promises 225000000 entries"),
        "tag.mat": (mat(15000, data_bytes=18 * 10**8), "promises 1800000000 bytes"),
        "inflated.mat": (mat(1, array_bytes=4 * 10**9, compress=True), "promises 4000000000"),
    }


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_false_promises_cost_neither_memory_nor_time(tmp_path):
    cases = files()
    (tmp_path / "sound.mtx").write_bytes(market("1 1 1"))
    for name, (content, _) in cases.items():
        (tmp_path / name).write_bytes(content)
    command = [sys.executable, "-c", CAPPED, "sound.mtx", *cases]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    for name, (message, peak) in zip(cases, json.loads(run.stdout), strict=True):
        assert re.match(f"{name}: .*{cases[name][1]}", message), message
        assert peak < 100 * 2**20, name


@pytest.mark.parametrize("name", ["A.mtx", "A.npz", "A.mat"])
def test_max_memory_caps_a_sound_file(tmp_path, name):
    path, A = tmp_path / name, sp.eye_array(1000, format="csc")
    if name == "A.mat":
        scipy.io.savemat(path, {"A": A})
    else:
        (sp.save_npz if name == "A.npz" else scipy.io.mmwrite)(path, A)
    with pytest.raises(fd.LimitError, match=f"{name}: .*1000 rows.*max_memory"):
        fd.load(path, max_memory=40_000)
    assert fd.load(path, max_memory=10**6).nnz == 1000
