"""One batch of importance sampling, as SMC and the learning of summaries both run it."""

import numpy as np

from ..problem.prior import take
from ..problem.problem import Problem
from ..problem.simulator import Policy
from ..proposals.proposal import Proposal, propose_possible
from .engine.distance import Metric, Tally, simulate_batch
from .engine.particles import Particles

_THINNING = 0.05  # variance added by dropping light draws, which would otherwise fill the memory


def importance_batch(
    n: int,
    proposal: Proposal | None,
    metric: Metric,
    tolerance: float,
    power: float,
    problem: Problem,
    rng: np.random.Generator,
    policy: Policy,
) -> tuple[Particles, Tally]:
    """Propose and simulate `n` draws; return those within the tolerance, weighted."""
    values, u = propose_possible(problem.prior, proposal, rng, n)
    exact = problem.log_exact(values)
    if not (possible := np.isfinite(exact)).all():
        values, u, exact = take(values, possible), u[possible], exact[possible]
    rows, particles, tally = simulate_batch(problem, values, rng, policy, metric, tolerance)
    particles.log_like = particles.log_like + exact[rows]
    if proposal is not None:
        particles.log_weight = proposal.log_weight(problem.prior, take(values, rows), u[rows])
    particles = particles[np.isfinite(particles.log_weight + particles.log_like)]
    if power > 0 and (problem.exact_terms or not metric.hard):
        particles = particles.thinned(rng, power, _THINNING)
    return particles, tally
