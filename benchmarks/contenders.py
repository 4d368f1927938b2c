"""Each library on one problem, on one core. Each returns draws of the scalars, weights and the simulation count."""

import logging
import tempfile
import warnings
from dataclasses import replace

import numpy as np


def counted(problem):
    calls = [0]

    def simulator(*args):
        calls[0] += 1
        return problem.simulator(*args)

    return replace(problem, simulator=simulator), calls


def stacked(trace, problem):
    return np.stack([trace.posterior[name].values.ravel() for name in problem.scalars], axis=1)


def ours(problem, draws, seed):
    import pymc_intlik as il

    model, tolerance = problem.model(), problem.tolerance
    trace = il.sample_smc_abc(
        draws, chains=1, tolerance=tolerance, model=model, random_seed=seed, progressbar=False
    )
    return stacked(trace, problem), None, trace.sample_stats.attrs["n_simulations"]


def pymc_smc(problem, draws, seed):
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    problem, calls = counted(problem)
    with problem.model(problem.epsilon), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*object mode")
        trace = pm.sample_smc(
            draws, chains=1, cores=1, random_seed=seed, progressbar=False, compute_convergence_checks=False
        )
    return stacked(trace, problem), None, calls[0]


def _flat_priors(problem):
    """Return SciPy's name and arguments for each scalar, as both peers take one prior per scalar."""
    flat = {}
    for name, (kind, a, b, *length) in problem.priors.items():
        spec = {"uniform": ("uniform", a, b - a), "normal": ("norm", a, b), "beta": ("beta", a, b)}[kind]
        flat |= {f"{name}{i:03}": spec for i in range(length[0])} if length else {name: spec}
    return flat


def _regroup(problem, values):
    n = len(problem.scalars)
    return (*values[:n], np.array(values[n:])) if len(values) > n else values


def elfi_smc(problem, draws, seed):
    import elfi

    def simulator(*params, batch_size=1, random_state=None):
        # ELFI's RandomState has the slower normal sampler, so it only seeds the generator that all others use.
        rng = np.random.default_rng(random_state.randint(2**31))
        return np.array(
            [problem.simulator(rng, *_regroup(problem, row)) for row in zip(*params, strict=True)]
        )

    model = elfi.ElfiModel()
    priors = [elfi.Prior(*spec, model=model, name=name) for name, spec in _flat_priors(problem).items()]
    data = elfi.Simulator(simulator, *priors, observed=problem.data[None])
    summary = elfi.Summary(lambda batch: np.array([problem.summary(x) for x in batch]), data)
    sampler = elfi.SMC(elfi.Distance("euclidean", summary), batch_size=1000, seed=seed)
    result = sampler.sample(draws, thresholds=problem.schedule, bar=False)
    return np.stack([result.samples[name] for name in problem.scalars], axis=1), result.weights, result.n_sim


def pyabc_smc(problem, draws, seed):
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    np.random.seed(seed)  # noqa: NPY002 (pyABC draws from the global generator)
    rng, flat = np.random.default_rng(seed), _flat_priors(problem)

    class Floored(pyabc.MedianEpsilon):
        """The default schedule, kept from overshooting so that the target is the same."""

        def __call__(self, t):
            return max(super().__call__(t), problem.tolerance)

    def simulator(p):
        return {"s": problem.summary(problem.simulator(rng, *_regroup(problem, [p[name] for name in flat])))}

    abc = pyabc.ABCSMC(
        simulator,
        pyabc.Distribution(**{name: pyabc.RV(*spec) for name, spec in flat.items()}),
        pyabc.PNormDistance(p=2),
        population_size=draws,
        eps=Floored(),
        sampler=pyabc.SingleCoreSampler(),
    )
    with tempfile.TemporaryDirectory() as folder:
        abc.new(f"sqlite:///{folder}/run.db", {"s": problem.summary(problem.data)})
        history = abc.run(minimum_epsilon=problem.tolerance)
        frame, weights = history.get_distribution()
        return frame[problem.scalars].to_numpy(), weights, history.total_nr_simulations


CONTENDERS = {"pymc_intlik": ours, "pm.sample_smc": pymc_smc, "ELFI": elfi_smc, "pyABC": pyabc_smc}
