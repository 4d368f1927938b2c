"""The joint prior as NumPy: draws, densities, and the unconstrained scale that proposals work on.

A batch of draws is a matrix `x` with one column per scalar. Its unconstrained twin `u` follows PyMC's
transforms; an integer becomes a real number that rounds to it, so one kind of proposal serves both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..vectorize.program import Program

Values = dict[str, np.ndarray]
LARGEST_FREE = 25.0  # on the unconstrained scale; beyond it a value is within rounding of its bound


@dataclass
class FreeVariable:
    """One free variable. Its programs take the values of `parents` after any argument of their own."""

    name: str
    parents: list[str]
    discrete: bool
    sample: Program
    example: np.ndarray  # a valid value, put in place of impossible ones so that children can be computed
    log_density: Program | None = None  # x; None where there is no density to weigh proposals with
    forward: Program | None = None  # x -> u
    backward: Program | None = None  # u -> x
    log_jacobian: Program | None = None  # u
    free_shape: tuple[int, ...] = ()  # of u
    blocks: int = 1  # parts that are independent given the parents
    sort: int = 0  # 1 or -1 if ordered and exchangeable, so that sorting a draw up or down respects the order
    restricted: bool = False  # the transform rules out values that forward draws produce
    circular: bool = False
    normalised: bool = True  # the density is known to integrate to 1
    columns: slice = field(default_factory=lambda: slice(0))
    free_columns: slice = field(default_factory=lambda: slice(0))

    def draw(self, rng: np.random.Generator, n: int, values: Values) -> np.ndarray:
        """Draw `n` values given the parents."""
        (x,) = self.sample(n, *self._given(values), rng=rng)
        return np.sort(x, axis=-1)[..., :: self.sort] if self.sort else x

    def to_free(self, x: np.ndarray, values: Values) -> np.ndarray:
        """Map to the unconstrained scale, as flat rows; NaN for a value that the transform rules out."""
        u = x if self.forward is None else self.forward(len(x), x, *self._given(values))[0]
        return u.reshape(len(x), -1)

    def from_free(self, u: np.ndarray, values: Values) -> np.ndarray:
        """Map flat unconstrained rows back."""
        u = u.reshape(len(u), *self.free_shape)
        if self.discrete:
            return np.rint(np.clip(u, -(2.0**53), 2.0**53)).astype("int64")
        return u if self.backward is None else self.backward(len(u), u, *self._given(values))[0]

    def block_densities(self, x: np.ndarray, u: np.ndarray | None, values: Values) -> np.ndarray:
        """Return the log density of each block: of `u` if it is given, else of `x`."""
        assert self.log_density is not None
        n, given = len(x), self._given(values)
        terms = self._by_block(self.log_density(n, x, *given)[0])
        if u is not None and self.log_jacobian is not None:
            terms = terms + self._by_block(self.log_jacobian(n, u.reshape(n, *self.free_shape), *given)[0])
        return terms + math.lgamma(x.shape[-1] + 1) if self.sort else terms

    def _by_block(self, terms: np.ndarray) -> np.ndarray:
        terms = terms.reshape(len(terms), self.blocks, -1)
        return terms[..., 0] if terms.shape[-1] == 1 else terms.sum(-1)

    def _given(self, values: Values) -> list[np.ndarray]:
        return [values[name] for name in self.parents]


class Prior:
    """The free variables in ancestral order."""

    def __init__(self, variables: Sequence[FreeVariable]) -> None:
        self.variables = list(variables)
        self.size = self.free_size = 0
        self.ancestors: dict[str, set[str]] = {}
        blocks: list[int] = []
        for var in variables:
            width = math.prod(var.free_shape)
            var.columns = slice(self.size, self.size + var.example.size)
            var.free_columns = slice(self.free_size, self.free_size + width)
            self.size, self.free_size = var.columns.stop, var.free_columns.stop
            blocks.extend((blocks[-1] + 1 if blocks else 0) + np.arange(width) // (width // var.blocks))
            self.ancestors[var.name] = set(var.parents).union(*[self.ancestors[p] for p in var.parents])
        self.block_of_column = np.array(blocks, dtype=int)
        self.discrete = self.column_mask([var.discrete for var in variables])
        self.roots = self.column_mask([not var.parents and not var.discrete for var in variables])

    def column_mask(self, per_variable: Sequence[bool]) -> np.ndarray:
        """Spread one flag per variable over the columns of `u`."""
        return np.repeat(per_variable, [math.prod(var.free_shape) for var in self.variables]).astype(bool)

    def draw(self, rng: np.random.Generator, n: int) -> Values:
        """Draw forward. Only the rows that `allowed` marks are draws of the prior."""
        values: Values = {}
        for var in self.variables:
            values[var.name] = var.draw(rng, n, values)
        return values

    def allowed(self, values: Values) -> np.ndarray:
        """Mark the rows that obey every transform and did not overflow."""
        ok = np.ones(len(values[self.variables[0].name]), dtype=bool)
        for var in self.variables:
            x = values[var.name]
            if not var.discrete and not np.isfinite(x).all():
                ok &= np.isfinite(x.reshape(len(x), -1)).all(axis=1)
            if var.restricted:
                ok &= ~np.isnan(var.to_free(x, values)).any(axis=1)
        return ok

    def flatten(self, values: Values) -> np.ndarray:
        """Join values into the matrix `x`."""
        parts = [values[v.name].reshape(-1, v.example.size) for v in self.variables]
        return np.concatenate(parts, axis=1, dtype=float)

    def unflatten(self, x: np.ndarray) -> Values:
        """Split the matrix `x` by variable; integers become integers again."""
        parts = {v.name: x[:, v.columns].reshape(len(x), *v.example.shape) for v in self.variables}
        return parts | {v.name: parts[v.name].astype("int64") for v in self.variables if v.discrete}

    def to_free(self, values: Values, rng: np.random.Generator | None = None) -> np.ndarray:
        """Return `u`. With a generator, integers are spread evenly over the numbers that round to them."""
        parts = [var.to_free(values[var.name], values) for var in self.variables]
        u = np.concatenate(parts, axis=1, dtype=float)
        if rng is not None and self.discrete.any():
            u[:, self.discrete] += rng.random((len(u), self.discrete.sum())) - 0.5
        return u

    def from_free(self, u: np.ndarray, own_scale: bool = False) -> tuple[Values, np.ndarray]:
        """Return the values at `u` and its log density, which is -inf outside the support.

        With `own_scale`, `u` is on the variables' own scale and no transform is applied.
        """
        values: Values = {}
        total = np.zeros(len(u))
        for var in self.variables:
            part = u[:, var.free_columns]
            if own_scale and not var.discrete:
                x = part.reshape(len(u), *var.example.shape)
                if var.forward is not None:
                    total[np.isnan(var.to_free(x, values)).any(axis=1)] = np.nan
            else:
                x = var.from_free(part, values)
            if var.log_density is not None:
                with np.errstate(invalid="ignore"):
                    total += var.block_densities(x, None if own_scale else part, values).sum(axis=1)
            values[var.name] = replace_rows(x, ~np.isfinite(total), var.example)
        total[~np.isfinite(total)] = -np.inf
        return values, total

    def block_densities(self, values: Values, u: np.ndarray) -> np.ndarray:
        """Return the log density of `u` by block, each given its parents; NaN where there is none."""
        with np.errstate(invalid="ignore"):
            terms = [
                var.block_densities(values[var.name], u[:, var.free_columns], values)
                if var.log_density is not None
                else np.full((len(u), var.blocks), np.nan)
                for var in self.variables
            ]
        return np.concatenate(terms, axis=1)


def replace_rows(x: np.ndarray, rows: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Return `x` with the marked rows set to `value`."""
    if rows.any():
        x = x.copy()
        x[rows] = value
    return x


def take(values: Values, rows: np.ndarray) -> Values:
    """Select rows of every variable."""
    return {name: x[rows] for name, x in values.items()}
