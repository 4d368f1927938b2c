"""Sparse polynomials, whose terms are chosen by score tests.

Arrays of variables have one row per variable and one column per simulation, as long rows are faster.
The variables are standardised, so no constant here depends on units. Each 1e-300 only keeps 0 / 0 at 0.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._utils.validation import Array

Term = tuple[int, ...]  # the variables that are multiplied together; () is the constant

# Variables that may form products, and candidates that are tested exactly, in one step; more only take time.
_POOL, _SHORTLIST = 24, 100
# Of a candidate's sum of squares: with less left beside the present terms, it is a copy of them.
_COLLINEAR = 1e-10
# The χ² that a term must reach, over the log of the number of terms of its degree that could pass by chance; tuned.
_PRICE = 1.8
_LEAST_PRICE = 4.0  # or with one or two variables a term in four would enter by chance
_TOGETHER = 2.0  # times their prices, that the linear terms must bring to enter all at once; chance does not


@dataclass
class Polynomial:
    """A sum of terms times coefficients."""

    terms: list[Term]
    coefficients: Array

    def __call__(self, variables: Array) -> Array:
        """Evaluate at each column."""
        return self.coefficients @ design(self.terms, variables)

    def plus(self, constant: float) -> "Polynomial":
        """Add a constant."""
        if () not in self.terms:
            return Polynomial([(), *self.terms], np.r_[constant, self.coefficients])
        return Polynomial(
            self.terms, self.coefficients + constant * np.array([not term for term in self.terms])
        )


def design(terms: list[Term], variables: Array) -> Array:
    """Return one row per term."""
    rows = np.ones((len(terms), variables.shape[1]))
    for row, term in zip(rows, terms, strict=True):
        for variable in term:
            row *= variables[variable]
    return rows


def solve(gram: Array, right: Array) -> Array:
    """Solve normal equations that may be nearly singular, with a ridge far below what `_COLLINEAR` lets in."""
    return np.linalg.solve(gram + np.diag(1e-12 * np.diag(gram) + 1e-300), right)


def inverse_root(information: Array) -> Array:
    """Return R for which R Rᵀ is the inverse of a matrix that may be nearly singular.

    The floor binds only along terms that are copies of each other, and so cancel wherever the fit is believed.
    """
    spread = np.sqrt(np.diag(information))
    values, axes = np.linalg.eigh(information / np.outer(spread, spread))
    return axes / np.sqrt(np.maximum(values, _COLLINEAR)) / spread[:, None]


def revised_polynomial(
    polynomial: Polynomial,
    variables: Array,
    score: Array,
    information: Array,
    degree: int,
    most: int,
    discount: float = 1.0,
) -> Polynomial:
    """Add the terms that are worth their price, up to `most` in all, and drop those that are not.

    `score` and `information` are those of each simulation's log likelihood for the polynomial's value, and the
    coefficients take one step of Fisher scoring. A `discount` on the prices only adds terms, with coefficient 0.
    """
    terms = polynomial.terms + _candidates(polynomial.terms, variables, score, information, degree)
    present, root = len(polynomial.terms), np.sqrt(information)
    rows = design(terms, variables) * root
    gram = rows @ rows.T
    moments = rows @ (score / root) + gram[:, :present] @ polynomial.coefficients
    prices = _PRICE * np.log([math.comb(len(variables) + len(term), len(term)) for term in terms])
    prices = np.where(prices > 0, np.maximum(prices, _LEAST_PRICE), 0)  # the intercept is free
    chosen = _add(gram, moments, discount * prices, present, most)
    if discount < 1:
        coefficients = np.pad(polynomial.coefficients, (0, len(terms) - present))[chosen]
    else:
        linear = [i for i, term in enumerate(terms) if len(term) == 1 and i not in chosen]
        widened = _drop(gram, moments, prices, _add_together(gram, moments, prices, chosen, linear))
        chosen = widened if len(widened) <= most else _drop(gram, moments, prices, chosen)
        coefficients = solve(gram[np.ix_(chosen, chosen)], moments[chosen])
    return Polynomial([terms[i] for i in chosen], coefficients)


def _candidates(
    terms: list[Term], variables: Array, score: Array, information: Array, degree: int
) -> list[Term]:
    """List promising terms that are a present term, or a variable, times one more variable."""
    squares = variables**2
    linear = (variables @ score) ** 2 / (squares @ information + 1e-300)
    bends = squares - (squares @ information / information.sum())[:, None]
    promise = np.maximum(linear, (bends @ score) ** 2 / (bends**2 @ information + 1e-300))
    used = list({variable for term in terms for variable in term})
    promise[used] += promise.max(initial=0)
    ranked = np.argsort(-promise, kind="stable").tolist()
    found = dict.fromkeys([(), *((variable,) for variable in ranked[:_SHORTLIST])], np.inf)

    pool = ranked[:_POOL]
    parents = [term for term in dict.fromkeys([*terms, *((v,) for v in pool)]) if 0 < len(term) < degree]
    rows = design(parents, variables)
    statistics = ((rows * score) @ variables[pool].T) ** 2
    statistics /= (rows**2 * information) @ squares[pool].T + 1e-300
    products = {
        tuple(sorted((*parent, variable))): statistic
        for parent, row in zip(parents, statistics.tolist(), strict=True)
        for variable, statistic in zip(pool, row, strict=True)
    }
    best = sorted(products, key=products.__getitem__, reverse=True)[:_SHORTLIST]
    return [term for term in [*found, *best] if term not in terms]


def _add(gram: Array, moments: Array, prices: Array, present: int, most: int) -> list[int]:
    """Forward selection after the first `present` terms, by a pivoted Cholesky decomposition."""
    left, moments = np.diag(gram).copy(), moments.copy()
    floor, factor, chosen = _COLLINEAR * left, np.zeros((0, len(gram))), list[int]()
    for step in range(max(most, present)):
        gains = np.where(left > floor, moments**2 / np.maximum(left, 1e-300) - prices, -np.inf)
        best = step if step < present else int(np.argmax(gains))
        if step >= present and gains[best] <= 0:
            break
        if left[best] <= floor[best]:
            continue
        row = (gram[best] - factor[:, best] @ factor) / np.sqrt(left[best])
        moments -= row * moments[best] / row[best]
        left -= row**2
        left[best], factor = 0, np.vstack([factor, row])
        chosen.append(best)
    return chosen


def _add_together(
    gram: Array, moments: Array, prices: Array, chosen: list[int], more: list[int]
) -> list[int]:
    """Add `more` terms if they pay as a group.

    A summary that pins a + b puts the simulations on a ridge, along which neither a nor b alone explains it.
    """
    both = chosen + more
    before, after = (
        moments[rows] @ solve(gram[np.ix_(rows, rows)], moments[rows]) for rows in (chosen, both)
    )
    if after - before <= _TOGETHER * prices[more].sum():
        return chosen
    return [both[i] for i in _add(gram[np.ix_(both, both)], moments[both], prices[both], len(both), 0)]


def _drop(gram: Array, moments: Array, prices: Array, chosen: list[int]) -> list[int]:
    """Backward elimination, of terms that later ones have made needless."""
    while chosen:
        inverse = solve(gram[np.ix_(chosen, chosen)], np.eye(len(chosen)))
        gains = (inverse @ moments[chosen]) ** 2 / np.abs(np.diag(inverse)) - prices[chosen]
        if gains.min() >= 0:
            break
        chosen.pop(int(np.argmin(gains)))
    return chosen
