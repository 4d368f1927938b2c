"""Weighted draws with their simulations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._utils.weights import normalise


@dataclass
class Particles:
    """Draws with their simulations; every field has one row per draw."""

    x: np.ndarray
    log_weight: np.ndarray  # log of prior over proposal
    log_like: np.ndarray  # the exact terms, plus the log kernel unless the tolerance is a hard cut
    distance: np.ndarray
    residuals: np.ndarray  # simulated minus observed summaries

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: np.ndarray | slice) -> "Particles":
        return Particles(*[field[rows] for field in vars(self).values()])

    def weights(self, power: float = 1.0) -> np.ndarray:
        """Return normalised weights for the target in which the likelihood is raised to `power`."""
        return normalise(self.log_weight + power * self.log_like)

    def thinned(self, rng: np.random.Generator, power: float, share: float) -> "Particles":
        """Drop most light draws without bias (rejection control), adding at most `share` to the variance."""
        weights = self.weights(power)
        chance = np.minimum(1, weights / (share * weights @ weights)) if len(self) else weights
        keep = rng.random(len(self)) < chance
        kept = self[keep]
        kept.log_weight = kept.log_weight - np.log(chance[keep])
        return kept


def join(parts: Sequence[Particles]) -> Particles:
    """Concatenate particles."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    return Particles(*map(np.concatenate, zip(*[vars(part).values() for part in parts], strict=True)))
