"""The manual's code runs and prints what the manual shows, its links lead somewhere, and it covers the interface."""

import inspect
import json
import re
import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pymc_intlik as il
from docs import pages
from tests.harness import Z

ROOT = Path(__file__).parent.parent
WITH_CODE = [page for page in pages.PAGES if pages.CELL.search(pages.read(page))]
QUICK = {"README.md", "curves.md", "long-runs.md", "choosing.md", "findings.md"}
ROW = re.compile(r"^(?:mle|lower|upper) +(-?[\d.]+)(?: +([\d.]+))?", re.MULTILINE)
P_VALUE = re.compile(r"\bp(?: =|-value\b.*) (0\.\d+)$", re.MULTILINE)
ROOT_ERROR = 0.05  # of a signed root: the largest that the ends of the intervals on these pages have
PUBLIC = {name: getattr(il, name) for name in il.__all__ if name != "studies"}
PUBLIC |= {f"studies.{name}": getattr(il.studies, name) for name in il.studies.__all__}


def estimates(output):
    """Return the estimates in printed summaries, with their errors and the size of their last digit."""
    rows = [(float(x), float(error or 0), last_digit(x)) for x, error in ROW.findall(output)]
    return np.reshape(rows, (-1, 3)).T


def last_digit(number):
    mantissa, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))


def agree(shown, printed):
    """Tell whether two outputs differ by chance alone: another version of NumPy may draw other numbers."""
    if len(shown.splitlines()) != len(printed.splitlines()):
        return False
    (old, old_error, digit), (new, new_error, _) = estimates(shown), estimates(printed)
    return bool(
        np.all(np.abs(new - old) <= Z * np.hypot(old_error, new_error) + 2 * digit)
    ) and p_values_agree(shown, printed)


def p_values_agree(shown, printed):
    """Compare them as normal scores, where a Monte Carlo error is about the same whatever their size."""
    old, new = (stats.norm.isf(np.array(P_VALUE.findall(text), float) / 2) for text in (shown, printed))
    return len(old) == len(new) and bool(np.all(np.abs(new - old) <= Z * np.sqrt(2) * ROOT_ERROR))


def run_page(page):
    names = {}
    for cell in pages.CELL.finditer(pages.read(page)):
        shown, printed = (cell["output"] or "").strip("\n"), pages.run(cell["code"], names)
        assert agree(shown, printed), (
            f"{page.name} shows\n{shown}\nbut prints\n{printed}\nRun `make outputs`."
        )
    return names


def assert_close(curve, exact):
    table, target = curve.summary(), exact.summary()["estimate"]
    allowed = Z * table["mc_error"] + table.get("blur", 0) * np.ptp(exact.interval())
    assert ((table["estimate"] - target).abs() < allowed).all()


def test_a_stale_output_is_noticed():
    shown = "mle    0.423  0.003\nlower  0.259  0.002"
    assert agree(shown, shown.replace("0.423", "0.428"))
    assert not agree(shown, shown.replace("0.423", "0.460"))
    assert not agree(shown, "")
    assert agree("p = 0.050", "p = 0.046") and not agree("p-value of 50: 0.050", "p-value of 50: 0.02")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[] if page.name in QUICK else pytest.mark.slow)
        for page in WITH_CODE
    ],
)
def test_a_page_prints_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name == "costly_simulator.md":  # which says that its first curve is warned of
        warnings.filterwarnings("ignore", ".*has a standard error of up to")
    names = run_page(page)
    assert list(tmp_path.iterdir()) == []
    if page.name == "tutorial.md":
        assert_close(names["curve"], names["exact"])
        assert_close(names["emulated"], names["exact"])
    if page.name == "README.md":
        exact = il.studies.poisson_ratio_likelihood(names["x"], names["y"])
        assert "{:.3f} ({:.3f}, {:.3f})".format(exact.mle, *exact.interval()) in pages.read(page)
        assert_close(names["curve"], exact)


@pytest.mark.parametrize(
    "page",
    [page for page in WITH_CODE if page.stem == "tutorial" or page.parent.name == "gallery"],
    ids=lambda page: page.stem,
)
def test_a_notebook_is_its_page(page):
    stored = pages.read(page.with_suffix(".ipynb"))
    assert stored == pages.notebook(page), "Run `make outputs`."
    code = ["".join(cell["source"]) for cell in json.loads(stored)["cells"] if cell["cell_type"] == "code"]
    assert code == [cell["code"].strip() for cell in pages.CELL.finditer(pages.read(page))]


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", pages.read(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_picture_is_shown():
    text = "".join(map(pages.read, pages.PAGES))
    assert [path.name for path in (pages.DOCS / "figures").iterdir() if f"/{path.name})" not in text] == []


def test_the_reference_lists_everything_public():
    assert set(PUBLIC) <= set(pages.read(pages.DOCS / "api.rst").split())


def test_every_public_function_has_an_example():
    functions = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)}
    assert "fit_likelihood" in functions
    assert [name for name, function in functions.items() if ">>>" not in function.__doc__] == []


def test_the_citation_and_the_changelog_are_of_this_version():
    assert f"\nversion: {il.__version__}\n" in pages.read(ROOT / "CITATION.cff")
    assert f"\n## {il.__version__}\n" in pages.read(ROOT / "CHANGELOG.md")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_intlik.IntLikWarning")  # so few draws give a rough curve
def test_epidemic_example(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["epidemic.py", "--draws", "150", "--output", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "epidemic.py"), run_name="__main__")
    assert "Integrated likelihood of R0" in capsys.readouterr().out
    assert (tmp_path / "epidemic.png").exists()
