"""Warnings of tables, of whole fits and of likelihood ratios."""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm

import pymc_intlik as il
from pymc_intlik.likelihood.routes import Answers
from tests.harness import QUIET, Z
from tests.remedies.rows_routes import ordinary
from tests.remedies.table import Remedy, Row, is_normal
from tests.tables.problems import box, exact, extended, fit, is_exact, line, model

LIVE = {"sampler": "emulator", "max_simulations": 4000}


def unfinished():
    table = box(n=4000)
    return table.assign(**{"y[0]": table["y[0]"].where((table["b"] < 2) | (table.index % 4 == 0))})


def copied():
    return pd.concat([box(n=2000)] * 2)


def whole(var_names=None, **options):
    return il.fit_model(var_names, model=ordinary(), **QUIET | options)


def doubled(draws):
    return 2 * draws["theta"]


def interrupted_trace():
    with mock.patch.object(Answers, "trace", side_effect=KeyboardInterrupt):
        return whole()


def with_a_constant():
    with ordinary():
        pm.Deterministic("undefined", pm.math.log(-pm.math.abs(pm.modelcontext(None)["theta"])))
        return il.fit_model(["theta", "undefined"], **QUIET)


def far_ratio(**options):
    return il.fit_likelihood("b", model=model(line), **QUIET | LIVE | options).likelihood_ratio(2, 8.5)


def is_far_ratio(found):
    peak, sd = exact()
    return (
        abs(np.log(found.ratio) - ((8.5 - peak) ** 2 - (2 - peak) ** 2) / 2 / sd**2)
        < Z * found.mc_error / found.ratio
        < 6
    )


ROWS = [
    Row(
        "jobs that never finished",
        "simulations have no result",
        lambda: fit(unfinished()),
        is_exact,
        [Remedy("remove those rows", lambda: fit(unfinished().dropna()))],
    ),
    Row(
        "copied rows",
        "rows repeat another",
        lambda: fit(copied()),
        is_exact,
        [Remedy("drop_duplicates", lambda: fit(copied().drop_duplicates()))],
        harmless=True,
    ),
    Row(
        "workers for a table",
        "No simulations are added to the table",
        lambda: fit(box(), cores=2),
        is_exact,
        [Remedy("Leave them out", lambda: fit(box()))],
        harmless=True,
    ),
    Row(
        "a table that cannot calibrate",
        "too few of the table's simulations",
        lambda: fit(box(n=1200), calibrate=True),
        lambda curve: "calibration" in curve.attrs and is_normal(2, np.sqrt(2), 0.05)(curve),
        [Remedy("calibrate=True", lambda: fit(extended(box(n=1200), 5000, calibrate=True), calibrate=True))],
        call="calibration/driver.py _attempt",
        slow=True,
    ),
    Row(
        "a new curve of a calibrated fit",
        "Only the quantities that were fitted are calibrated",
        lambda: whole(calibrate=True, max_simulations=4000).curve(doubled),
        lambda curve: "calibration" in curve.attrs and is_normal(0, 2)(curve),
        [
            Remedy(
                "add it to var_names",
                lambda: whole(doubled, calibrate=True, max_simulations=4000).curve(doubled),
            )
        ],
    ),
    Row(
        "no trace",
        "has its curves but no trace",
        interrupted_trace,
        lambda found: found.trace is not None,
        [Remedy("Run it again", whole)],
    ),
    Row(
        "a quantity with no curve",
        "There is no curve of",
        with_a_constant,
        lambda found: found.summary().notna().all(axis=None),
        [Remedy("leave it out of var_names", partial(whole, ["theta"]))],
    ),
    Row(
        "a ratio beyond the curve",
        "does not give the ratio",
        far_ratio,
        is_far_ratio,
        [Remedy("raise `depth`", lambda: far_ratio(depth=13, max_simulations=10_000))],
        slow=True,
    ),
]
