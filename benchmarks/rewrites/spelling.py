"""The ways to write one problem, and the writer that follows them."""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_intlik as il

CHANCE = 0.35  # of each rewrite that applies, weights included
EFFECTS = ("centred", "around the mean", "z / sqrt(precision)", "z of sd 3", "rotated", "multivariate")


@dataclass(frozen=True)
class Spelling:
    """The defaults are the plain spelling, and every other value is a rewrite."""

    seed: int = 0
    unit: float = 1.0
    shift: float = 0.0  # in the plain spelling's units
    effects: str = "tau * z"
    design_matrix: bool = False
    weighted: bool = False
    pooled: bool = False  # like rows become one: a binomial count, a total or a mean
    potential: bool = False  # the likelihood is a Potential
    scalars: bool = False
    several_observed: bool = False
    quantity: str | None = None  # "free", "deterministic" or "function"
    own_prior: str | None = None  # "uniform" or "flat", for the quantity alone
    reordered: bool = False
    containers: bool = False  # predictors are pm.Data
    unbatched: bool = False

    @classmethod
    def draw(cls, rng, options):
        """Combine rewrites at random. `options` maps each one that applies to its values."""
        chosen = {
            name: values[rng.integers(len(values))]
            for name, values in options.items()
            if rng.random() < CHANCE
        }
        rivals = [name for name in ("weighted", "pooled") if name in chosen]
        if len(rivals) == 2:
            del chosen[rivals[rng.integers(2)]]
        return cls(seed=int(rng.integers(1, 2**31)), **chosen)

    @property
    def rewrites(self):
        """What differs from the plain spelling, apart from the seed."""
        return {f.name: getattr(self, f.name) for f in fields(self)[1:] if getattr(self, f.name) != f.default}


class Writer:
    """Writes the parts of a model in one spelling.

    The finished model's quantity is `var`, which equals ``origin + factor * psi`` for the plain one, psi.
    """

    def __init__(self, problem, spelling):
        self.problem, self.spelling = problem, spelling
        self.unit, self.shift = spelling.unit, spelling.unit * spelling.shift
        self.var, self.origin, self.factor = "psi", 0.0, 1.0
        self.rows = self._spelled_rows()
        with pm.Model() as self.model:
            problem.write(self)

    def to_plain(self, values):
        return (np.asarray(values) - self.origin) / self.factor

    def from_plain(self, psi):
        return self.origin + self.factor * np.asarray(psi)

    def _spelled_rows(self):
        rows = self.problem.rows.assign(n=1)
        if self.spelling.weighted:
            rows = rows.groupby(["group", "x", "y"], as_index=False).sum()
        if self.spelling.pooled:
            rows = rows.groupby(["group", "x"], as_index=False).sum()
        return rows.sample(frac=1, random_state=self.spelling.seed) if self.spelling.reordered else rows

    def in_order(self, *makers):
        """Call functions that each make variables, backward if the model is reordered."""
        step = -1 if self.spelling.reordered else 1
        return [make() for make in makers[::step]][::step]

    def predictor(self, name, values):
        return pm.Data(name, values) if self.spelling.containers else pt.as_tensor(values)

    def vector(self, name, n, law, *parameters):
        """Make `n` independent variables, as one vector or as scalars."""
        if not self.spelling.scalars:
            return law(name, *parameters, shape=n)
        return pt.stack(self.in_order(*[partial(law, f"{name}{i}", *parameters) for i in range(n)]))

    def element(self, draws, name, i):
        return draws[f"{name}{i}"] if self.spelling.scalars else draws[name][..., i]

    def by_group(self, values):
        """Give each row the value of its group."""
        group = self.rows.group.to_numpy()
        if self.spelling.design_matrix:
            return self.predictor("Z", np.eye(self.problem.groups)[group]) @ values
        return values[self.predictor("group", group)]

    def derive(self, in_graph, of_draws):
        """Make the quantity a Deterministic, or a function of the draws."""
        if self.spelling.quantity == "function":
            self.var = of_draws
            return in_graph
        return pm.Deterministic("psi", in_graph)

    def real_quantity(self, mean, sd):
        """Make a quantity that has a normal prior, or a function of its standard score."""
        if self.spelling.quantity is None:
            return self._real("psi", mean, sd)
        return self.derive(mean + sd * self._real("score", 0, 1), lambda draws: mean + sd * draws["score"])

    def positive_quantity(self, median, log_sd):
        """Make a quantity that has a log-normal prior, or a function of its log."""
        if self.spelling.quantity in (None, "free"):
            return self._positive("psi", median * np.exp(4 * log_sd), pm.LogNormal, np.log(median), log_sd)
        log = self._real("log_psi", np.log(median), log_sd)
        return self.derive(pt.exp(log), lambda draws: np.exp(draws["log_psi"]))

    def scale_quantity(self, size):
        """Make a quantity that has a half-normal prior, or a function of its square."""
        if self.spelling.quantity is None:
            return self._positive("psi", 8 * size, pm.HalfNormal, size)
        variance = self._positive("variance", (8 * size) ** 2, pm.Gamma, 0.5, 0.5 / size**2)
        return self.derive(pt.sqrt(variance), lambda draws: draws["variance"] ** 0.5)

    def _real(self, name, mean, sd):
        if self.spelling.own_prior == "uniform":
            return pm.Uniform(name, mean - 6 * sd, mean + 6 * sd)
        return pm.Flat(name) if self.spelling.own_prior == "flat" else pm.Normal(name, mean, sd)

    def _positive(self, name, largest, law, *parameters):
        if self.spelling.own_prior == "uniform":
            return pm.Uniform(name, 0, largest)
        return pm.HalfFlat(name) if self.spelling.own_prior == "flat" else law(name, *parameters)

    def with_effects(self, mean, tau):
        """Give each row the mean plus its group's effect, which is normal with standard deviation `tau`."""
        n, form = self.problem.groups, self.spelling.effects
        if form == "around the mean":
            return self.by_group(self.vector("effect", n, pm.Normal, mean, tau))
        if form == "centred":
            return mean + self.by_group(self.vector("effect", n, pm.Normal, 0, tau))
        if form == "multivariate":
            return mean + self.by_group(pm.MvNormal("effect", np.zeros(n), tau**2 * np.eye(n)))
        z = self.vector("z", n, pm.Normal, 0, 3 if form == "z of sd 3" else 1)
        if form == "z / sqrt(precision)":
            return mean + self.by_group(z / pt.sqrt(tau**-2))
        if form == "rotated":
            z = np.linalg.qr(np.random.default_rng(self.spelling.seed).normal(size=(n, n)))[0] @ z
        return mean + self.by_group(z / 3 if form == "z of sd 3" else z) * tau

    def observe(self, *parameters, convert=lambda y: y):
        """Attach the data, which `convert` takes to this spelling's units."""
        rows, parameters = self.rows, [pt.as_tensor(parameter) for parameter in parameters]
        if not self.spelling.several_observed:
            self._observe("y", rows, parameters, convert)
            return
        second = (rows.group if self.problem.groups > 1 else np.arange(len(rows))) % 2 == 1
        for name, part in {"y0": np.flatnonzero(~second), "y1": np.flatnonzero(second)}.items():
            self._observe(name, rows.iloc[part], [p[part] if p.ndim else p for p in parameters], convert)

    def _observe(self, name, rows, parameters, convert):
        law, y, n = self.problem.law, convert(rows.y.to_numpy()), rows.n.to_numpy()
        if self.problem.simulated:
            self._simulator(name, rows, parameters, convert)
            return
        kind, arguments = law.in_pymc(*parameters)
        if self.spelling.pooled:
            total = y + (n - 1) * convert(0)  # each row brings its own shift
            y, kind, arguments = law.pooled(n, total, *parameters)
        if self.spelling.potential:
            pm.Potential(name, (n if self.spelling.weighted else 1) * pm.logp(kind.dist(**arguments), y))
        elif self.spelling.weighted:
            _weighted(name, law, parameters, n, y)
        else:
            kind(name, **arguments, observed=y)

    def _simulator(self, name, rows, parameters, convert):
        summarise, draw = self.problem.summariser(rows, self), self.problem.law.draw
        # Each summary is measured in its standard errors, so that a tolerance means the same in any units.
        epsilon = summarise(convert(self.problem.replicates[:, rows.index])).std(axis=0)
        if not self.spelling.unbatched:
            summarise, draw = il.batched(summarise), il.batched(draw)
        y = convert(rows.y.to_numpy())
        pm.Simulator(name, draw, *parameters, sum_stat=summarise, epsilon=epsilon, observed=y)


def _weighted(name, law, parameters, weights, y):
    """Multiply each row's log density by its weight, and leave its random draws alone, as Bambi does."""

    def dist(*parameters_and_size):
        kind, arguments = law.in_pymc(*parameters_and_size[:-1])
        return kind.dist(**arguments, size=parameters_and_size[-1])

    def logp(value, *parameters):
        return weights * pm.logp(dist(*parameters, None), value)

    pm.CustomDist(name, *parameters, logp=logp, dist=dist, observed=y)
