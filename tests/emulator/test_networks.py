"""The networks' law is a proper one, with the right derivatives, for densities and point masses alike."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_intlik.emulator.network import Network
from pymc_intlik.emulator.normal_mixture import NormalMixture
from pymc_intlik.emulator.response import Outcomes, candidate_responses
from tests.harness import Z


def responses_of(summaries):
    return [candidate_responses(column, column[0])[0] for column in summaries.T]


def repeated(outputs, n):
    return np.repeat(outputs[:, None], n, axis=1)


def test_the_gradients_are_those_of_the_log_likelihood():
    rng = np.random.default_rng(0)
    summaries = np.column_stack([rng.normal(size=60).clip(0), rng.poisson(2, 60), rng.normal(size=60)])
    seen, mixture, inputs = (
        Outcomes.of(responses_of(summaries), summaries),
        NormalMixture(3, 2),
        rng.normal(size=(2, 60)),
    )
    network = Network.random(2, mixture.first_outputs(seen, rng), rng)
    network.layers = [layer + rng.normal(0, 0.01, layer.shape) for layer in network.layers]
    for i, gradient in enumerate(network.gradients(inputs, lambda outputs: mixture.slopes(outputs, seen))):
        step, up, down = rng.normal(0, 1e-6, gradient.shape), network.copy(), network.copy()
        up.layers[i] += step
        down.layers[i] -= step
        rise = np.subtract(*(mixture.log_likelihood(one(inputs), seen).sum() for one in (up, down)))
        assert rise == pytest.approx(2 * np.sum(gradient * step), rel=1e-4)


@pytest.fixture
def counts():
    """Every pair of counts up to 2, their scales, and a mixture with its outputs."""
    rng, mixture = np.random.default_rng(1), NormalMixture(2, 3)
    pairs = np.array(list(itertools.product([0.0, 1, 2], repeat=2)))
    return pairs, responses_of(np.tile(pairs, (5, 1))), mixture, rng.normal(0, 0.5, 4 * mixture.parameters)


def test_the_chances_of_counts_add_up_to_one_and_are_those_that_are_simulated(counts):
    (pairs, responses, mixture, outputs), n = counts, 20_000
    chances = np.exp(mixture.log_likelihood(repeated(outputs, 9), Outcomes.of(responses, pairs)))
    assert chances.sum() == pytest.approx(1, abs=1e-5)

    def largest_z(outputs):
        first, second = mixture.simulate(repeated(outputs, n), responses, np.random.default_rng(2))
        seen = np.bincount((3 * first + second).astype(int), minlength=9)
        return np.abs((seen - n * chances) / np.sqrt(n * chances * (1 - chances))).max()

    unlinked = outputs * np.tile(np.arange(mixture.parameters) < mixture.parameters - 1, 4)
    assert largest_z(outputs) < Z < largest_z(unlinked)


def test_the_scores_of_its_own_draws_are_normal(counts):
    (_, responses, mixture, outputs), n, rng = counts, 5000, np.random.default_rng(3)
    seen = Outcomes.of(
        responses, np.column_stack(list(mixture.simulate(repeated(outputs, n), responses, rng)))
    )
    right, wrong = (
        mixture.normal_scores(repeated(one, n), seen, rng.random((2, n))) for one in (outputs, -outputs)
    )
    assert stats.kstest(right.ravel(), "norm").pvalue > 1e-5 > stats.kstest(wrong.ravel(), "norm").pvalue


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-1e9, 0.9), st.floats(0.1, 0.9))
def test_the_value_that_marks_a_detection_limit_changes_nothing(marker, share):
    values = np.random.default_rng(4).normal(1 - stats.norm.ppf(share), 1, 500)

    def on_the_scale(mark):
        summary = np.where(values < 1, mark, values)
        return Outcomes.of(candidate_responses(summary, 1.5)[:1], summary[:, None])

    marked, usual = on_the_scale(marker), on_the_scale(-99.0)
    np.testing.assert_array_equal(marked.y, usual.y)
    np.testing.assert_array_equal(marked.above > marked.below, [values < 1])


def test_every_scale_takes_values_beyond_those_that_it_was_chosen_on():
    for response in candidate_responses(np.random.default_rng(5).uniform(1, 2, 200), 1.5):
        assert np.isfinite(Outcomes.of([response], np.array([[-3.0], [0.0], [50.0]])).y).all()
