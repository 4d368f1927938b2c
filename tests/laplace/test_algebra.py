"""The pattern, the colours and the factors, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_intlik.laplace.elimination import Elimination
from pymc_intlik.laplace.sparsity import Compression, find_owners, find_pattern


def precision(kind, size, rng):
    places = np.arange(size)
    links = {
        "blocks": places[:, None] // 3 == places // 3,
        "chain": np.abs(places[:, None] - places) == 1,
        "nested": (places[:, None] >= 4) & (places[:, None] % 4 == places),
        "crossed": (places[:, None] < 5) != (places < 5),
        "random": rng.random((size, size)) < 3 / size,
        "dense": np.ones((size, size), bool),
    }[kind]
    matrix = links * rng.uniform(0.5, 1, (size, size))
    matrix, order = matrix + matrix.T, rng.permutation(size)
    return (matrix + np.diag(1 + matrix.sum(axis=1)))[order][:, order]


def compressed(matrix, probes=None):
    def changes(mask):
        if probes is not None:
            probes.append(mask)
        return matrix @ mask != 0

    return Compression.of(find_pattern(changes, len(matrix)))


@pytest.mark.parametrize("kind", ["blocks", "chain", "nested", "crossed", "random", "dense"])
@given(st.integers(6, 90), st.integers(0, 99))
def test_a_matrix_is_recovered_from_its_colours_and_factored(kind, size, seed):
    rng = np.random.default_rng(seed)
    own = compressed(matrix := precision(kind, size, rng))
    products = (own.colours == np.arange(own.count)[:, None]) @ matrix
    entries = products[own.colours[own.columns], own.rows] * np.array([[1.0], [2.0]])
    factors, vectors = Elimination(own.rows, own.columns, size).factor(entries), rng.normal(size=(2, size))
    np.testing.assert_allclose(factors.solve(vectors) @ matrix * [[1], [2]], vectors, atol=1e-10)
    assert factors.log_volume[0] == pytest.approx(-np.linalg.slogdet(matrix / (2 * np.pi))[1] / 2)
    root = factors.take(np.array([0])).colour(np.eye(size))
    np.testing.assert_allclose(root.T @ root @ matrix, np.eye(size), atol=1e-10)


@pytest.mark.parametrize(("kind", "colours"), [("blocks", 3), ("chain", 5), ("nested", 2), ("crossed", 6)])
def test_the_gradients_needed_do_not_grow_with_the_groups(kind, colours):
    probes = []
    assert compressed(precision(kind, 1500, np.random.default_rng(0)), probes).count <= colours
    assert len(probes) < 300


def test_a_matrix_that_is_not_positive_definite_spoils_only_itself():
    rows, columns = np.triu_indices(3)
    entries = np.array([np.eye(3)[rows, columns], (2 - np.eye(3))[rows, columns]])
    with np.errstate(all="ignore"):
        assert np.isfinite(Elimination(rows, columns, 3).factor(entries).log_volume).tolist() == [True, False]


def test_terms_find_their_owners_unless_one_is_shared():
    uses, labels = np.array([[1, 0, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1], [0, 1, 0, 0]]), np.array([2, 0, 5, -1])
    assert find_owners(lambda mask: uses @ mask > 0, labels).tolist() == [2, 5, -1, 0]
    assert find_owners(lambda mask: uses @ mask > 0, np.arange(4)) is None
