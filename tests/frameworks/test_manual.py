import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from compatibility import record
from compatibility.test_releases import LATEST, promised


def test_the_page_on_gradients_runs():
    page = (Path(__file__).parents[2] / "docs" / "gradients.md").read_text("utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    done = subprocess.run([sys.executable, "-c", "\n".join(blocks)], capture_output=True, text=True)
    assert blocks and done.returncode == 0 and "ConvergenceWarning" not in done.stderr, done.stderr


def test_the_reference_is_what_the_docstrings_give():
    script = runpy.run_path(Path(__file__).parents[2] / "docs" / "reference.py")
    assert script["page"]() == script["PAGE"].read_text("utf-8"), "run python docs/reference.py"


@pytest.mark.parametrize("release", range(2, LATEST + 1))
def test_names_and_parameters_of_each_release_remain(release):
    today = record.surface(LATEST, ("torch", "jax"))
    record.assert_kept(promised(release), today, r"fd\.(torch|jax)")
