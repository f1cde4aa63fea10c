"""The values that the words of a command line stand for."""

import cmath
import re
from argparse import ArgumentTypeError

from fastdiag import functions
from fastdiag.scalar.function import Function
from fastdiag.scalar.named import NAMED

_WITH_PARAMETERS = {"exp": "T", "power": "P", "resolvent": "Z", "fermi": "MU,BETA", "step": "MU"}
FUNCTIONS = ", ".join([*NAMED, *(f"'{name}({args})'" for name, args in _WITH_PARAMETERS.items())])


def number(word: str) -> complex:
    """A finite number, as a float if it is real. The imaginary unit is j or i."""
    try:
        value = complex(re.sub(r"i$", "j", word.strip()))
    except ValueError:
        value = cmath.nan
    if not cmath.isfinite(value):
        raise ArgumentTypeError(f"{word.strip()!r} is not a finite number such as -0.5 or 1+2j")
    return value if value.imag else value.real


def positive(word: str) -> int:
    if not word.isdecimal() or int(word) < 1:
        raise ArgumentTypeError(f"{word.strip()!r} is not a whole number from 1 up")
    return int(word)


def samples(word: str) -> int | str:
    return word if word.isalpha() else positive(word)


def size(word: str) -> float:
    """Bytes. The units K, M, G and T are powers of 1024."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) *(?:([kmgt])i?)?b?", word.lower())
    if not found:
        raise ArgumentTypeError(f"{word.strip()!r} is not a size such as 500M or 8G")
    return float(found[1]) * 1024 ** " kmgt".index(found[2] or " ")


def indices(word: str) -> list[int]:
    parts = word.replace(",", " ").split()
    for part in parts or [word]:
        if not part.isdecimal() or len(part) > 18:
            raise ArgumentTypeError(f"{part!r} is not an index; write them from 0, as in 0,5,9")
    return list(map(int, parts))


def function(word: str) -> Function:
    """A name, or one of `fastdiag.functions` with its parameters. Nothing is evaluated."""
    if word in NAMED:
        return NAMED[word]
    found = re.fullmatch(r"(\w+)\((.*)\)", word)
    if not found or found[1] not in _WITH_PARAMETERS:
        raise ArgumentTypeError(f"unknown function {word!r}; give each -f one of {FUNCTIONS}")
    name, given = found[1], found[2].split(",")
    if len(given) != len(_WITH_PARAMETERS[name].split(",")):
        raise ArgumentTypeError(f"expected {name}({_WITH_PARAMETERS[name]}), not {word!r}")
    try:
        return getattr(functions, name)(*map(number, given))
    except (TypeError, ValueError) as error:
        raise ArgumentTypeError(f"{word}: {error}") from None


def function_name(word: str) -> str:
    """The word without blanks, if it stands for a function."""
    word = word.replace(" ", "")
    function(word)
    return word
