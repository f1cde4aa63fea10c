import re
import runpy
import subprocess
import sys
from pathlib import Path


def test_the_page_on_gradients_runs():
    page = (Path(__file__).parents[2] / "docs" / "gradients.md").read_text("utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    done = subprocess.run([sys.executable, "-c", "\n".join(blocks)], capture_output=True, text=True)
    assert blocks and done.returncode == 0 and "ConvergenceWarning" not in done.stderr, done.stderr


def test_the_reference_is_what_the_docstrings_give():
    script = runpy.run_path(Path(__file__).parents[2] / "docs" / "reference.py")
    assert script["page"]() == script["PAGE"].read_text("utf-8"), "run python docs/reference.py"
