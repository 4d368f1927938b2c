"""The flexible law of the summaries: a few mixture-density networks, each of which has not seen some simulations."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._utils.validation import Array
from .network import Network, trained
from .normal_mixture import NormalMixture
from .response import Outcomes, Response

_FOLDS = 8  # of which each member holds out another
_CHUNK = 2**18  # outputs that are computed at once, which stay in the processor's cache
_MOST_COMPONENTS, _MOST_PARAMETERS = 16, 150  # of a mixture; more only take time
_FEW_COMPONENTS = 3  # which can follow a skew, heavy tails or two humps
# Of the weights, for so many simulations; tuned. Fine detail, as many components can show, needs less.
_DECAY, _DECAY_OF_MANY, _TUNED_FOR = 0.1, 0.05, 8000
_STEPS_EACH, _FEWEST_STEPS, _MOST_STEPS = 0.16, 300, 1500  # for each simulation, which is then seen 40 times
_PROBE_STEPS = (80, 200)
_FORM_Z = 1.0  # standard errors, by which a form must beat a simpler one
_OUTLIER = 5.0  # log units, beyond which one held-out simulation must not decide between two forms


@dataclass
class Examples:
    """Simulations to train on. The first so many lie in the region, and only those are held out."""

    variables: Array
    seen: Outcomes
    in_region: int


class Form(NamedTuple):
    """How flexible a network is."""

    components: int
    decay: float


def _forms(size: int) -> list[Form]:
    """List those worth trying for so many summaries, the simplest first."""
    many = int(np.clip(_MOST_PARAMETERS // NormalMixture(size, 1).parameters, 2, _MOST_COMPONENTS))
    forms = [Form(1, _DECAY), Form(min(many, _FEW_COMPONENTS), _DECAY)]
    return [*forms, Form(many, _DECAY_OF_MANY)] if many >= 2 * _FEW_COMPONENTS else forms


@dataclass
class Member:
    """A trained network, and the simulations that it has not seen."""

    network: Network
    mixture: NormalMixture
    held: Array

    @classmethod
    def fit(cls, examples: Examples, form: Form, fold: int, steps: int, rng: Generator) -> "Member":
        """Train it for so many `steps`."""
        variables, seen, cases = examples.variables, examples.seen, np.arange(examples.variables.shape[1])
        mixture, held = (
            NormalMixture(len(seen.y), form.components),
            (cases % _FOLDS == fold) & (cases < examples.in_region),
        )
        first = Network.random(len(variables), mixture.first_outputs(seen, rng), rng)
        decay = form.decay * np.sqrt(_TUNED_FOR / len(cases))
        return cls(
            trained(first, variables, _Likelihood(mixture, seen), held, steps, decay, rng),
            mixture,
            cases[held],
        )

    def _chunks(self, variables: Array) -> Iterator[tuple[Array, slice]]:
        size = max(_CHUNK // len(self.network.layers[-1]), 256)
        for start in range(0, max(variables.shape[1], 1), size):
            cases = slice(start, start + size)
            yield self.network(variables[:, cases]), cases

    def log_density(self, variables: Array, seen: Outcomes) -> Array:
        """Return each case's, in the precision of the `variables`."""
        return np.concatenate(
            [self.mixture.log_likelihood(out, seen[cases]) for out, cases in self._chunks(variables)]
        )

    def held_out_logs(self, examples: Examples) -> Array:
        """Return that of the simulations that it has not seen; -inf where it gives no number."""
        return np.fmax(self.log_density(examples.variables[:, self.held], examples.seen[self.held]), -np.inf)

    def held_out_scores(self, examples: Examples, rng: Generator) -> Array:
        """Return their normal scores, with NaN for the summaries that are not counted."""
        seen = examples.seen[self.held]
        scores = self.normal_scores(examples.variables[:, self.held], seen, rng.random(seen.y.shape))
        return np.where(seen.counted.T, scores, np.nan)

    def normal_scores(self, variables: Array, seen: Outcomes, uniform: Array) -> Array:
        """Return a row for each case."""
        chunks = self._chunks(variables)
        return np.hstack(
            [self.mixture.normal_scores(out, seen[cases], uniform[:, cases]) for out, cases in chunks]
        ).T

    def simulate(self, variables: Array, responses: list[Response], rng: Generator) -> Array:
        """Return a row of summaries for each case."""
        return np.hstack(
            [list(self.mixture.simulate(out, responses, rng)) for out, _ in self._chunks(variables)]
        ).T


@dataclass
class _Likelihood:
    mixture: NormalMixture
    seen: Outcomes

    def logs(self, outputs: Array, cases: Array) -> Array:
        return self.mixture.log_likelihood(outputs, self.seen[cases])

    def slopes(self, outputs: Array, cases: Array) -> Array:
        return self.mixture.slopes(outputs, self.seen[cases])


def fit_probe(examples: Examples, rng: Generator, longer: bool = False) -> Member:
    """Train one network briefly, or as much `longer` as it takes to steer a round."""
    steps = _FEWEST_STEPS if longer else int(np.clip(_STEPS_EACH * examples.in_region / 4, *_PROBE_STEPS))
    return Member.fit(examples, _forms(len(examples.seen.y))[1], 0, steps, rng)


def fit_ensemble(examples: Examples, rng: Generator, size: int) -> list[Member]:
    """Train a network of each form, and then more of the best, up to this `size`."""
    steps = int(np.clip(_STEPS_EACH * examples.variables.shape[1], _FEWEST_STEPS, _MOST_STEPS))
    form, *others = _forms(len(examples.seen.y))
    best = Member.fit(examples, form, 0, steps, rng)
    for other in others:
        rival = Member.fit(examples, other, 0, steps, rng)
        if is_clear(rival.held_out_logs(examples) - best.held_out_logs(examples), _FORM_Z):
            form, best = other, rival
    return [best, *(Member.fit(examples, form, fold, steps, rng) for fold in range(1, size))]


def is_clear(gains: Array, errors: float = 2.0) -> bool:
    """Tell whether the mean gain on held-out simulations is above so many standard `errors`."""
    gains = np.nan_to_num(gains).clip(-_OUTLIER, _OUTLIER)
    return bool(gains.mean() > errors * gains.std() / np.sqrt(len(gains)))
