"""A mixture of normal laws for the summaries, whose parameters are the outputs of a network.

Within a component, each summary is normal given the standardised values of those before it. So one that is known only
to lie in a cell can be given that cell's chance, and the whole is still a proper law.

Arrays have axes for the component, the summary and the case, or the last of those.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from .._utils.validation import Array
from .response import Outcomes, Response

_LOG_ROOT = float(np.log(2 * np.pi) / 2)
_LOG_SDS = (-12.0, 6.0)  # limits against overflow, where a response's own spread is 1
# Sds of the components' first means and log sds, without which they would all stay alike.
_FIRST_MEANS, _FIRST_LOG_SDS = 0.5, 0.2
_STEEPEST = 20.0  # slope by a log sd, as of an error of 4.5 sds; a case further off pulls no harder
_NARROWEST = 1e-7  # share of a tail that a cell has at least, as single precision can show no less


class Parts(NamedTuple):
    """The parameters of the components."""

    log_shares: Array
    means: Array
    log_sds: Array
    log_lefts: Array  # the logs of the sds that the earlier summaries leave to each standardised one
    links: Array  # for each pair of summaries, the slope of the later on the earlier, both standardised


@dataclass
class NormalMixture:
    """So many `components` for so many summaries. The outputs are a part that they share, and then each one's own."""

    size: int
    components: int

    @property
    def parameters(self) -> int:
        """The number in each component."""
        return 1 + 3 * self.size + self.size * (self.size - 1) // 2

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array, Array]:
        """The later and the earlier summary of each pair, and the matrices that add up pairs by each of those."""
        (later, earlier), identity = np.tril_indices(self.size, -1), np.eye(self.size, dtype="float32")
        return later, earlier, identity[:, later], identity[:, earlier]

    def first_outputs(self, seen: Outcomes, rng: Generator) -> Array:
        """Return outputs that scatter the components over these outcomes."""
        outputs, d = np.zeros((1 + self.components, self.parameters)), self.size
        outputs[0, 1 : 1 + d] = np.median(seen.y, axis=1)
        outputs[1:, 1 : 1 + d] = rng.normal(0, _FIRST_MEANS, (self.components, d))
        outputs[1:, 1 + d : 1 + 2 * d] = rng.normal(0, _FIRST_LOG_SDS, (self.components, 1))
        return outputs.ravel()

    def _parts(self, outputs: Array) -> Parts:
        rows, d = outputs.reshape(1 + self.components, self.parameters, -1), self.size
        own = rows[1:] + rows[0]
        means, log_sds, log_lefts = (own[:, 1 + i * d : 1 + (i + 1) * d] for i in range(3))
        logs = log_sds.clip(*_LOG_SDS), log_lefts.clip(*_LOG_SDS)
        return Parts(own[:, 0] - _log_sum(own[:, 0]), means, *logs, own[:, 1 + 3 * d :])

    def _errors(self, parts: Parts, y: Array) -> tuple[Array, Array, Array]:
        """Return each summary's inverse sd given those before it, its standardised value, and its error."""
        _, earlier, by_later, _ = self._pairs
        inverse_sds, inverse_lefts = np.exp(-parts.log_sds), np.exp(-parts.log_lefts)
        standard = (y - parts.means) * inverse_sds
        errors = (standard - by_later @ (parts.links * standard[:, earlier])) * inverse_lefts
        return inverse_sds * inverse_lefts, standard, errors

    @staticmethod
    def _terms(parts: Parts, precisions: Array, errors: Array, seen: Outcomes) -> tuple[Array, Array, Array]:
        """Return each summary's log likelihood, and its slopes by the error and, with that fixed, by the log sd."""
        logs = -0.5 * errors**2 - parts.log_sds - parts.log_lefts - _LOG_ROOT
        by_error, by_sd = -errors, np.full_like(errors, -1)
        if len((cells := np.nonzero((seen.above > seen.below) & seen.counted))[0]):
            own: Any = (slice(None), *cells)
            below, above = seen.below[cells] * precisions[own], seen.above[cells] * precisions[own]
            ends = errors[own] + below, errors[own] + above
            logs[own] = chance = _log_chance(*ends)
            # The limit binds only in a cell that is too narrow to measure.
            at_low, at_high = (np.exp(np.minimum(-0.5 * z**2 - _LOG_ROOT - chance, 20)) for z in ends)
            by_error[own], by_sd[own] = at_high - at_low, at_low * below - at_high * above
        return logs * seen.counted, by_error, by_sd

    def log_likelihood(self, outputs: Array, seen: Outcomes) -> Array:
        """Return each case's log density, or log chance where it has cells."""
        precisions, _, errors = self._errors(parts := self._parts(outputs), seen.y)
        return _log_sum(parts.log_shares + self._terms(parts, precisions, errors, seen)[0].sum(axis=1))

    def slopes(self, outputs: Array, seen: Outcomes) -> Array:
        """Return the derivatives of that by the outputs."""
        (later, earlier, _, by_earlier), parts, d = self._pairs, self._parts(outputs), self.size
        precisions, standard, errors = self._errors(parts, seen.y)
        logs, by_error, by_sd = self._terms(parts, precisions, errors, seen)
        joint = parts.log_shares + logs.sum(axis=1)
        membership = np.exp(joint - _log_sum(joint))
        weights = membership[:, None] * seen.counted
        by_error, by_sd = by_error * weights, by_sd * weights
        by_gap = by_error * np.exp(-parts.log_lefts)
        by_standard = by_gap - by_earlier @ (parts.links * by_gap[:, later])

        slopes = np.empty((1 + self.components, self.parameters, outputs.shape[1]), outputs.dtype)
        slopes[1:, 0] = membership - np.exp(parts.log_shares)
        slopes[1:, 1 : 1 + d] = -by_standard * np.exp(-parts.log_sds)
        slopes[1:, 1 + d : 1 + 2 * d] = by_sd - by_standard * standard
        slopes[1:, 1 + 2 * d : 1 + 3 * d] = by_sd - by_error * errors
        slopes[1:, 1 + 3 * d :] = -by_gap[:, later] * standard[:, earlier]
        slopes[0] = slopes[1:].sum(axis=0)
        slopes *= _STEEPEST / np.maximum(np.abs(slopes[0, 1 + 2 * d : 1 + 3 * d]).max(axis=0), _STEEPEST)
        return slopes.reshape(outputs.shape)

    def normal_scores(self, outputs: Array, seen: Outcomes, uniform: Array) -> Array:
        """Return each summary's score given those before it. One in a cell lies `uniform` of the way up that."""
        precisions, _, errors = self._errors(parts := self._parts(outputs), seen.y)
        logs = self._terms(parts, precisions, errors, seen)[0]
        joint = parts.log_shares[:, None] + np.cumsum(logs, axis=1) - logs
        low, high = (special.ndtr(errors + end * precisions) for end in (seen.below, seen.above))
        chance = (np.exp(joint - _log_sum(joint)) * (low + uniform * (high - low))).sum(axis=0)
        return special.ndtri(chance.astype(float).clip(1e-16, 1 - 1e-16))  # which is still in any test's tail

    def simulate(self, outputs: Array, responses: list[Response], rng: Generator) -> Iterator[Array]:
        """Yield a draw of each summary in turn."""
        parts, cases = self._parts(outputs), np.arange(outputs.shape[1])
        chosen = np.argmax(parts.log_shares + rng.gumbel(size=parts.log_shares.shape), axis=0)
        means, log_sds, log_lefts, links = (part[chosen, :, cases].T for part in parts[1:])
        standard = np.zeros((self.size, len(cases)))
        for k, response in enumerate(responses):
            expected = (links[self._pairs[0] == k] * standard[:k]).sum(axis=0)
            summary = response.summary_at(
                means[k] + np.exp(log_sds[k]) * rng.normal(expected, np.exp(log_lefts[k]))
            )
            standard[k] = (response(summary).clip(*response.near) - means[k]) * np.exp(-log_sds[k])
            yield summary


def _log_sum(logs: Array) -> Array:
    """Add up along the first axis, several times faster than SciPy does for arrays of this size."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


def _log_chance(low: Array, high: Array) -> Array:
    """Return that of a standard normal value between two limits, from the tail in which it keeps its precision."""
    inner, outer = special.log_ndtr(np.minimum(high, -low)), special.log_ndtr(np.minimum(low, -high))
    return inner + np.log(-np.expm1(np.minimum(outer - inner, -_NARROWEST)))
