"""Chooses where the prior of the quantity comes from: forward draws, or the model's density."""

import numpy as np
from numpy.random import Generator

from .._utils.validation import Array
from ..model.prior_reader import NoDrawsError
from ..model.reader import ModelReader
from ..problem.quantity import Quantity
from .density_prior import DensityOfQuantity
from .marginal_prior import MarginalPrior, PriorOfQuantity
from .potential_roles import Potentials


class PriorByDensity:
    """The same interface as `MarginalPrior`."""

    def __init__(
        self, reader: ModelReader, quantities: list[Quantity], models: list[DensityOfQuantity]
    ) -> None:
        self.reader, self.quantities, self.models = reader, quantities, models

    def around(self, posterior: Array, rng: Generator) -> PriorOfQuantity:
        """Return the prior, accurate wherever the posterior draws, with shape (n, k), lie."""
        parts = []
        for model, draws in zip(self.models, posterior.T, strict=True):
            if (part := model.log_prior(draws, rng)) is None:
                raise ValueError(
                    f"The prior of {model.name!r} can be neither drawn from nor integrated. Give the parameters "
                    "that it is made from proper priors, or make it a free variable that has no parents."
                )
            parts.append(part)

        def log_density(points: Array) -> Array:
            return np.sum([part(column) for part, column in zip(parts, points.T, strict=True)], axis=0)

        return PriorOfQuantity(log_density, None, [model.bounds for model in self.models])


AnyPrior = MarginalPrior | PriorByDensity


def prior_of(
    reader: ModelReader,
    quantities: list[Quantity],
    potentials: Potentials,
    known: DensityOfQuantity | None = None,
) -> AnyPrior:
    """Return the prior by forward draws, unless they cannot be made or a `known` density gives it exactly."""
    if known is not None and known.factor is not None:
        return PriorByDensity(reader, quantities, [known])
    try:
        return MarginalPrior(reader, quantities, potentials)
    except NoDrawsError:
        if reader.simulated:
            raise
        rng = np.random.default_rng(0)
        models = (
            [known] if known else [DensityOfQuantity.read(reader, q, potentials, rng) for q in quantities]
        )
        if not all(model.ways for model in models) or (len(models) == 2 and not _independent(*models)):
            raise
        return PriorByDensity(reader, quantities, models)


def _independent(a: DensityOfQuantity, b: DensityOfQuantity) -> bool:
    """Tell whether each is a function of one coordinate of its own, whose prior is independent of the rest."""
    uses = [model.ways[0].uses.tolist() for model in (a, b)]
    return (
        a.factor is not None and b.factor is not None and uses[0] != uses[1] and len(uses[0] + uses[1]) == 2
    )
