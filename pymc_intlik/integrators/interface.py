"""What is known about a likelihood is a `Target`. An `Integrator` makes a curve of it, and knows it only by this."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator

from .._utils.validation import Array
from .._utils.versions import Trace
from ..marginal.by_density import DensityOfQuantity
from ..marginal.by_draws import PriorByDraws
from ..marginal.division import Marginal
from ..marginal.without_effects import WithoutEffects
from ..model.potentials import Potentials
from ..model.reader import ModelReader
from ..problem.density import Smooth
from ..problem.prior import Values
from ..problem.quantity import Quantity
from ..quadrature.integral import Integral
from ..quadrature.nodes import NO_REACH, Reach
from ..simulation.driver import Run
from ..simulation.options import Options, Tolerance
from ..simulation.table import Simulations
from .tilting import LogDensity, Tilt

DEFAULT_DEPTH = 4
MOST_HELD = 16  # times the draws asked for, that the rounds may hold in memory
DEFAULT_DRAWS = 4000  # that the error goals are for; they follow the user's choice of more or fewer


@dataclass(frozen=True)
class Request:
    """What was asked of `fit_likelihood`, whose arguments these are, or of `fit_model` for one of its quantities."""

    reader: ModelReader
    var: Any
    quantities: list[Quantity]
    options: Options
    sampler: str | None = None
    is_plain: bool = False  # whether the emulator is our choice, and so is its budget
    calibrate: bool = False
    random_effects: list[str] | None = None
    depth: float = DEFAULT_DEPTH
    reach: Reach = NO_REACH
    draws: int = 1000
    chains: int = 4
    tolerance: Tolerance = None
    bounds: Any = None
    potentials: Potentials = None
    sample_kwargs: dict[str, Any] = field(default_factory=dict)
    table: Simulations | None = None
    deadline: float = np.inf  # on the clock of time.monotonic
    # Of each simulator, from the model's reading on.
    trial_calls: Counter[str] = field(default_factory=Counter)
    # Its place among the requests that share one run, and their number.
    position: int = 0
    count: int = 1

    @cached_property
    def marginal(self) -> Marginal:
        """The quantities' prior by forward draws, as every model with a Simulator has it."""
        return PriorByDraws(self.reader, self.quantities, self.potentials)

    def own(self, name: str) -> str:
        """Return a name for part of the run that no other request of it has."""
        return f"{name} {self.position + 1}/{self.count}" if self.count > 1 else name


@dataclass(frozen=True)
class Pace:
    """How rounds of draws are best spent, given what a draw costs."""

    power: float  # of the curve, that tilted draws follow
    error_goal: float  # the largest standard error down to the depth, for the default number of draws
    tilted_share: float = 1.0  # of the first round's draws, until the error shows that more are needed
    most_draws: float = np.inf  # for each chain, that the budget affords
    # Whether a draw costs the same however steep the prior is, and however the earlier rounds went. The rounds are
    # then pooled, and a tilt may make up for the prior in one leap.
    pooled: bool = False


@dataclass
class Draws:
    """One round, made under the prior times exp(`tilt`). The arrays have axes for the chain and the draw."""

    psi: Array  # with a last axis for the quantities
    x: Array | None  # all the parameters: flattened, or as points of the target's density if it has one
    tilt: LogDensity | None
    residuals: Array | None = None  # of ABC's summaries, with one row for each draw
    # So many times its goal must the error be, for a round that only lowers it to be worth its cost.
    refine_from: float = 1.0

    @property
    def rows(self) -> Array:
        """The quantities, with a row for each draw."""
        return self.psi.reshape(-1, self.psi.shape[2])

    @property
    def parameters(self) -> Array:
        """The same of `x`."""
        assert self.x is not None
        return self.x.reshape(-1, self.x.shape[2])


class Posterior(Protocol):
    """Something to draw from."""

    pace: Pace

    @property
    def stopped(self) -> str:
        """Why no more rounds are possible; empty if they are."""
        return ""

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> Draws | None:
        """Return the round with this number, under the tilt or one near it; None if it was cut short."""


class Target(Posterior, Protocol):
    """A likelihood as it is known: by a density, by ABC, or by a surrogate for the simulator."""

    entropy: int
    marginal: Marginal  # the prior of the quantities
    density: DensityOfQuantity | None = None  # if the model has one, and there is one quantity
    without_effects: WithoutEffects | None = None  # the same with the random effects integrated out
    run: Run | None = None  # of its simulations, which a calibration carries on

    def finish(self, result: Any, draws: Draws) -> Any:
        """Report on the run, and return the result of these draws with its provenance and any error of ours."""

    def trace(self) -> Trace:
        """Return the round that has no tilt as a trace."""


Targets = Callable[[Request], Target]  # those of one run, which share its costly work


@dataclass
class Integrals:
    """What a curve from a density knows of the other parameters, from which a calibration simulates and refits."""

    joint: Integral
    prior: Integral
    draw: Callable[[Array, int, Generator], list[Array]]  # so many points at each `t`, whose modes are known
    to_values: Callable[[Array], Values]  # of those points
    with_data: Callable[[], tuple[Smooth, Array]]  # the joint density with columns for the data, and the data
    affordable: float = np.inf  # data sets, by default


@dataclass
class Fit:
    """A curve or a surface, with what is known of the other parameters along it, in one of two forms."""

    result: Any
    make_trace: Callable[[], Trace]  # of the posterior, which is seldom wanted
    rounds: Sequence[Draws] = ()  # which a Simulator's calibration needs
    integrals: Integrals | None = None  # which a density's needs


class Integrator(Protocol):
    """A way to integrate the other parameters out."""

    def __call__(self, target: Target, request: Request) -> Fit:
        """Return the fit, or raise `UnsuitableError` with the reason why this way will not do."""
