"""Write `reference.md` from the docstrings of the public calls. It needs torch and jax."""

import importlib
import inspect
import re
from pathlib import Path

MODULES = "fastdiag", *(f"fastdiag.{n}" for n in ("functions", "gallery", "plot", "torch", "jax"))
PAGE = Path(__file__).with_suffix(".md")


def signature(name, item):
    """Without annotations, and with the options that all calls share as one word."""
    given = inspect.signature(item).parameters
    kept = [one.replace(annotation=one.empty) for one in given.values() if one.name != "self"]
    if "progress" in given and "rtol" in given:
        kept[[one.name for one in kept].index("rtol") :] = [
            inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)
        ]
    return f"{name}{inspect.Signature(kept)}"


def markdown(docstring):
    text, *sections = re.split(r"\n\n(\w[\w ]*)\n-{3,}\n", docstring)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            body = f"```pycon\n{body}\n```"
        else:
            items = (item.partition("\n") for item in re.split(r"\n(?=\S)", body))
            body = "\n".join(f"- `{head}`\n{rest}".rstrip() for head, _, rest in items)
        text += f"\n\n**{title}**\n\n{body}"
    return text.replace("``", "`").replace("``", "```")


def _is_code(member):
    return inspect.isroutine(member) or isinstance(member, property)


def entries(prefix, owner, names, level):
    for name in names:
        item, title = getattr(owner, name), f"{prefix}.{name}"
        if inspect.ismodule(item) or not getattr(item, "__doc__", None):
            continue
        yield f"{'#' * level} `{title}`"
        if inspect.isroutine(item):
            yield f"`{signature(name, item)}`"
        yield markdown(inspect.getdoc(item))
        if inspect.isclass(item):
            members = (one for one in vars(item) if not one.startswith("_"))
            calls = [one for one in members if _is_code(getattr(item, one))]
            yield from entries(title, item, calls, level + 1)


def page():
    parts = ["# Reference", "`python docs/reference.py` writes this page from the docstrings."]
    for module in map(importlib.import_module, MODULES):
        parts += [f"## `{module.__name__}`", *entries(module.__name__, module, module.__all__, 3)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
