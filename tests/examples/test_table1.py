import runpy
from pathlib import Path


def test_it_reproduces_the_papers_sizes(capsys):
    script = Path(__file__).resolve().parents[2] / "examples" / "table1.py"
    runpy.run_path(str(script))["main"](["--sizes", "300", "1100"])
    printed = capsys.readouterr().out
    rows = [line.split() for line in printed.splitlines()[2:8]]
    assert [row[2:4] for row in rows[::2]] == [["25", "25"], ["53", "53"], ["85", "85"]]
    assert all(0 <= float(row[-1]) < 1e-11 for row in rows)
    assert "another machine" in printed
