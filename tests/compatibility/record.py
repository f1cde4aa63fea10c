"""Record what a release promises: ``python record.py 2``, with that release installed.

``format2.json`` gets its names, parameters, flags and JSON keys. ``format2.pickle`` gets the pickle
of each of its public objects, and the files that its command line writes.
"""

import contextlib
import importlib
import inspect
import io
import json
import pickle
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

import fastdiag as fd
from fastdiag.cli import main

CHAIN = {-1: 1.0, 0: -2.0, 1: 1.0}
SMALL = np.array([[2.0, 1.0], [1.0, 2.0]])
SADDLE = np.array([[0.0, 2.0, 1.0], [2.0, 0.0, 0.0], [1.0, 0.0, 3.0]])
FUNCTIONS = [
    ("exp", 2),
    ("exp", -0.5j),
    ("power", 0.5),
    ("power", -2),
    ("resolvent", 2j),
    ("fermi", 0.25, 3),
]
COMMANDS = {
    "trace": (["-f", "exp"], ".txt .npy .csv"),
    "diagonal": (["-f", "exp"], ".txt .npy .mtx .csv"),
    "entries": (["-f", "exp", "--rows", "0", "--cols", "1"], ".txt .npy .mtx .csv"),
    "funm": (["-f", "exp"], ".txt .npz .mtx .csv"),
    "plan": (["-f", "exp"], ""),
}
COMMANDS_SINCE_FORMAT_2 = {
    "apply": (["-f", "exp", "-b", "b.npy"], ".txt .npy .mtx .csv"),
    "logdet": ([], ".txt .npy .csv"),
    "density": (["--broadening", "0.5", "--energies", "1", "3", "3"], ".txt .npy .csv"),
    "centrality": ([], ".txt .npy .csv"),
}


def objects(release):
    T = fd.Toeplitz(CHAIN, 40)
    A, pattern = T.tocsr(), fd.DiagonalPattern([-3, 0, 1], 40)
    pattern.reach(4), pattern.power(3), pattern.delta(3, 4, 3)
    found = {
        "trace": fd.trace(A, "exp"),
        "diagonal": fd.diagonal(A, ["exp", "cos"]),
        "funm": fd.funm(A, "exp"),
        "toeplitz_funm": fd.toeplitz_funm(T, "exp"),
        "plan": fd.plan(fd.trace, A, "exp"),
        "toeplitz": T,
        "pattern": pattern,
        "functions": [getattr(fd.functions, name)(*rest) for name, *rest in FUNCTIONS],
        "callables": {
            name: item
            for name, item in everything(release)
            if inspect.isclass(item) or inspect.isfunction(item) and name.split(".")[1].islower()
        },
        "errors": [fd.LimitError("too much"), fd.ConvergenceWarning("too little")],
    }
    if release >= 2:
        laplacian = -A.toarray() - np.diag(np.r_[1, np.zeros(38), 1])
        found |= {
            "step": fd.functions.step(0.5),
            "slogdet": fd.slogdet(SADDLE),
            "gradient": fd.gradient(fd.logdet, -A),
            "moments": fd.moments(A, 40),
            "local moments": fd.moments(A, 40, rows=[0, 7]),
            "sampled moments": fd.moments(A, 40, samples=8, rng=0),
            "factors": {
                "definite": fd.factor(-A, spectrum=(1e-3, 4)),
                "single": fd.factor(-A.astype(np.float32)),
                "complex": fd.factor(A + 1j * scipy.sparse.eye_array(40)),
                "saddle": fd.factor(SADDLE),
                "laplacian": fd.factor(laplacian),
                "null": fd.factor(laplacian, null=np.ones(40)),
                "empty": fd.factor(np.zeros((0, 0))),
            },
        }
    return found


def members(item):
    if inspect.isclass(item) and issubclass(item, BaseException):
        return {}
    names = item.__all__ if inspect.ismodule(item) else dir(item)
    return {name: getattr(item, name) for name in names if not name.startswith("_")}


def walk(item, path):
    for name, member in members(item).items():
        yield f"{path}.{name}", member
        if inspect.ismodule(member) or inspect.isclass(member):
            yield from walk(member, f"{path}.{name}")


def everything(release, frameworks=()):
    """Each public name with its object."""
    yield from walk(fd, "fd")
    for name in ("cli", *frameworks * (release >= 2)):
        yield from walk(importlib.import_module(f"fastdiag.{name}"), f"fd.{name}")


def surface(release, frameworks=()):
    """Each public name, with the parameters of what can be called."""
    found = {}
    for name, member in everything(release, frameworks):
        found[name] = []
        with contextlib.suppress(TypeError, ValueError):
            found[name] = [
                [one.name, one.kind.name, one.default is one.empty]
                for one in inspect.signature(member).parameters.values()
                if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
            ]
    return found


def assert_kept(promised, today, pattern):
    """Each promised name that matches the pattern is still there, and takes the same calls."""
    names = [name for name in promised if re.match(pattern, name)]
    assert names
    for name in names:
        old, new = promised[name], today[name]
        ordered = [one[0] for one in old if one[1] != "KEYWORD_ONLY"]
        assert [one[0] for one in new[: len(ordered)]] == ordered, name
        assert {(one[0], one[1]) for one in old} <= {(one[0], one[1]) for one in new}, name
        assert {one[0] for one in new if one[2]} <= {one[0] for one in old if one[2]}, name


def printed(*words):
    out = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(io.StringIO()):
        main(words)
    return out.getvalue()


def command_line(release):
    """The flags and the JSON keys of each command, and the files that it writes, by name.

    It works in the current folder.
    """
    scipy.io.mmwrite("A.mtx", SMALL)
    np.save("b.npy", SMALL)
    words, files = {}, {}
    commands = COMMANDS | (COMMANDS_SINCE_FORMAT_2 if release >= 2 else {})
    for name, (more, suffixes) in commands.items():
        flags = re.findall(r"(?<![\w-])--?[a-z][a-z-]*", printed(name, "--help"))
        keys = json.loads(printed(name, "A.mtx", "--json", *more))
        words[name] = sorted(set(flags)) + sorted(keys)
        for file in (Path(name + suffix) for suffix in suffixes.split()):
            printed(name, "A.mtx", "-o", file.name, *more)
            if file.exists():  # each release refuses some formats for some commands
                files[file.name] = file.read_bytes()
    return words, files


if __name__ == "__main__":
    release = int(sys.argv[1])
    stem = Path(__file__).resolve().with_name(f"format{release}")
    # Format 1 pickles a function with the path of its module, which is not for the record.
    sys.modules[fd.functions.exp.__module__].__file__ = "named.py"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        words, files = command_line(release)
    pickles = {name: pickle.dumps(item, 4) for name, item in objects(release).items()}
    stem.with_suffix(".pickle").write_bytes(pickle.dumps((pickles, files), 4))
    promised = surface(release, ("torch", "jax")) | words
    lines = [f"{json.dumps(name)}: {json.dumps(item)}" for name, item in promised.items()]
    stem.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
