"""Exact and classical likelihoods of the log odds ratio in matched pairs."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, log_expit, logsumexp

from ..likelihood.curve import IntegratedLikelihood
from ._checks import Array, one_of
from ._curves import curve_over
from .pairs import pair_outcomes


def _log_cells(psi: Array) -> Array:
    """Return the log chances of the cells 00, 01, 10, 11, the baseline integrated out, on a last axis."""
    # The hypergeometric functions 2F1(1, S + 1/2; 3; 1 - e^ψ) are elementary: with u = expit(ψ / 2)
    # the chances are (1 - u²) / 2, u² / 2, (1 - u)² / 2 and (1 - (1 - u)²) / 2.
    up, down = log_expit(psi / 2), log_expit(-psi / 2)
    cells = [down + np.log1p(np.exp(up)), 2 * up, 2 * down, up + np.log1p(np.exp(down))]
    return np.stack(cells, axis=-1) - np.log(2)


def _integrated(table: Array, psi: Array) -> Array:
    return _log_cells(psi) @ table


def _means(table: Array, psi: Array) -> Array:
    # Sum the multinomial chances of every table with the observed margins.
    moves = np.arange(-min(table[1], table[2]), min(table[0], table[3]) + 1)
    tables = table + np.outer(moves, [-1, 1, 1, -1])
    return logsumexp(_log_cells(psi) @ tables.T - gammaln(tables + 1).sum(axis=1), axis=-1)


def _conditional(table: Array, psi: Array) -> Array:
    return table[1] * log_expit(psi) + table[2] * log_expit(-psi)


def _profile(table: Array, psi: Array) -> Array:
    return 2 * _conditional(table, psi / 2)


def _modified_profile(table: Array, psi: Array) -> Array:
    return _profile(table, psi) + (table[1] + table[2]) / 2 * (log_expit(psi / 2) + log_expit(-psi / 2))


_KINDS = {
    "integrated": _integrated,
    "means": _means,
    "conditional": _conditional,
    "profile": _profile,
    "modified_profile": _modified_profile,
}


def matched_pairs_likelihood(
    control: ArrayLike, treated: ArrayLike, *, kind: str = "integrated"
) -> IntegratedLikelihood:
    """Return an exact likelihood of ``psi``, the log odds ratio in `matched_pairs_model`.

    Parameters
    ----------
    control, treated : array_like
        The outcomes, 0 or 1, one of each per pair.
    kind : {"integrated", "means", "conditional", "profile", "modified_profile"}
        ``"integrated"`` is the hypergeometric curve, which ABC on the table estimates. ``"means"`` is the
        curve that ABC on the two means reaches at tolerance 0. The three classical likelihoods use the
        discordant pairs only.

    Returns
    -------
    IntegratedLikelihood
    """
    table = np.bincount(pair_outcomes(control, treated).astype(int), minlength=4).astype(float)
    one_of("kind", kind, _KINDS)
    if kind not in ("integrated", "means") and table[1] + table[2] == 0:
        raise ValueError(
            f"control and treated agree in every pair, so the {kind} likelihood is flat. "
            "Only kind='integrated' uses concordant pairs."
        )
    # Beyond ±30 a curve that has not fallen is level to within rounding.
    return curve_over(partial(_KINDS[kind], table), np.linspace(-30, 30, 1201), "psi")
