"""The law of one summary given some variables: a location, a scale and a skew that are polynomials in them."""

from dataclasses import dataclass, replace

import numpy as np

from .._utils.validation import Array
from .error_law import LOCATION, SHAPE, ErrorLaw
from .polynomial import Polynomial, design
from .response import Values

# Of the location, the log scale and the skew: simulations needed for each term, and the most terms.
_PER_TERM, _MOST_TERMS = (8, 30, 100), (60, 25, 8)
# Limits of the log scale, where the response's own spread is 1, and of the skew. They prevent overflow.
# A scale at its floor fails the check of noise. At the other limits the law is still a law, which the checks judge.
LOG_SCALES, _MOST_SKEW = (-18.0, 5.0), 1.5
# Precisions of normal priors. A few cells cannot identify a scale or a shape, so these have a weak one. That of
# a cosine is stronger, as the first few can do nearly what the location, scale and skew do.
_LOCATION_PRIOR, WEAK_PRIOR, _COSINE_PRIOR = 1e-3, 1.0, 10.0
# Share and scale of a Cauchy law for strays. A normal error counts in full out to 3.5 sds, and hardly beyond 5.
_STRAY_SHARE, _STRAY_SCALE = 5e-4, 3.0


@dataclass
class Regression:
    """A response is location + scale * e, where e follows `law` with a skew."""

    parts: list[Polynomial]  # the location, the log scale and the skew
    law: ErrorLaw

    @property
    def coefficients(self) -> Array:
        """All that are fitted, in one vector."""
        return np.concatenate([*(part.coefficients for part in self.parts), self.law.shape])

    def with_coefficients(self, coefficients: Array) -> "Regression":
        """Return a copy that has other coefficients."""
        *own, shape = np.split(coefficients, np.cumsum([len(part.terms) for part in self.parts]))
        return Regression(
            [replace(p, coefficients=c) for p, c in zip(self.parts, own, strict=True)], ErrorLaw(shape)
        )

    def designs(self, variables: Array) -> list[Array]:
        """Evaluate the terms of each part."""
        return [design(part.terms, variables) for part in self.parts]

    def predict(self, designs: list[Array]) -> tuple[Array, Array, Array]:
        """Return the location, the scale and the skew."""
        location, log_scale, skew = (
            p.coefficients @ rows for p, rows in zip(self.parts, designs, strict=True)
        )
        return location, np.exp(log_scale.clip(*LOG_SCALES)), skew.clip(-_MOST_SKEW, _MOST_SKEW)

    def log_likelihood(
        self, designs: list[Array], values: Values, shapes: int | None = None
    ) -> tuple[Array, Array]:
        """Return each response's log density, or the log chance of its cell, and scores as `ErrorLaw` does."""
        (location, scale, skew), rows = self.predict(designs), values.rows
        logs, scores = np.empty(len(scale)), np.empty((SHAPE + (shapes or 0), len(scale)))
        if len(rows) < len(scale):
            logs, scores = self.law.log_density((values.y - location) / scale, skew, shapes)
            logs -= np.log(scale)
        if len(rows):
            low, high = ((end - location[rows]) / scale[rows] for end in (values.low, values.high))
            logs[rows], own = self.law.log_chance(low, high, skew[rows], shapes)
            if shapes is not None:
                scores[:, rows] = own
        if shapes is not None:
            scores[LOCATION] /= scale
        return logs, scores

    def robust_log_likelihood(
        self, designs: list[Array], values: Values, shapes: int | None = None
    ) -> tuple[Array, Array]:
        """Do the same, but let a few responses come from a wide Cauchy law, so that none can upset a fit."""
        logs, scores = self.log_likelihood(designs, values, shapes)
        stray = _STRAY_SCALE / (_STRAY_SCALE**2 + values.y**2)
        stray[values.rows] = np.arctan(values.high / _STRAY_SCALE) - np.arctan(values.low / _STRAY_SCALE)
        # A cell too narrow to have a chance as a stray is left to the regression's own law.
        total = np.logaddexp(logs, np.log(_STRAY_SHARE / np.pi * stray + 1e-300))
        return total, scores if shapes is None else scores * np.exp(logs - total)

    def coefficient_scores(self, designs: list[Array], scores: Array) -> Array:
        """Turn scores into derivatives, with one row per coefficient."""
        return np.vstack([*(rows * scores[i] for i, rows in enumerate(designs)), scores[SHAPE:]])

    def prior_precisions(self) -> Array:
        """Return the weak prior's precision for each coefficient."""
        precisions = np.full(len(self.coefficients), WEAK_PRIOR)
        precisions[: len(self.parts[LOCATION].terms)] = _LOCATION_PRIOR
        precisions[len(precisions) - len(self.law.shape[1:]) :] = _COSINE_PRIOR
        return precisions


def most_terms(part: int, n: int) -> int:
    """Return the most terms that `n` simulations allow the location, the log scale or the skew."""
    return min(_MOST_TERMS[part], 1 + n // _PER_TERM[part])
