"""Each warning names a remedy, and following it helps."""

import ast
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path

import pytest

import pymc_intlik as il
from pymc_intlik import findings
from tests.harness import said
from tests.remedies import rows_draws
from tests.remedies.table import Remedy, all_rows

ROWS = all_rows()
PACKAGE = Path(il.__file__).parent
# Every call of `report` or `finding` needs a row, but for those whose "path function call" has one of these.
ELSEWHERE = (
    # The tests of their own folders follow these.
    "emulator/",
    "integrators/by_quadrature.py",
    "likelihood/reach.py",
    "simulation/reporting.py kernel_findings",
    "simulation/reporting.py misfit_findings",
    "simulation/reporting.py noise_findings",
    "simulation/reporting.py report_failures report('frozen_noise'",
    "summaries/adjustment.py",
    "where the curve rises to a level",
    # These only repeat a finding.
    "findings.py report",
    "results/storage.py",
    "calibration/with_simulator.py _emulated_guide",
    # It takes a deliberately weakened statistic to provoke this one.
    "calibration/synthetic_ratio.py",
)

outcome = cache(said)  # rows share their calls


def check(row, remedy):
    before, messages = outcome(row.provoke)
    found = [message for message in messages if row.finding in message]
    assert len(found) == 1, f"the warning is not given once: {messages}"
    assert remedy.words in found[0], "the remedy is not named"
    assert not [words for words in row.unsaid if words in " ".join(messages)], "false advice is given"
    assert row.harmless or not row.right(before), "nothing was wrong"

    after, messages = outcome(remedy.follow)
    assert not [message for message in messages if row.finding in message], "the warning stays"
    others = [message for message in messages if not any(words in message for words in remedy.leaves)]
    assert not others, "another warning takes its place"
    assert (remedy.right or row.right)(after), "the result is wrong"


def each_remedy():
    for row in ROWS:
        for remedy in row.remedies:
            marks = [pytest.mark.slow] if row.slow or remedy.slow else []
            yield pytest.param(row, remedy, id=f"{row.name}: {remedy.words}", marks=marks)


@pytest.mark.parametrize(("row", "remedy"), list(each_remedy()))
def test_following_the_remedy_helps(row, remedy):
    check(row, remedy)


@pytest.mark.parametrize(
    ("remedy", "complaint"),
    [
        (Remedy("Pray", lambda: rows_draws.curve(4000)), "not named"),
        (Remedy("Sample for longer", lambda: rows_draws.curve(70)), "warning stays"),
        (Remedy("Sample for longer", lambda: rows_draws.curve(4000, prior_sd=0.3)), "takes its place"),
        (Remedy("Sample for longer", lambda: rows_draws.curve(4000, mean=0.5)), "result is wrong"),
    ],
)
def test_a_remedy_that_does_not_help_fails(remedy, complaint):
    row = next(row for row in ROWS if row.name == "few draws")
    with pytest.raises(AssertionError, match=complaint):
        check(row, remedy)


def reporting_calls():
    """Return each place where a finding is made, as "path function call"."""
    calls = {}
    for path in PACKAGE.rglob("*.py"):
        for function in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for node in ast.walk(function) if isinstance(function, ast.FunctionDef) else ():
                if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("report", "finding"):
                    calls[node] = (
                        f"{path.relative_to(PACKAGE).as_posix()} {function.name} {ast.unparse(node)}"
                    )
    return [call for call in calls.values() if not any(words in call for words in ELSEWHERE)]


def calls_without_a_row(rows):
    calls, reached = reporting_calls(), set()
    for row in rows:
        named = [call for call in calls if (row.call or row.finding) in call]
        assert len(named) == 1, f"the row {row.name!r} must name one call, not {named}"
        reached.update(named)
    return sorted(set(calls) - reached)


def test_every_warning_has_a_row():
    assert all(row.remedies for row in ROWS)
    assert not calls_without_a_row(ROWS)


def test_a_warning_without_a_row_is_noticed():
    (call,) = calls_without_a_row([row for row in ROWS if "32 bits" not in row.finding])
    assert call.startswith("model/reader.py")
    with pytest.raises(AssertionError, match="must name one call"):
        calls_without_a_row([replace(ROWS[0], finding="words that no warning has", call="")])


def test_every_sentence_of_advice_is_followed():
    contexts = findings.FROM_DRAWS, findings.FROM_TRACE, findings.FROM_TRACE_AND_MODEL, findings.FROM_MODEL
    # These are in errors only, or are the emulator's.
    elsewhere = ("discrete", "continuous", "simulate", "or_smc", "no_law")
    sentences = {text for one in contexts for key, text in asdict(one).items() if key not in elsewhere}
    followed = [remedy.words for row in ROWS for remedy in row.remedies]
    assert not [text for text in sentences if not any(words in text for words in followed)]
