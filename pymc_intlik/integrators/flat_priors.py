"""Where a curve would peak if the other coefficients had flat priors, from the draws that it was made of."""

from dataclasses import replace

import numpy as np
from scipy import special

from .._utils.numerics import effective_size, normalise
from ..findings import silenced
from ..laplace.sampling import NodeSampler
from ..model.density_reader import Layout, prior_on
from ..quadrature.nodes import Nodes
from ..results.curve import IntegratedLikelihood, table_of, with_table
from ..thresholds import LEAST_EFFECTIVE_SHARE

_DEPTH, _DEGREE = 4.0, 3  # log units within which the nodes are reweighted, and of the change between them


def peak_under_flat_priors(
    curve: IntegratedLikelihood, nodes: Nodes, sampler: NodeSampler, layout: Layout
) -> float | None:
    """Return the peak; None if the draws cannot tell. A coefficient is a parameter that may take any value."""
    levels, is_coefficient = sampler.integral.levels, ~layout.transformed
    t = nodes.t[nodes.levels > -_DEPTH]
    slopes = levels.slopes(np.array([sampler.integral.modes[x][0].u for x in t]))[1]
    # A flat prior on the coefficients is flat on a sum of them, and says nothing definite of another function.
    is_a_sum = is_coefficient[levels.uses].all() and np.allclose(slopes, slopes[0])
    if len(t) < 3 or (is_coefficient[levels.uses].any() and not is_a_sum):
        return None
    prior, changes, sizes = prior_on(layout, set(layout.names[is_coefficient]), []), [], []
    for x, level in zip(t, nodes.levels[nodes.levels > -_DEPTH], strict=True):
        u, log_weights = sampler.weighed[x]
        used = np.isfinite(log_weights)
        flat = log_weights[used] - (prior.value(u[used]) if is_coefficient.any() else 0)
        changes.append(special.logsumexp(flat) - (level if is_a_sum else special.logsumexp(log_weights)))
        sizes.append(effective_size(normalise(flat)) / len(u))
    if not np.quantile(sizes, 0.25) > LEAST_EFFECTIVE_SHARE or not np.isfinite(changes).all():
        return None
    # The change is smooth, and a spline would let one node's noise move the peak.
    psi, table = levels.scale.inverse(t), table_of(curve)
    fitted = np.polynomial.Polynomial.fit(psi, changes, min(len(t) - 2, _DEGREE), w=sizes)
    change = fitted(table.grid.clip(psi[0], psi[-1]))
    with silenced():
        peak = with_table(curve, replace(table, values=table.values + change).normalised()).mle
        is_inside = curve.log_likelihood(peak) > -_DEPTH / 2
    return peak if is_inside else None
