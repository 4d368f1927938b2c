"""Each warning's remedy is followed, and helps."""

import numpy as np
import pymc as pm
import pytest

import pymc_intlik as il
from tests.emulator.problems import Problem, assert_normal, beside, emulate, raw_values, said_by
from tests.harness import Z, normal

pytestmark = pytest.mark.slow


def exact(rng, a, psi):
    return a


def shifted(psi, seen, simulator=normal, **options):
    with pm.Model() as model:
        pm.Simulator("y", simulator, psi(), observed=np.array([seen]), **options)
    return Problem(model, seen, 1.0)


def vague():
    return pm.Normal("psi", 0, 10)


def shared_noise(own):
    """Two summaries whose difference gives `a`, with so much noise of its `own`."""

    def simulate(rng, a, psi, size=None):
        y = psi + rng.normal()
        return np.ravel([y, y + a + own * rng.normal()])

    with pm.Model() as model:
        pm.Simulator("y", simulate, pm.Normal("a", 0, 3), vague(), observed=np.array([2.0, 2.7]))
    return Problem(model, 2.0, 1.0)


def hidden(**options):
    """Only the difference of two of many values, on a circle, tells of psi."""

    def simulate(rng, psi, size=None):
        y = rng.uniform(0, 40, 30)
        y[17] = (y[0] + rng.normal(psi.item())) % 40
        return y

    y = simulate(np.random.default_rng(0), np.ones(1))
    with pm.Model() as model:
        pm.Simulator("y", simulate, pm.Normal("psi", 0, 3), observed=y, **options)
    return Problem(model, gap(y), 1.0)


def gap(y):
    return (y[17] - y[0] + 20) % 40 - 20


def frozen(rng, psi, size=None):
    return np.random.default_rng(1).normal(psi, 1, size)


def unseeded(rng, psi, size=None):
    return np.random.default_rng().normal(psi, 1, size)


def quartic(epsilon, seen, simulated):
    return -(((seen - simulated) / epsilon) ** 4)


def flat(rng, a, psi):
    return 1 + 0.01 * np.tanh(a)


# A warning, the problem and budget that bring it, and the same after its remedy.
REMEDIES = {
    "standard error of up to": lambda: ((raw_values(1), 150), (raw_values(1), 2000)),
    "too few to support it": lambda: (
        (shifted(lambda: pm.Normal("psi", 0, 1e9), 1.0), n) for n in (200, 3000)
    ),
    "too few simulations near the data to check itself": lambda: ((raw_values(11), n) for n in (120, 3000)),
    "have not yet come as close": lambda: ((beside(exact, 0.7, epsilon=1e-6), n) for n in (150, 3000)),
    "too little noise to measure": lambda: ((shared_noise(own), 2000) for own in (0, 0.1)),
    "No summary that the emulator learned": lambda: (
        (hidden(**options), 2000) for options in ({}, {"sum_stat": gap})
    ),
    "default epsilon of 1": lambda: (
        (beside(exact, 0.7, **options), 2000) for options in ({}, {"epsilon": 0.1})
    ),
    "Raise epsilon to the size": lambda: ((beside(flat, 1.2, epsilon=e), 2000) for e in (0.02, 0.2)),
    "cannot draw from its distance": lambda: (
        (beside(exact, 0.7, epsilon=0.1, distance=d), 2000) for d in (quartic, "laplace")
    ),
    "widen the priors": lambda: (
        (shifted(lambda top=top: pm.Uniform("psi", -10, top), 60.0), 2000) for top in (10, 100)
    ),
    "seeds a generator itself": lambda: ((shifted(vague, 1.0, f), 2000) for f in (frozen, normal)),
    "has a generator of its own": lambda: ((shifted(vague, 1.0, f), 2000) for f in (unseeded, normal)),
}


@pytest.mark.parametrize("warning", REMEDIES)
def test_the_remedy_gives_the_exact_curve_with_no_warning(warning):
    before, after = REMEDIES[warning]()
    assert warning in emulate(*before)[1]
    curve, said = emulate(*after)
    assert said == ""
    assert_normal(curve, after[0])


def test_more_simulations_bring_the_posterior_among_them():
    with pm.Model() as model:
        pm.Simulator("y", normal, pm.Normal("psi", 0, 5, shape=5), observed=np.full(5, 12.0))
    before, after = (said_by(il.sample_emulator, 500, max_simulations=n, model=model)[1] for n in (110, 2000))
    assert "lies beyond all its simulations" in before
    assert after == ""


def test_smc_is_right_where_the_emulators_law_is_wrong(too_wide):
    problem = shifted(
        lambda: pm.Uniform("psi", -6, 8), 1.0, il.batched(lambda rng, psi, size: rng.normal(psi, 1, size))
    )
    assert 'sampler="smc", with tolerance="auto"' in emulate(problem, 8000)[1]
    curve, said = said_by(il.fit_likelihood, "psi", model=problem.model, sampler="smc", tolerance="auto")
    assert said == ""
    assert_normal(curve, problem)


def test_a_stopped_run_is_finished_by_the_same_call(tmp_path):
    calls = []

    def interrupted(rng, psi, size=None):
        calls.append(None)
        if len(calls) == 300:
            raise KeyboardInterrupt
        return normal(rng, psi, size)

    problem = shifted(vague, 1.0, interrupted)
    assert "the same call carries on" in emulate(problem, 2000, checkpoint=tmp_path / "run")[1]
    curve, said = emulate(problem, 2000, checkpoint=tmp_path / "run")
    assert said == ""
    assert_normal(curve, problem)


@pytest.mark.parametrize(
    ("problem", "remedy"),
    [({}, {"draws": 400}), ({"sum_stat": "mean"}, {}), ({}, {"summaries": "learn", "tolerance": 1})],
    ids=["more draws", "fewer summaries", "learned summaries"],
)
def test_draws_that_were_too_few_to_adjust(problem, remedy):
    options = {"draws": 50, "tolerance": 12, "adjust": True}
    assert "were not adjusted" in said_by(il.sample_rejection_abc, model=raw_values(30).model, **options)[1]
    model, _, sd = raw_values(30, **problem)
    trace, said = said_by(il.sample_rejection_abc, model=model, **options | remedy)
    psi = trace.posterior["psi"].values
    assert "were not adjusted" not in said
    assert abs(np.log(psi.std() / sd)) < Z / np.sqrt(2 * psi.size)


def test_a_smaller_tolerance_spares_an_integer_the_adjustment():
    model = shifted(lambda: pm.DiscreteUniform("psi", 0, 50), 25.0).model
    (_, before), (trace, after) = (
        said_by(il.sample_rejection_abc, 200, model=model, tolerance=t, adjust=True) for t in (5, 0.3)
    )
    assert "Use a smaller tolerance" in before
    assert after == ""
    assert abs(np.log(trace.posterior["psi"].values.std())) < Z / np.sqrt(2 * 400)
