"""Rising maps of a quantity: linear, asinh, log, logit and power."""

from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np
import scipy


@dataclass(frozen=True)
class Scale:
    """A rising map of a quantity; the default is the identity.

    It is the log, or a `power`, of the distance from `low`, from `high` or from both. With neither, it
    is the standardised quantity, or its asinh if `width` is finite.
    """

    centre: float = 0.0
    spread: float = 1.0
    low: float = -np.inf
    high: float = np.inf
    power: float = 0.0
    width: float = np.inf

    @property
    def bounded(self) -> bool:
        """Whether it measures from `low` or `high`."""
        return isfinite(self.low) or isfinite(self.high)

    def __call__(self, x: Any, math: Any = np) -> Any:
        """Map values of the quantity to the scale, with NumPy or with `pytensor.tensor`."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if not self.bounded:
                z = (x - self.centre) / self.spread
                return math.arcsinh(z / self.width) if isfinite(self.width) else z
            above = self._stretch(x - self.low, math) if isfinite(self.low) else 0
            return above - self._stretch(self.high - x, math) if isfinite(self.high) else above

    def inverse(self, t: np.ndarray) -> np.ndarray:
        """Map the scale back to values of the quantity."""
        if not self.bounded:
            return self.centre + self.spread * (np.sinh(t) * self.width if isfinite(self.width) else t)
        if isfinite(self.low) and isfinite(self.high):
            return self.low + (self.high - self.low) * scipy.special.expit(t)
        end, sign = (self.low, 1) if isfinite(self.low) else (self.high, -1)
        distance = np.maximum(sign * t, 0) ** (1 / self.power) if self.power else np.exp(sign * t)
        return end + sign * self.spread * distance

    def log_slope(self, x: np.ndarray) -> np.ndarray:
        """Return the log of the derivative of a scale that has no `power`."""
        if self.bounded:
            with np.errstate(divide="ignore"):
                return np.log(1 / (x - self.low) + 1 / (self.high - x))
        if isfinite(self.width):
            return -np.log(np.hypot(self.width * self.spread, x - self.centre))
        return np.full_like(x, -np.log(self.spread))

    def _stretch(self, distance: Any, math: Any) -> Any:
        if self.power:
            return (distance / self.spread) ** self.power
        return math.log(distance) - np.log(self.spread)
