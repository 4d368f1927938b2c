"""Each warning names a remedy, and following it helps."""

import ast
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path

import pytest

import pymc_intlik as il
from pymc_intlik import findings as advice
from tests.harness import said
from tests.remedies import rows_draws
from tests.remedies.table import Remedy, all_rows

ROWS = all_rows()
PACKAGE = Path(il.__file__).parent
# Every `warn` call whose "path function warn(argument)" starts with one of these needs a row.
COVERED = (
    "_utils/",
    "diagnostics/",
    "estimator/",
    "likelihood/abc_rounds.py",
    "likelihood/blur.py",
    "likelihood/calibration/layout.py",
    "likelihood/calibration/requirements.py",
    "likelihood/calibration/with_density.py",
    "likelihood/calibration/with_simulator.py run warn(f'",
    "likelihood/from_model.py",
    "likelihood/from_trace.py",
    "likelihood/nuts_rounds.py",
    "likelihood/request.py",
    "likelihood/marginal_prior.py",
    "likelihood/rounds.py",
    "likelihood/trace_check.py",
    "model/prior_reader.py",
    "model/reader.py",
    "problem/trial_runs.py",
    "results/base.py",
    "results/curve.py",
    "results/intervals.py",
    "results/model_term.py",
    "results/surface.py",
    "samplers/api.py",
    "samplers/engine/checkpoint.py",
    "samplers/engine/reporting.py report_blur",
    "samplers/engine/reporting.py report_early_stop",
    "samplers/engine/reporting.py report_failures warn(f'{tally",
    "samplers/step_methods.py",
    "samplers/summary_learning.py",
    "studies/",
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


def warn_calls():
    """Return each call of `warn` in the package, as "path function warn(argument)"."""
    calls = {}
    for path in PACKAGE.rglob("*.py"):
        for function in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for node in ast.walk(function) if isinstance(function, ast.FunctionDef) else ():
                if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "warn":
                    calls[node] = (
                        f"{path.relative_to(PACKAGE).as_posix()} {function.name} {ast.unparse(node)}"
                    )
    return [call for call in calls.values() if call.startswith(COVERED)]


def calls_without_a_row(rows):
    calls, reached = warn_calls(), set()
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
    contexts = advice.FROM_DRAWS, advice.FROM_TRACE, advice.FROM_TRACE_AND_MODEL, advice.FROM_MODEL
    in_errors_only = ("discrete", "continuous")
    sentences = {text for one in contexts for key, text in asdict(one).items() if key not in in_errors_only}
    followed = [remedy.words for row in ROWS for remedy in row.remedies]
    assert not [text for text in sentences if not any(words in text for words in followed)]
