"""A small neural network, and its training. It is in NumPy, as compiling one would take longer than fitting it.

Arrays have a row for each unit and a column for each case.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from numpy.random import Generator

from .._utils.validation import Array

_WIDTH, _DEPTH = 32, 3  # of the hidden layers; tuned
_BATCH, _RATE, _WARM_UP = 256, 0.02, 20  # cases in a step, the largest step, and the steps that lead up to it
# Steps over which the gradient is averaged, its square, its covariances, and the weights that are kept.
_GRADIENT_MEMORY, _SQUARE_MEMORY, _COVARIANCE_MEMORY, _WEIGHT_MEMORY = 10, 100, 50, 30
_AXES_EVERY, _JUDGED_EVERY = 20, 40  # steps
_MOST_ROTATED = 128  # rows of a layer; finding the axes of more would take most of the time
_WORST = -60.0  # log likelihood, so that one held-out case cannot decide when to stop


class Objective(Protocol):
    """What a network is trained for, given its `outputs` at some `cases` of the training set."""

    def logs(self, outputs: Array, cases: Array) -> Array:
        """Return each case's log likelihood."""

    def slopes(self, outputs: Array, cases: Array) -> Array:
        """Return its derivatives by the outputs."""


@dataclass
class Network:
    """Each layer's last column is its intercept. The output layer also sees the inputs, so a line costs nothing."""

    layers: list[Array]

    @classmethod
    def random(cls, inputs: int, outputs: Array, rng: Generator) -> "Network":
        """Return one that gives these `outputs` for any inputs."""
        sizes = [inputs, *[_WIDTH] * (_DEPTH - 1)]
        layers = [rng.normal(0, (size + 1) ** -0.5, (_WIDTH, size + 1)) for size in sizes]
        layers.append(np.column_stack([np.zeros((len(outputs), _WIDTH + inputs)), outputs]))
        return cls([layer.astype("float32") for layer in layers])

    def __call__(self, inputs: Array) -> Array:
        """Return the outputs, in the precision of the inputs."""
        return self.layers[-1] @ self._forward(inputs)[0][-1]

    def copy(self) -> "Network":
        """Return one with weights of its own."""
        return Network([layer.copy() for layer in self.layers])

    def _forward(self, inputs: Array) -> tuple[list[Array], list[Array]]:
        """Return what each layer is given, and the gates between 0 and 1 that multiply the hidden units' sums."""
        ones = np.ones((1, inputs.shape[1]), inputs.dtype)
        given, gates = [np.concatenate([inputs, ones])], []
        for number, layer in enumerate(self.layers[:-1], 1):
            sums = layer @ given[-1]
            gates.append(0.5 + 0.5 * np.tanh(sums))
            given.append(np.concatenate([sums * gates[-1], given[0] if number == _DEPTH else ones]))
        return given, gates

    def gradients(self, inputs: Array, slopes_at: Callable[[Array], Array]) -> list[Array]:
        """Return the derivatives by each layer's weights, from those by the outputs."""
        given, gates = self._forward(inputs)
        slopes = slopes_at(self.layers[-1] @ given[-1])
        found = [slopes @ given[-1].T]
        for i in reversed(range(_DEPTH)):
            by_units = self.layers[i + 1][:, :_WIDTH].T @ slopes
            slopes = by_units * (gates[i] + 2 * given[i + 1][:_WIDTH] * (1 - gates[i]))
            found.append(slopes @ given[i].T)
        return found[::-1]


class Steps:
    """Adam's steps for one layer, along the principal axes of its gradients (SOAP: Vyas and others, 2024).

    A density whose spread varies widely is badly conditioned, and plain Adam would need several times as many.
    """

    def __init__(self, rows: int, columns: int) -> None:
        self.mean, self.square = np.zeros((2, rows, columns), "float32")
        self.rotates_rows, self.count = rows <= _MOST_ROTATED, 0
        sizes = rows * self.rotates_rows, columns
        self.covariances = [np.zeros((size, size), "float32") for size in sizes]
        self.left, self.right = (np.eye(size, dtype="float32") for size in sizes)

    def __call__(self, gradient: Array) -> Array:
        """Return the next step, whose elements have a size of about 1 at most."""
        self.count += 1
        for covariance, own in zip(self.covariances, (gradient, gradient.T), strict=True):
            if covariance.size:
                covariance += (own @ own.T - covariance) / _COVARIANCE_MEMORY
        if self.count in (3, 9) or self.count % _AXES_EVERY == 0:
            self._find_axes()
        self.mean += (gradient - self.mean) / min(self.count, _GRADIENT_MEMORY)
        self.square += (self._rotated(gradient) ** 2 - self.square) / min(self.count, _SQUARE_MEMORY)
        step = (
            self._rotated(self.mean) / (np.sqrt(self.square) + 1e-4) @ self.right.T
        )  # 1e-4 is far below any noise
        return self.left @ step if self.rotates_rows else step

    def _rotated(self, matrix: Array) -> Array:
        return (self.left.T @ matrix if self.rotates_rows else matrix) @ self.right

    def _find_axes(self) -> None:
        left, right = (np.linalg.eigh(covariance)[1] for covariance in self.covariances)
        if self.rotates_rows:
            self.square = (left.T @ self.left) ** 2 @ self.square
        self.square, self.left, self.right = self.square @ (self.right.T @ right) ** 2, left, right


def trained(
    network: Network,
    inputs: Array,
    objective: Objective,
    held: Array,
    steps: int,
    decay: float,
    rng: Generator,
) -> Network:
    """Return the running mean of the weights, at the time when it did best on the cases that are marked as `held` out.

    The `decay` pulls the weights toward 0, and so makes the outputs smoother.
    """
    inputs, fitted, judged = inputs.astype("float32"), np.flatnonzero(~held), np.flatnonzero(held)

    def score(candidate: Network) -> float:
        return float(np.fmax(objective.logs(candidate(inputs[:, judged]), judged), _WORST).mean())

    optimisers, mean = [Steps(*layer.shape) for layer in network.layers], network.copy()
    best, best_score = mean.copy(), score(mean)
    for number in range(1, steps + 1):
        cases = fitted[rng.integers(len(fitted), size=_BATCH)]
        gradients = network.gradients(inputs[:, cases], partial(objective.slopes, cases=cases))
        if not all(np.isfinite(gradient).all() for gradient in gradients):
            break  # it has diverged, and is judged by the best that it had reached
        rate = _RATE * min(number / _WARM_UP, 1, 2 * (1 - number / steps))
        for layer, kept, step, gradient in zip(
            network.layers, mean.layers, optimisers, gradients, strict=True
        ):
            layer += rate * step(gradient)
            layer[:, :-1] *= 1 - rate * decay
            kept += (layer - kept) / min(number, _WEIGHT_MEMORY)
        if (steps - number) % _JUDGED_EVERY == 0 and (own := score(mean)) > best_score:
            best, best_score = mean.copy(), own
    return best
