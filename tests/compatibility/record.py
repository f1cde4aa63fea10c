"""Write what a release promises. Run it with that release installed: ``python record.py 1``."""

import contextlib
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

import fastdiag as fd
from fastdiag.cli import main

COMMANDS = {
    "trace": [],
    "diagonal": [],
    "entries": ["--rows", "0", "--cols", "1"],
    "funm": [],
    "plan": [],
}
CHAIN = {-1: 1.0, 0: -2.0, 1: 1.0}


def objects():
    T = fd.Toeplitz(CHAIN, 40)
    A, pattern = T.tocsr(), fd.DiagonalPattern([-3, 0, 1], 40)
    pattern.reach(4)
    return {
        "trace": fd.trace(A, "exp"),
        "diagonal": fd.diagonal(A, ["exp", "cos"]),
        "funm": fd.funm(A, "exp"),
        "toeplitz_funm": fd.toeplitz_funm(T, "exp"),
        "plan": fd.plan(fd.trace, A, "exp"),
        "toeplitz": T,
        "pattern": pattern,
        "function": fd.functions.resolvent(2j),
        "call": fd.trace,
        "error": fd.LimitError("too much"),
    }


def members(item):
    if inspect.isclass(item) and issubclass(item, BaseException):
        return {}
    names = item.__all__ if inspect.ismodule(item) else dir(item)
    return {name: getattr(item, name) for name in names if not name.startswith("_")}


def surface(item=fd, path="fd"):
    """Each public name, with the parameters of what can be called."""
    found = {}
    for name, member in members(item).items():
        described = []
        with contextlib.suppress(TypeError, ValueError):
            parameters = inspect.signature(member).parameters.values()
            described = [
                [one.name, one.kind.name, one.default is one.empty]
                for one in parameters
                if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
            ]
        found[f"{path}.{name}"] = described
        if inspect.ismodule(member) or inspect.isclass(member):
            found |= surface(member, f"{path}.{name}")
    return found


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        main(words)
    return out.getvalue()


def command_line():
    """The flags of each command, and the keys of its JSON."""
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/A.mtx"
        scipy.io.mmwrite(file, np.array([[2.0, 1.0], [1.0, 2.0]]))
        return {
            name: sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", printed(name, "--help"))))
            + sorted(json.loads(printed(name, file, "-f", "exp", "--json", *more)))
            for name, more in COMMANDS.items()
        }


if __name__ == "__main__":
    stem = Path(__file__).with_name(f"format{sys.argv[1]}")
    stem.with_suffix(".pickle").write_bytes(pickle.dumps(objects(), 4))
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (surface() | command_line()).items()]
    stem.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
