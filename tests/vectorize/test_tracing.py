"""Batched graphs against PyTensor's own evaluation, one draw at a time."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_intlik.model import graphs
from pymc_intlik.vectorize import tracing

X = np.arange(12.0).reshape(4, 3) / 7


def recursion(a, v, m, k):
    def step(x, before, last, rate):
        return rate * last - 0.2 * before + x, last**2

    outputs_info = [{"initial": v[:2], "taps": [-2, -1]}, None]
    paths = pytensor.scan(step, [v], outputs_info, [a], return_updates=False)
    return paths[0] + paths[1]


def covariance(m):
    return m @ m.T + pt.eye(3)


BATCHED = {
    "small constants": lambda a, v, m, k: (
        pt.log(3) * a + pt.sqrt(k + 2) + pt.gammaln(k + 1) + 10 * (a > 0) * 2
    ),
    "special": lambda a, v, m, k: pt.softplus(v) + pt.log1mexp(-pt.abs(v)) + pt.clip(v, 0, 1) + pt.erf(a),
    "reductions": lambda a, v, m, k: m.sum(0) + m.max(1) + m.var() + v.prod() + (m > 0).any(0) + m.argmax(1),
    "dot": lambda a, v, m, k: X @ v + (v @ m @ v) + pt.dot(X, m).sum(1),
    "indexing": lambda a, v, m, k: m[1:, [0, 2, 2]] + v[::-1] + m[0, 1] + pt.diag(m),
    "drawn index": lambda a, v, m, k: m[k] + m[:, k] + v[k] + pt.as_tensor(X)[pt.stack([k, 3 - k])].sum(0),
    "scatter": lambda a, v, m, k: pt.inc_subtensor(m[[0, 0, 2]], v)[1:, 0].set(a),
    "joining": lambda a, v, m, k: pt.concatenate([v, pt.stack([a, 2.0]), m.ravel(), pt.full(2, a)]),
    "order": lambda a, v, m, k: (
        pt.sort(m, axis=0) + pt.cumsum(m, axis=1) + pt.special.softmax(v) + pt.argsort(v)
    ),
    "cholesky": lambda a, v, m, k: pt.linalg.solve_triangular(
        pt.linalg.cholesky(covariance(m)), v, lower=True
    ),
    "solve": lambda a, v, m, k: pt.linalg.solve(covariance(m), m) + pt.linalg.inv(m) * pt.linalg.det(m),
    "scan": recursion,
}
LOOPED = {
    "no rule": lambda a, v, m, k: pt.linalg.eigh(covariance(m))[0] + a,
    "mask": lambda a, v, m, k: v[v > 0].sum() + v[v > 0].shape[0],
    "drawn slice": lambda a, v, m, k: v[:k].sum() + pt.arange(k + 1).mean(),
}


@pytest.mark.parametrize("name", [*BATCHED, *LOOPED])
def test_matches_pytensor(name, monkeypatch):
    if name in BATCHED:
        monkeypatch.setattr(tracing, "draw_by_draw", lambda *_: pytest.fail("looped over draws"))
    inputs = [pt.dscalar(), pt.dvector(), pt.dmatrix(), pt.lscalar()]
    graph = (BATCHED | LOOPED)[name](*inputs)
    rng = np.random.default_rng(0)
    values = [*(rng.normal(size=(7, *shape)) for shape in [(), (3,), (3, 3)]), rng.integers(3, size=7)]
    one = pytensor.function(inputs, graph, mode=pytensor.Mode("py", None), on_unused_input="ignore")
    expected = [one(*row) for row in zip(*values, strict=True)]
    np.testing.assert_allclose(graphs.program(inputs, [graph])(7, *values)[0], expected, rtol=1e-5)


def test_one_singular_matrix_spoils_only_its_own_draw():
    m = pt.dmatrix()
    matrices = np.array([np.eye(2), -np.eye(2), 4 * np.eye(2)])
    (factors,) = graphs.program([m], [pt.linalg.cholesky(m)])(3, matrices)
    np.testing.assert_array_equal(factors[:, 0, 0], [1, np.nan, 2])
