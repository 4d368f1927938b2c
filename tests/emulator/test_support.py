"""No interval is narrower than its simulations can support, and none depends on units."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_intlik as il
from pymc_intlik.emulator.regression import rough_fit
from pymc_intlik.summaries import reduction
from pymc_intlik.summaries.training import fit_region, regress
from tests.emulator.problems import Problem, assert_normal, beside, emulate, raw_values, said_by
from tests.harness import Z

slow = pytest.mark.slow


@pytest.fixture
def leak(monkeypatch):
    """Predictions that keep a share of their own parameter, and so seem to be better than they are."""

    def put_back(share):
        right = reduction.predicted

        def wrong(summaries, observed, responses, recipe):
            fit = right(summaries, observed, responses, recipe)
            fit.simulated += share * (responses - fit.simulated)
            return fit

        monkeypatch.setattr(reduction, "predicted", wrong)

    return put_back


def noise_of_the_reduction(n, width):
    """Return the noise that it shows for a parameter, where a sufficient summary has 1."""
    rng = np.random.default_rng(0)
    direction, psi = rng.choice([-1, 1], width) / np.sqrt(width), rng.normal(0, 2, (n, 1))
    used = reduction.reduced(
        psi * direction + rng.normal(size=(n, width)), rng.normal(size=width), psi, reduction.Recipe()
    )
    line = stats.linregress(psi[:, 0], used.summaries[:, 0])
    return line.stderr * np.sqrt(n) * psi.std() / line.slope


@pytest.mark.parametrize(("n", "width"), [(150, 150), (200, 365), (400, 1100), (1500, 40)])
def test_no_learned_summary_is_sharper_than_the_sufficient_one(n, width):
    assert noise_of_the_reduction(n, width) > 1 - Z / np.sqrt(n)


def test_a_leak_fails_that_test(leak):
    leak(0.6)
    assert noise_of_the_reduction(200, 365) < 1 - Z / np.sqrt(200)


@pytest.mark.parametrize("width", [365, 1100])
def test_nor_does_abc_pick_its_training_rows_by_their_parameters(width):
    rng = np.random.default_rng(0)
    psi = rng.normal(0, 10, (200, 1))
    residuals = psi / np.sqrt(width) + rng.normal(size=(200, width))
    region, inside = fit_region(regress([], psi, residuals, np.zeros(width), reduction.Recipe()))
    fresh = rng.normal(0, 10, (2000, 1))
    passed = region.distance(fresh / np.sqrt(width) + rng.normal(size=(2000, width))) <= region.radius
    error = np.sqrt(1 / inside.sum() + 1 / passed.sum()) / np.sqrt(2)
    assert np.log(psi[inside].std() / fresh[passed].std()) > -Z * error


def slope(n):
    x = np.linspace(-1, 1, n)

    def line(rng, a, psi, sd, size=None):
        return rng.normal(a + psi * x, sd)

    y = line(np.random.default_rng(1), 1, 2, 1)
    with pm.Model() as model:
        pm.Simulator("y", line, pm.Normal("a", 0, 5), pm.Normal("psi", 0, 5), pm.LogNormal("sd"), observed=y)
    fit = stats.linregress(x, y)
    return Problem(model, fit.slope, fit.stderr)


def counts(n):
    y = np.random.default_rng(1).poisson(3, n)
    with pm.Model() as model:
        psi = pm.Uniform("psi", 0, 20)
        pm.Simulator("y", lambda rng, psi, size=None: rng.poisson(psi, n), psi, observed=y)
    return Problem(model, y.mean(), np.sqrt(y.mean() / n))


@pytest.mark.parametrize(
    ("make", "n", "budget", "options"),
    [
        (raw_values, 365, 1000, {}),
        pytest.param(raw_values, 365, 1000, {"trace": True}, marks=slow),
        pytest.param(raw_values, 1000, 2000, {}, marks=slow),
        pytest.param(raw_values, 1500, 1000, {}, marks=slow),
        pytest.param(raw_values, 10, 2000, {"summaries": "learn"}, marks=slow),
        pytest.param(slope, 365, 2000, {}, marks=slow),
        pytest.param(counts, 365, 1000, {}, marks=slow),
    ],
)
def test_many_raw_values_give_the_exact_curve(make, n, budget, options):
    curve, _ = emulate(problem := make(n), budget, **options)
    assert_normal(curve, problem)
    assert curve.attrs["emulator_check"] == "passed"


@pytest.mark.parametrize("trace", [False, True])
@pytest.mark.parametrize("share", [0.4, pytest.param(0.999, marks=slow)])
def test_a_leak_fails_the_check(leak, share, trace):
    leak(share)
    curve, said = emulate(problem := raw_values(100), trace=trace)
    assert "predict even shuffled parameters" in said
    assert curve.attrs["emulator_check"] == "failed"
    assert np.ptp(curve.interval()) < 2 * 1.96 * problem.sd


@pytest.mark.parametrize("trace", [False, True])
def test_an_interval_that_holds_hardly_a_simulation_fails_the_check(scale_the_noise, trace):
    scale_the_noise(0.002)
    curve, said = emulate(raw_values(1), 500, trace)
    assert "too few to support it" in said
    assert curve.attrs["emulator_check"] == "failed"


@slow
@pytest.mark.parametrize(
    ("n", "unit", "shift"),
    [*[(n, *change) for n in (1, 100) for change in [(1e-12, 0), (1e12, 0), (1, 1e6)]], (1, 1, 1.7e12)],
)
def test_units_and_shifts_change_nothing(n, unit, shift):
    curve, _ = emulate(problem := raw_values(n, unit, shift), 1500)
    assert_normal(curve, problem)
    assert curve.attrs["emulator_check"] == "passed"


def test_terms_that_only_matter_together_are_found():
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(2, 400))
    location = rough_fit(np.array([a, 0.02 * y - a]), y + 0.1 * rng.normal(size=400)).parts[0]
    assert {(0,), (1,)} <= set(location.terms)


NOISE_FREE = {
    "a parameter": (lambda rng, a, psi: a, 0.7, {"epsilon": 0.05}),
    "a curve": (lambda rng, a, psi: np.exp(a), 2.0, {"epsilon": 0.05}),
    "within epsilon": (lambda rng, a, psi: 1 + 0.01 * np.tanh(a), 1.2, {"epsilon": 0.2}),
    "single precision": (lambda rng, a, psi: 0.1, float(np.float32(0.1)), {}),
    "rounding about 0": (lambda rng, a, psi: 1e-17, -3e-17, {}),
}
MISFITS = {
    "beyond epsilon": (lambda rng, a, psi: 1 + 0.01 * np.tanh(a), 1.2, {"epsilon": 0.01}),
    "another constant": (lambda rng, a, psi: 0.1, 0.5, {}),
    "noisy, within epsilon": (lambda rng, a, psi: 1 + 0.01 * rng.normal(), 1.2, {"epsilon": 0.2}),
}


@pytest.mark.parametrize("kind", NOISE_FREE)
def test_a_noise_free_summary_leaves_the_curve_right(kind):
    first, seen, options = NOISE_FREE[kind]
    curve, said = emulate(problem := beside(first, seen, **options), 1500)
    assert said == ""
    assert_normal(curve, problem)


@slow
def test_also_where_it_pins_a_sum():
    problem = beside(lambda rng, a, psi: a + psi, 2.0, sd=(1 + 1 / 9) ** -0.5, epsilon=0.05)
    assert_normal(emulate(problem)[0], problem)


@pytest.mark.parametrize("kind", [*NOISE_FREE, *MISFITS])
def test_abc_tells_it_from_misfit(kind):
    first, seen, options = (NOISE_FREE | MISFITS)[kind]
    model, tolerance = beside(first, seen, **options).model, 4 / options.get("epsilon", 1)
    _, said = said_by(il.sample_rejection_abc, 100, tolerance=tolerance, model=model)
    assert ("Model misfit" in said) == (kind in MISFITS)


@slow
@pytest.mark.parametrize("kind", MISFITS)
def test_and_so_does_the_emulator(kind):
    first, seen, options = MISFITS[kind]
    assert (
        "Model misfit"
        in said_by(il.sample_emulator, 200, max_simulations=600, model=beside(first, seen, **options).model)[
            1
        ]
    )
