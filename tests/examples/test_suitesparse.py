import runpy
from pathlib import Path

import pytest


@pytest.fixture
def run(capsys):
    def run(script, *words):
        path = Path(__file__).parents[2] / "examples" / f"{script}.py"
        runpy.run_path(str(path))["main"]([str(word) for word in words])
        return [line.split() for line in capsys.readouterr().out.splitlines()]

    return run


@pytest.mark.slow
def test_the_errors_of_the_estimators_fall_with_k(run, shared):
    rows = run(
        "estimators", shared / "matrices", "--names", "G50", "--degrees", 2, 10, "--repeats", 2
    )
    low, high = ([float(word) for word in row[1:]] for row in rows[3:5])
    assert len(low) == 4 and all(b < a / 100 for a, b in zip(low, high, strict=True))


def test_table_2_prints_both_sides_and_names_what_is_missing(run, shared):
    _, found, missing, *_ = run("table2", shared / "matrices", "--names", "G50", "ccc")
    assert found[:5] == ["G50", "k", "=", "6", "0.110"] and float(found[-1]) <= 1e-4
    assert "missing;" in missing and "2438" in missing
