"""The manual's code runs, its links lead somewhere, and it names all that is public."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymc_intlik as il
from tests.harness import Z

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    )


@pytest.mark.parametrize("page", filter(code_of, PAGES[1:]), ids=lambda page: page.name)
def test_code_runs_without_warnings_of_ours(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code_of(page), page.name, "exec"), names)
    plt.close("all")
    assert names["il"] is il


def test_the_readme_prints_its_exact_answer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, code = {}, code_of(ROOT / "README.md")
    exec(code, names)
    plt.close("all")
    quoted = [float(number) for number in re.findall(r"\d\.\d+", re.search("# exactly:.*", code)[0])]
    exact = il.studies.poisson_ratio_likelihood(names["x"], names["y"])
    assert quoted == pytest.approx([exact.mle, *exact.interval()], abs=1e-4)
    table = names["curve"].summary()
    allowed = Z * table["mc_error"] + table["blur"] * (quoted[2] - quoted[1])
    assert ((table["estimate"] - quoted).abs() < allowed).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_interface_page_names_everything_public():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in il.__all__ if f"`{name}" not in text] == []


@pytest.mark.filterwarnings("ignore::pymc_intlik.IntLikWarning")  # so few draws give a rough curve
def test_epidemic_example(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["epidemic.py", "--draws", "150", "--output", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "epidemic.py"), run_name="__main__")
    assert "Integrated likelihood of R0" in capsys.readouterr().out
    assert (tmp_path / "epidemic.png").exists()
