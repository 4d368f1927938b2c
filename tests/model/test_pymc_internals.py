"""PyMC's private names still mean what `model/pymc_internals.py` takes them to."""

import ast
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms

import pymc_intlik
from pymc_intlik.model import pymc_internals as internals
from tests.harness import normal

CHANGED = f"PyMC {pm.__version__} has changed a private name. Mend `{{}}` in model/pymc_internals.py."
OPS = {
    "is_simulator": lambda: pm.Simulator.dist(normal, 0.0),
    "is_custom": lambda: pm.CustomDist.dist(0.0, random=lambda mean, rng, size: rng.normal(mean, 1, size)),
    "is_improper": pm.HalfFlat.dist,
    "truncation_by_rejection": lambda: pm.Truncated.dist(pm.Poisson.dist(3), lower=1),
}


@pytest.mark.parametrize("name", OPS)
def test_each_kind_of_node_is_recognised(name):
    recognised = [other for other, make in OPS.items() if getattr(internals, name)(make().owner.op)]
    assert recognised == [name], CHANGED.format(name)


def test_families_without_point_masses_are_recognised():
    smooth = [pm.Normal.dist(), pm.StudentT.dist(3), pm.NormalMixture.dist([0.5, 0.5], [0, 1], 1)]
    others = [
        pm.Censored.dist(pm.Normal.dist(), 0, 1),
        pm.DiracDelta.dist(0.0),
        pm.HurdleGamma.dist(0.5, 2, 1),
    ]
    found = [internals.keeps_continuity(rv.owner.op) for rv in smooth + others]
    assert found == [True] * 3 + [False] * 3, CHANGED.format("keeps_continuity")


def test_a_simulator_comes_apart():
    def summary(x):
        return np.asarray(x, dtype=float)[:1]

    plain = internals.simulator_parts(pm.Simulator.dist(normal, 0.0, epsilon=2).owner.op)
    own = internals.simulator_parts(
        pm.Simulator.dist(normal, 0.0, sum_stat=summary, distance="laplace").owner.op
    )
    found = plain.fn, plain.sum_stat, plain.distance, plain.epsilon.eval(), own.distance
    assert found == (normal, None, "gaussian", 2, "laplace"), CHANGED.format("simulator_parts")
    assert internals.python_function(own.sum_stat) is summary, CHANGED.format("python_function")


def test_transforms_are_recognised():
    with pm.Model() as model:
        pm.HalfNormal("log", initval=2.0)
        pm.Beta("logit", 1, 1)
        pm.Dirichlet("simplex", [1, 1])
        pm.VonMises("circular")
        pm.Uniform("interval", 2, 3)
        pm.ZeroSumNormal("other", shape=3)
        pm.HalfNormal("log ordered", shape=2, transform=transforms.ordered)
    for rv, transform in model.rvs_to_transforms.items():
        kinds = map(internals.transform_kind, internals.transform_steps(transform))
        assert " ".join(kinds) == rv.name, CHANGED.format("transform_kind")
        default = internals.is_default_transform(transform, rv)
        assert default == (rv.name != "log ordered"), CHANGED.format("is_default_transform")
    limits = internals.interval_limits(model.rvs_to_transforms[model["interval"]], model["interval"])
    assert [limit.eval() for limit in limits] == [2, 3], CHANGED.format("interval_limits")
    twin = internals.clone_without_initial_values(model)
    assert twin.named_vars.keys() == model.named_vars.keys(), CHANGED.format("clone_without_initial_values")


def test_no_other_file_imports_from_inside_pymc():
    importers = {
        path.name
        for path in Path(pymc_intlik.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("pymc.")
    }
    assert importers == {"pymc_internals.py"}
