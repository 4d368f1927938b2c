"""Every builder gives an ordinary model: PyMC can draw from it, and so can the batched reader."""

import numpy as np
import pymc as pm
import pytest

import pymc_intlik as il
from pymc_intlik import studies

SAMPLE = studies.g_and_k_quantile(np.random.default_rng(1).uniform(size=50), 3, 1, 2, 0.5)
SURVEY = studies.simulate_reef_survey(20, random_seed=1)
PAIRS = np.random.default_rng(1).integers(2, size=(2, 300))

CASES = {
    "pairs": (studies.matched_pairs_model, PAIRS, "table", (300,)),
    "octiles": (studies.g_and_k_model, [SAMPLE], "octiles", (7,)),
    "moments": (studies.g_and_k_model, [SAMPLE], "moments", (50,)),
    "sort": (studies.g_and_k_model, [SAMPLE], "sort", (50,)),
    "raw": (studies.regression_model, SURVEY, "raw", (20,)),
    "quadratic": (studies.regression_model, SURVEY, "quadratic", (20,)),
}


@pytest.mark.parametrize(("build", "data", "summaries", "shape"), CASES.values(), ids=CASES)
def test_simulations_are_finite_with_and_without_a_batch_axis(build, data, summaries, shape):
    model = build(*data, summaries=summaries)
    simulated = pm.draw(model.observed_RVs[0], 3, random_seed=1, mode="FAST_COMPILE")
    assert simulated.shape == (3, *shape)
    assert np.isfinite(simulated).all()
    # 5,000 prior draws include several inverse-gamma overflows.
    trace = il.sample_rejection_abc(50, quantile=0.01, model=model, random_seed=1, progressbar=False)
    assert trace.sample_stats.attrs["n_failed"] == 0
