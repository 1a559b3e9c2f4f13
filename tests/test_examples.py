import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def example(name):
        monkeypatch.chdir(tmp_path)
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        plt.close("all")
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return capsys.readouterr().out

    return example


def test_the_readme_shows_what_the_wage_example_prints(run):
    shown = (ROOT / "README.md").read_text().split("```text\n")[1].split("```")[0]

    def stable(text):  # the limits of a stretch's interval rest on random draws
        lines = text.splitlines()
        return [line.split()[:4] for line in lines if line.strip() not in ("", "...")]

    printed = stable(run("wage_gap"))
    assert [line for line in stable(shown) if line not in printed] == []


@pytest.mark.xdist_group("free sampler")
def test_growth(run):
    assert "sex has an effect from age 13.75" in run("growth")


def test_brain_signal(run):
    printed = run("brain_signal_simulated")
    assert (
        "places it at 700 to 900" in " ".join(printed.split())
        and printed.count("has an effect") == 1
    )


@pytest.mark.xdist_group("sampler")
def test_why_cut_basis(run):
    ordinary, cut = (float(line.split()[-1]) for line in run("why_cut_basis").splitlines())
    assert ordinary > 0.99 and cut < 0.05


@pytest.mark.xdist_group("free sampler")
def test_factorial(run):
    printed = run("factorial")
    assert "light × face has an effect" in printed and "neutral - angry at light = dim" in printed
