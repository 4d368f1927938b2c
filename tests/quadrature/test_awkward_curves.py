"""A curve from the density is the same, within its stated error, whatever the seed, the units and the nodes."""

import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_intlik as il
from pymc_intlik.integrators.by_quadrature import curve_by_importance
from pymc_intlik.marginal.by_density import DensityOfQuantity
from pymc_intlik.model.reader import ModelReader
from pymc_intlik.problem import density
from pymc_intlik.problem.density import Smooth
from pymc_intlik.quadrature import importance
from pymc_intlik.quadrature.nodes import Nodes, interpolate
from pymc_intlik.quadrature.tabulate import _is_flat
from pymc_intlik.results.curve import table_of
from tests.harness import Z
from tests.quadrature import awkward
from tests.quadrature.test_importance import fit, log_variance_component, separated

_ACCURACY = 5e-4  # log units, that the nodes aim for
levels_off = pytest.mark.filterwarnings("ignore:.*(levels off|is open)")


def z_of(curve, exact, points):
    """The largest error in standard errors, measured from the highest value, as there may be no peak."""
    table = table_of(curve)
    error = curve.log_likelihood(points) - exact(points) + exact(table.grid[table.peak])
    assert curve.standard_error(points).max() < 0.1
    return np.max(np.abs(error) / np.hypot(curve.standard_error(points), _ACCURACY))


def checked(make, seeds):
    """Yield each seed's curve, once it has been compared with the exact one."""
    model, var, exact, points = make()
    for seed in range(seeds):
        curve = fit(var, model, random_seed=seed)
        assert z_of(curve, exact, points) < Z
        yield curve


@pytest.mark.slow
@levels_off
def test_a_ratio_with_a_level_below_the_cut():
    for curve in checked(awkward.ed50, 4):
        assert [curve.mle, *curve.interval()] == pytest.approx([3.35, 2.33, 11.14], rel=0.005)
        assert curve.p_value(0) == pytest.approx(1.0e-5, rel=0.1)


@pytest.mark.parametrize(("unit", "seeds"), [(1, 1), pytest.param(1e-16, 4, marks=pytest.mark.slow)])
@levels_off
def test_a_ratio_whose_set_is_two_rays(unit, seeds):
    for curve in checked(partial(awkward.fieller, unit), seeds):
        ends = np.ravel(curve.regions()) / unit
        assert ends == pytest.approx([np.nan, -5.40, 1.04, np.nan], rel=0.01, nan_ok=True)


def test_interpolation_magnifies_no_noise_however_the_nodes_lie():
    t = np.cumsum(10 ** np.random.default_rng(0).uniform(-6, 3, 200))
    weights, _ = interpolate(t, np.eye(len(t)), np.linspace(0, 1, 9))
    assert np.abs(weights).sum(axis=2).max() < 20
    middles = (t[1:] + t[:-1]) / 2
    assert weights[:, 4] @ t == pytest.approx(middles)


def test_one_large_error_does_not_make_a_curve_flat():
    noise = np.diag([0.01, 0.01, 0.01, 100])
    nodes = Nodes(np.arange(4.0), np.array([-1, 0, -1, -5.0]), noise, 10, np.empty((0, 2)))
    assert not _is_flat(nodes)
    assert _is_flat(replace(nodes, values=np.array([-0.01, 0, 0.01, -5])))


_UNITS = {
    "tiny rate": partial(awkward.decay, 1e-16),
    "tiny flat rate": partial(awkward.decay, 1e-16, flat=True),
    "tiny nuisance": partial(awkward.decay, 1e-16, var="start"),
    "tiny flat nuisance": partial(awkward.counted_decay, 1e-16, "start"),
    "huge rate": partial(awkward.decay, 1e22),
    "huge flat rate": partial(awkward.decay, 1e22, flat=True),
    "huge nuisance": partial(awkward.decay, 1e22, var="start"),
    "huge flat nuisance": partial(awkward.counted_decay, 1e22, "start"),
    "tiny rate of either sign": partial(awkward.counted_decay, 1e-16, "rate", pm.Flat),
    "tiny data": partial(awkward.regression, 1, 1e-18),
    "huge slope": partial(awkward.regression, 1e-10, 1e18),
}


@pytest.mark.parametrize("name", list(_UNITS)[:2])
def test_a_tiny_rate(name):
    (curve,) = checked(_UNITS[name], 1)
    assert 1e16 * np.array(curve.interval()) == pytest.approx([3.669, 4.306], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", _UNITS)
def test_units_do_not_matter(name):
    assert all(np.isfinite(curve.interval()).all() for curve in checked(_UNITS[name], 3))


def test_a_step_at_a_continuous_place_gives_a_staircase():
    (curve,) = checked(awkward.change_point, 1)
    assert [curve.mle, *curve.interval()] == pytest.approx([17, 16.5, 18.5])
    _, _, exact, points = awkward.change_point()
    assert z_of(curve * curve, lambda c: 2 * exact(c), points) < Z


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        partial(awkward.change_point, lambda: pm.Flat("c")),
        partial(awkward.change_point, lambda: pm.Normal("c", 15, 1)),
        partial(awkward.broken_stick, jump=1),
    ],
)
def test_steps_under_any_prior_and_with_slopes_between(make):
    assert np.ptp([curve.interval() for curve in checked(make, 3)], axis=0).max() < 1e-3


@pytest.mark.slow
def test_corners_leave_an_interval_accurate():
    model, var, exact, _ = awkward.broken_stick(jump=0)
    ends = il.IntegratedLikelihood.from_function(exact, (5, 7.5)).interval()
    for seed in range(3):
        assert fit(var, model, random_seed=seed).interval() == pytest.approx(ends, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_step_in_a_nuisance_parameter_gives_way(seed):
    with pytest.raises(ValueError, match=r"has a step|no smooth peak"):
        fit("after", awkward.change_point(shift=3)[0], random_seed=seed)


@pytest.mark.slow
def test_a_shoulder_of_a_nuisance_parameter_is_in_the_integral():
    for curve in checked(awkward.ryegrass, 6):
        upper = curve.summary().loc["upper"]
        assert abs(upper.estimate - 3.4908) < Z * upper.mc_error < 0.01


@pytest.mark.slow
def test_harness_catches_a_shoulder_that_is_left_out(monkeypatch):
    monkeypatch.setattr(importance, "_HEAVY", np.inf)
    with pytest.raises((AssertionError, ValueError), match=r"z_of|too uneven"):
        list(checked(awkward.ryegrass, 6))


@pytest.mark.slow
@levels_off
@pytest.mark.parametrize(
    "make",
    [
        awkward.shape_of_counts,
        partial(awkward.shape_of_counts, lambda: pm.HalfNormal("psi", 1)),
        awkward.separation,
        partial(awkward.separation, lambda: pm.Flat("psi")),
    ],
)
def test_a_curve_is_followed_out_to_its_level(make):
    for curve in checked(make, 3):
        end = curve.trusted_range[1]
        assert curve.log_likelihood([end / 2, end]).min() > -2e-3
        assert np.isnan([curve.mle, curve.interval()[1]]).all()


def test_an_overflow_does_not_close_an_interval():
    with pm.Model() as model:
        odds = pt.exp(pm.Normal("psi", 0, 1000))
        pm.CustomDist("y", odds, logp=lambda y, odds: y * pt.log(odds / (2 + odds)), observed=10.0)
    with pytest.warns(il.IntLikWarning, match="levels off|is open"):
        assert np.isnan(fit("psi", model).interval()[1])


@levels_off
def test_a_level_gives_p_values():
    (curve,) = checked(awkward.shape_of_counts, 1)
    assert curve.p_value(2) == pytest.approx(1.7e-4, rel=0.1)
    assert curve.p_value(1e30) == pytest.approx(1, abs=0.05)
    assert "rises to a level" in repr(curve)


def test_a_discovery_gets_its_p_value_from_the_plain_call():
    (curve,) = checked(awkward.on_and_off, 1)
    assert curve.p_value(0, "greater") == pytest.approx(5.8e-10, rel=0.05)


def test_depth_takes_a_curve_further_still():
    model, var, exact, _ = awkward.on_and_off(on=185)
    with pytest.warns(il.IntLikWarning, match="only a bound"):
        fit(var, model).p_value(0)
    curve = fit(var, model, depth=50)
    assert curve.p_value(0) == pytest.approx(stats.chi2.sf(2 * (exact(curve.mle) - exact(0)), 1), rel=0.05)


def test_a_failure_far_down_does_not_cost_the_route():
    with pm.Model() as model:
        psi, other = pm.Normal("psi"), pm.Flat("other")
        pm.Normal("y", psi, observed=0.0)
        pm.CustomDist("z", psi, other, logp=lambda z, a, b: -(b**2) * (abs(a) < 5.5), observed=0.0)
    curve = fit("psi", model)
    assert curve.interval() == pytest.approx([-1.96, 1.96], abs=1e-3)
    assert 4.5 < curve.trusted_range[1] < 5.5


class Costly:
    """A model whose density moves a pretended clock on at every point, and may be interrupted."""

    def __init__(self, monkeypatch, seconds_each, interrupt_at=np.inf):
        self.now, self.seconds_each, self.interrupt_at = 0.0, seconds_each, interrupt_at
        monkeypatch.setattr(density, "time", self)
        model, var, self.exact, _ = awkward.on_and_off()
        reader = ModelReader(model)
        self.model = DensityOfQuantity.read(reader, *reader.quantities(var), None, np.random.default_rng(0))
        joint = self.model.density.joint
        self.model.density.joint = Smooth(partial(self.call, joint.value), partial(self.call, joint.gradient))

    def monotonic(self):
        return self.now

    def call(self, function, u):
        self.now += self.seconds_each * len(u)
        if self.now > self.interrupt_at:
            self.interrupt_at = np.inf
            raise KeyboardInterrupt
        return function(u)

    def curve(self, seconds, effort=1):
        return curve_by_importance(self.model, 4, None, effort, np.random.default_rng(1), self.now + seconds)[
            0
        ]


def test_a_costly_density_with_no_curve_stops_on_time_and_more_time_helps(monkeypatch):
    costly = Costly(monkeypatch, 0.01)
    with pytest.raises(RuntimeError, match="Raise max_seconds"):
        costly.curve(2)
    assert 2 < costly.now < 2.2
    costly.seconds_each = 1e-4
    assert costly.curve(200).attrs["stop_reason"] == "complete"


@pytest.mark.parametrize("reason", ["max_seconds", "interrupted"])
def test_a_stop_keeps_the_best_curve_with_an_honest_error(monkeypatch, reason):
    costly = Costly(monkeypatch, 1e-4, interrupt_at=10 if reason == "interrupted" else np.inf)
    with pytest.warns(il.IntLikWarning, match="stopped early"):
        rough = costly.curve(10 if reason == "max_seconds" else np.inf, effort=20)
    assert rough.attrs["stop_reason"] == reason
    assert costly.now < 10.2 or reason == "interrupted"
    points = np.linspace(*rough.interval(0.999), 20)
    assert z_of(rough, costly.exact, points) < Z
    full = costly.curve(np.inf, effort=20)
    assert full.standard_error(points).max() < rough.standard_error(points).max()


def test_a_cheap_model_has_a_curve_however_short_the_time(monkeypatch):
    costly = Costly(monkeypatch, 1e-6)
    with pytest.warns(il.IntLikWarning, match="Raise max_seconds"):
        curve = costly.curve(1e-3)
    assert z_of(curve, costly.exact, np.linspace(*curve.interval(0.999), 20)) < Z


def test_a_deadline_that_is_not_met_changes_nothing(monkeypatch):
    costly = Costly(monkeypatch, 1e-4)
    assert costly.curve(1e6).interval() == pytest.approx(costly.curve(np.inf).interval(), rel=1e-9)


@pytest.mark.slow
def test_a_huge_effort_takes_little_memory(monkeypatch):
    costly = Costly(monkeypatch, 1e-6)
    tracemalloc.start()
    try:
        with pytest.warns(il.IntLikWarning, match="stopped early"):
            costly.curve(4, effort=1e6)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


def test_less_depth_ends_the_warning_of_a_level():
    with pm.Model() as model:
        pm.Normal("y", pt.tanh(pm.Normal("psi")), 0.4, observed=0.0)
    with pytest.warns(il.IntLikWarning, match=r"only 3\.1 of the 4 .* no more depth"):
        fit("psi", model)
    assert fit("psi", model, depth=3.1).attrs["depth"] == 3.1


def test_wider_bounds_hold_the_curve():
    model, var, *_ = awkward.on_and_off()
    with pytest.raises(ValueError, match="Widen them"):
        fit(var, model, bounds=(1000, 2000))
    assert fit(var, model, bounds=(10, 2000)).mle == pytest.approx(79.56, abs=0.05)


@pytest.mark.parametrize("build", [separated, log_variance_component])
def test_a_proper_prior_mends_an_integral_that_diverges(build, monkeypatch):
    monkeypatch.setattr(pm, "Flat", pm.Normal)
    with pm.Model():
        build()
        assert np.isfinite(fit("psi").interval()).all()


def test_a_smooth_level_diverges_however_far_down():
    with pm.Model():
        spread = pm.math.sqrt(1 + pm.math.exp(pm.Flat("culprit")))
        pm.Normal("y", pm.Normal("psi", 0, 10), spread, observed=[-9.0, 1.0, 12.0, 0.5])
        with pytest.raises(ValueError, match="integral over 'culprit' diverges"):
            fit("psi")


def test_either_remedy_gives_a_ratio_of_rates_its_curve():
    with pm.Model() as proper:
        rates = pm.Exponential("rates", 0.1, shape=2)
        pm.Deterministic("ratio", rates[0] / rates[1])
        pm.Poisson("y", rates, observed=[7, 12])
    with pm.Model() as free:
        pm.Poisson("y", pm.HalfFlat("rate") * pt.stack([pm.HalfFlat("ratio"), 1]), observed=[7, 12])
    assert [fit("ratio", model).mle for model in (proper, free)] == pytest.approx([7 / 12, 7 / 13], abs=0.005)


def test_a_narrower_prior_leaves_no_mode_unseen():
    times = np.arange(200.0)
    y = np.sin(1.234 * times) + np.random.default_rng(0).normal(size=200)
    with pm.Model():
        pm.Normal("y", pt.sin(pm.Uniform("frequency", 1.2, 1.3) * times), observed=y)
        assert fit("frequency").mle == pytest.approx(1.234, abs=0.003)
