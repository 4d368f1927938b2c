"""Checks that a user's table has simulations wherever the likelihood needs them, and says what to simulate if not.

Our own rounds leave a parameter that the emulator ignores with its prior. A table need not, and the emulator would
then take a parameter that hardly varied for one that hardly matters. So these checks look at every parameter that a
simulator is given, whether or not the emulator uses it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import linalg, spatial, stats

from .._utils.numerics import robust_scale
from .._utils.validation import Array
from ..estimator.smoother import normal_scores
from ..findings import Finding, advice, finding
from ..problem.problem import Problem
from ..problem.quantity import Labels, element_names
from ..results.curve import IntegratedLikelihood, table_of
from ..results.intervals import depth_of, pieces_within
from ..thresholds import (
    FEWEST_LEVELS,
    FEWEST_NEAR_THE_DATA,
    MANY_AS_NOISE,
    MOST_EXTRAPOLATED,
    NOTICEABLE_SHIFT,
    OTHER_SPREAD,
    SMOOTH_RESIDUALS,
)
from .chain import Reach
from .fitted import Emulator
from .polynomial import design
from .regressors import pull_in

_SWAPPED_DRAWS = 32  # in which an element is exchanged, to see whether a simulator is given it
_MOST_CROSSED = 8  # parameters whose products are examined too; with more, those are too many to estimate
_PRIOR_DRAWS = 4000  # which give a variance to 2%
_UNINFORMED = 0.6  # of its prior variance, that the posterior leaves a parameter
_TIED = 0.01  # variance of a combination of ranks, below which the parameters move together
_NAMED_SHARE = 0.4  # of the largest weight in a direction, from which a parameter is named as part of it
# A share of the posterior, and log units below that, which bound "near the data".
_NEAR_SHARE, _NEAR_MARGIN = 0.02, 2.0
_NEIGHBOURS = 2000  # simulations whose nearest neighbour is sought, which give a correlation to 0.03


@dataclass
class Gap:
    """What a design lacks: words about its `columns`, with a place for their names."""

    columns: list[int]
    words: str


def gaps_in_design(problem: Problem, rows: Array, posterior: Array) -> list[Gap]:
    """Compare the parameters of the fitted simulations with draws of the posterior."""
    given = _given_to_simulators(problem)
    gaps = [Gap([j], words) for j in given if (words := _lacking_values(rows[:, j], posterior[:, j]))]
    varying = [j for j in given if np.ptp(rows[:, j]) > 0]
    if (
        len(varying) > 1
        and np.linalg.eigvalsh(np.corrcoef(stats.rankdata(rows[:, varying], axis=0).T))[0] < _TIED
    ):
        gaps = [
            *_tied(rows, posterior, varying)
        ] or gaps  # which is then why each has a short range near the data
    return gaps or [*_tied(rows, posterior, varying)] or [*_other_noise(problem, rows, posterior, varying)]


def check_design(emulator: Emulator, labels: Labels, posterior: Array) -> Iterator[Finding]:
    """Check the table for any curve, given draws of the emulator's posterior."""
    variables = emulator.problem.prior.variables
    names = [name for var in variables for name in element_names(var.name, var.example.shape, labels)]
    if gaps := gaps_in_design(emulator.problem, emulator.x, posterior):
        told = [gap.words.format(", ".join(repr(names[j]) for j in gap.columns[:5])) for gap in gaps[:3]]
        more = f" {len(gaps) - 3} more parameters have such gaps." * (len(gaps) > 3)
        yield finding("design_gap", f"{' '.join(told)}{more} {advice().simulate}, which does so.")
        return
    if (near := _rows_near(emulator, posterior)) < FEWEST_NEAR_THE_DATA:
        few = f"Only {near}" if near else "None"
        yield finding(
            "design_gap",
            f"{few} of the table's simulations lie where the likelihood is high, so it is inferred from others that "
            f"are far off. {advice().simulate}, which goes there.",
        )


def _rows_near(emulator: Emulator, posterior: Array) -> int:
    """Count the fitted simulations whose likelihood is about as high as that of these draws."""
    edge = np.quantile(emulator.log_likelihood(posterior), _NEAR_SHARE) - _NEAR_MARGIN
    return int(np.sum(emulator.log_likelihood(emulator.x) >= edge))


def check_ends(curve: IntegratedLikelihood, trained_at: Array) -> Iterator[Finding]:
    """Check that the table's values of the quantity reach both ends of its interval."""
    pieces = pieces_within(table_of(curve), curve.bounds, depth_of(0.95, None), curve.name)[0]
    ends, values = np.array([pieces[0][0], pieces[-1][1]]), trained_at[np.isfinite(trained_at)]
    if not len(values) or table_of(curve).flat:
        return
    outermost, is_open = np.array([values.min(), values.max()]), np.isnan(ends)
    ends = np.where(is_open, curve.trusted_range, ends)
    beyond, slack = (ends - outermost) * [-1, 1], NOTICEABLE_SHIFT * np.ptp(ends)
    for side in np.flatnonzero(beyond > np.where(is_open, -slack, slack)):
        yield finding(
            "design_gap",
            f"The table's values of {curve.name!r} end at {outermost[side]:.4g}, short of the interval's "
            f"{('lower', 'upper')[side]} end. Simulate {('lower', 'higher')[side]} ones. {advice().simulate}, with "
            f"var={curve.name!r}.",
        )


def check_own_noise(emulator: Emulator) -> Iterator[Finding]:
    """Check that neighbouring simulations have unrelated residuals. A table cannot show its seeds in any other way."""
    given = [j for j in _given_to_simulators(emulator.problem) if np.ptp(emulator.x[:, j]) > 0]
    scores = emulator.surrogate.held_out[0]
    rows = np.flatnonzero(np.isfinite(scores).all(axis=1))
    if not given or not scores.size or len(rows) < 2:
        return
    points = _standardised(emulator.x[rows][:, given], emulator.x[rows][:, given]).T
    found = spatial.KDTree(points).query(points[:_NEIGHBOURS], k=2)[1]
    own = np.arange(len(found))
    neighbours = np.where(found[:, 0] == own, found[:, 1], found[:, 0])
    correlations = [np.corrcoef(z[own], z[neighbours])[0, 1] for z in scores[rows].T]
    if np.nan_to_num(correlations).max() > SMOOTH_RESIDUALS:
        yield finding(
            "frozen_noise",
            "Simulations at neighbouring parameters have much the same residuals, so what the emulator took for noise "
            "is not, and the interval's width is arbitrary. Give each simulation its own seed. If the simulator has "
            "no noise, add that of the measurements to the table, or set epsilon and add a batch from "
            "propose_simulations, whose repeated rows show it.",
        )


def _given_to_simulators(problem: Problem) -> list[int]:
    """List the columns of the parameters that change some argument of a simulator."""
    prior = problem.prior
    x = prior.flatten(prior.draw(np.random.default_rng(0), _SWAPPED_DRAWS))

    def arguments(x: Array) -> list[Any]:
        with np.errstate(all="ignore"):
            return [
                one for own in problem.parameters for one in own(prior.unflatten(x), np.random.default_rng(0))
            ]

    before, given = arguments(x), []
    for j in range(prior.size):
        swapped = x.copy()
        swapped[:, j] = np.roll(x[:, j], 1)
        same = (
            np.array_equal(*pair, equal_nan=True) for pair in zip(before, arguments(swapped), strict=True)
        )
        if not all(same) or np.ptp(x[:, j]) == 0:  # a value that the prior seldom leaves may matter too
            given.append(j)
    return given


def _lacking_values(own: Array, wanted: Array) -> str:
    """Describe the values of one parameter that the posterior has and the table lacks, if they are many."""
    levels, (low, high) = np.unique(own), np.quantile(wanted, [0.01, 0.99])
    if len(levels) < FEWEST_LEVELS and np.mean(~np.isin(wanted, levels)) > MOST_EXTRAPOLATED:
        if len(levels) == 1:
            return f"{{}} is {levels[0]:.4g} in every simulation near the data, so its effect is unknown. Vary it."
        shown = ", ".join(f"{level:.4g}" for level in levels)
        return (
            f"{{}} takes only the values {shown} near the data, too few to show its effect. Simulate others."
        )
    sides = [
        f"{way} to {end:.4g}"
        for way, end, beyond in (("down", low, wanted < levels[0]), ("up", high, wanted > levels[-1]))
        if beyond.mean() > MOST_EXTRAPOLATED / 2
    ]
    if not sides or np.mean((wanted < levels[0]) | (wanted > levels[-1])) <= MOST_EXTRAPOLATED:
        return ""
    return (
        f"The table has {{}} only from {levels[0]:.4g} to {levels[-1]:.4g} near the data, which do not rule out the "
        f"values beyond. Simulate {' and '.join(sides)}, or further."
    )


def _standardised(x: Array, rows: Array) -> Array:
    return pull_in(((x - np.median(rows, axis=0)) / robust_scale(rows)).T.clip(-1e150, 1e150))


def _tied(rows: Array, posterior: Array, columns: list[int]) -> Iterator[Gap]:
    """Look for combinations that the table lacks, as when two parameters move together, or only one at a time."""
    if len(columns) < 2 or len(rows) < 10 * len(columns):
        return
    own, wanted = (_standardised(x[:, columns], rows[:, columns]) for x in (rows, posterior))
    pairs = combinations_with_replacement(range(len(columns)), 2) if len(columns) <= _MOST_CROSSED else ()
    reach = Reach.fit([[*((j,) for j in range(len(columns))), *pairs]], own)
    if reach.extrapolated(wanted).mean() > MOST_EXTRAPOLATED:
        terms = design(reach.terms, wanted)
        # The direction in which the posterior lies furthest out, in units of the table's own spread.
        values, vectors = linalg.eig(reach.inverse @ terms @ terms.T)
        weights = np.abs(vectors[:, np.argmax(values.real)]) * design(reach.terms, own).std(axis=1)
        named = {
            j for term in np.flatnonzero(weights >= _NAMED_SHARE * weights.max()) for j in reach.terms[term]
        }
        yield Gap(
            [columns[j] for j in sorted(named)],
            "The table lacks combinations of {} that the data do not rule out. Vary those parameters independently.",
        )


def _other_noise(problem: Problem, rows: Array, posterior: Array, columns: list[int]) -> Iterator[Gap]:
    """Compare many uninformed parameters with their prior. Each is too weak to fit, and together they are noise."""
    if len(columns) < MANY_AS_NOISE:
        return
    values = problem.prior.draw(np.random.default_rng(0), _PRIOR_DRAWS)
    prior = problem.prior.flatten(values)[problem.prior.allowed(values)]
    squares = {}
    for j in columns if len(prior) else ():
        drawn, fitted, own = (
            normal_scores(prior[:, j], x[:, j], 1 / len(prior)) for x in (prior, posterior, rows)
        )
        if np.var(fitted) > _UNINFORMED * np.var(drawn) > 0:
            # Our own batches lie between the prior and the posterior, and either will do.
            squares[j] = [np.mean((own - x.mean()) ** 2) / np.var(x) for x in (drawn, fitted)]
    if len(squares) >= MANY_AS_NOISE:
        to_prior, to_posterior = np.mean(list(squares.values()), axis=0)
        if min(to_prior, to_posterior) > OTHER_SPREAD or max(to_prior, to_posterior) < 1 / OTHER_SPREAD:
            yield Gap(
                list(squares),
                f"{len(squares)} parameters, among them {{}}, act mostly as noise, and the table does not spread them "
                "as their prior does. Make a new table in which they are drawn from it.",
            )
