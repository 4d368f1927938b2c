"""What a row of the table of warnings holds, and the checks that rows share.

The rows are the `ROWS` of each `rows_*.py` in this folder.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import arviz as az
import numpy as np
from scipy import stats

from tests.harness import Z, said

Z95 = stats.norm.ppf(0.975)
BLUR = 0.1  # of an interval's width, which a tolerance may add without a warning
ROUGHEST = 0.05  # Monte Carlo error of an end, in widths of the interval, beyond which any answer would pass


@dataclass(frozen=True)
class Remedy:
    """One thing that a warning advises."""

    words: str  # as the message has them
    follow: Callable  # does what they say, and returns the result
    right: Callable | None = None  # in place of the row's check, if the remedy changes the question
    leaves: tuple[str, ...] = ()  # other warnings that are still true; any more fail the test
    slow: bool = False


@dataclass(frozen=True)
class Row:
    """One way to get a warning."""

    name: str
    finding: str  # words that pick out the warning, both in what is said and in the call that reports it
    provoke: Callable
    right: Callable  # tells whether a result agrees with the exact answer
    remedies: list[Remedy]
    call: str = (
        ""  # other words of "path function call", if the source of the call does not hold the `finding`
    )
    unsaid: tuple[str, ...] = ()  # advice that would be false here, and that no warning may give
    harmless: bool = False  # the warning is of a risk, so the result may be right all the same
    slow: bool = False


def all_rows():
    files = sorted(Path(__file__).parent.glob("rows_*.py"))
    return [row for file in files for row in importlib.import_module(f"tests.remedies.{file.stem}").ROWS]


def quietly(call, *args, **options):
    return said(call, *args, **options)[0]


def has_interval(low, high, blur=0.0):
    """Check that a curve, or each quantity of a surface, has these ends, precisely enough to tell."""

    def right(curve):
        table = quietly(curve.summary)
        ends, errors = (table[name].to_numpy().reshape(-1, 3)[:, 1:] for name in ("estimate", "mc_error"))
        width = high - low
        allowed = Z * errors + (blur / 2 + 1e-3) * width
        return np.all(np.abs(ends - [low, high]) < allowed) and errors.max() < ROUGHEST * width

    return right


def is_normal(mean, sd, blur=0.0):
    """Check that a curve has the interval of a normal likelihood."""
    return has_interval(mean - Z95 * sd, mean + Z95 * sd, blur)


def has_posterior(mean, sd, blur=0.0, fewest=100):
    """Check the mean and the spread of a trace's `theta`, which must have the `fewest` effective draws."""

    def right(trace):
        theta = trace.posterior["theta"].values
        size = min(float(az.ess(theta, method="mean")), theta.size)
        centred = abs(theta.mean() - mean) < sd * (Z / np.sqrt(size) + blur)
        return size >= fewest and centred and abs(theta.std() / sd - 1) < Z / np.sqrt(2 * size) + blur

    return right
