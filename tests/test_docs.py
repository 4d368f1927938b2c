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
QUICK = {"README.md", "curves.md", "long-runs.md", "abc.md", "findings.md"}
NUMBER = re.compile(r"(?<![\w.\[|])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\w|\]])")
ROOT_ERROR = 0.05  # of a signed root: the largest that the ends of the intervals on these pages have
ROUGH = 3  # the factor by which a stated error may change
NO_STATED_ERROR = 0.06  # of a number that is printed without one
PUBLIC = {name: getattr(il, name) for name in il.__all__ if name != "studies"}
PUBLIC |= {f"studies.{name}": getattr(il.studies, name) for name in il.studies.__all__}


def last_digit(number):
    mantissa, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))


def agree(shown, printed):
    """Tell whether two outputs differ by chance alone: another version of NumPy may draw other numbers."""
    if len(shown.splitlines()) != len(printed.splitlines()):
        return False
    header = []
    for old, new in zip(shown.splitlines(), printed.splitlines(), strict=True):
        header = old.split() if re.match(r" +(estimate|mle) ?", old) else header
        numbers = [NUMBER.findall(line) for line in (old, new)]
        if NUMBER.sub("", old).split() != NUMBER.sub("", new).split():
            if "Cannot tell" in old + new:  # which chance may turn into a verdict
                continue
            return False
        is_row = len(numbers[0]) == len(header) == len(old.split()) - 1
        if not all(numbers_agree(header if is_row else kinds_in(old), *numbers)):
            return False
    return True


def kinds_in(line):
    """Say what each number in a sentence is, as a table's header would."""
    kinds = []
    for found in NUMBER.finditer(line):
        before, after = line[: found.start()], line[found.end() :]
        if before.endswith("± "):
            kinds.append("error")
        elif re.search(r"\bp(?: =|-value\b)", before) and not after:
            kinds.append("p_value")
        else:
            kinds.append("percent" if after.startswith("%") else "estimate")
    return kinds


def numbers_agree(kinds, shown, printed):
    pairs = np.array([shown, printed], float).T
    errors = [np.hypot(*pair) for kind, pair in zip(kinds, pairs, strict=True) if kind.endswith("error")]
    for kind, (old, new), digit in zip(kinds, pairs, map(last_digit, shown), strict=True):
        if (
            kind == "p_value"
        ):  # as a normal score, whose Monte Carlo error is about the same whatever its size
            yield abs(stats.norm.isf(old / 2) - stats.norm.isf(new / 2)) <= Z * np.sqrt(2) * ROOT_ERROR
        elif kind.endswith(
            ("error", "needed", "blur")
        ):  # which are themselves rough, and a forecast is a square
            yield max(old, new) <= ROUGH ** (1 + kind.endswith("needed")) * (min(old, new) + digit)
        elif errors:
            yield abs(new - old) <= Z * max(errors) + 2 * digit
        else:
            yield (
                abs(new - old) <= NO_STATED_ERROR * (100 if kind == "percent" else max(abs(old), 0.5)) + digit
            )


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
    shown = "       estimate  mc_error\nmle    0.423  0.003\nlower  0.259  0.002"
    assert agree(shown, shown.replace("0.423", "0.428"))
    assert not agree(shown, shown.replace("0.423", "0.460")) and not agree(
        shown, shown.replace("0.003", "0.03")
    )
    assert not agree(shown, "")
    table = "     mle  lower p_value mc_error\nb[2] 0.70 0.39 3.6e-05 0.001"
    assert not agree(table, table.replace("0.39", "0.45")) and not agree(table, table.replace("e-05", "e-03"))
    assert not agree("at most 0.633", "at most 0.7") and not agree("Sensitive", "Not sensitive")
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
