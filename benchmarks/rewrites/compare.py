"""Whether two results agree within their stated errors."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from benchmarks.rewrites.routes import Reading

OUTCOMES = ("agree", "imprecise", "warned", "refused", "crashed", "silent")
# Standard errors. A long run makes about 5,000 comparisons, and chance takes one beyond this in one run of twenty.
THRESHOLD = float(-special.ndtri(0.05 / 5000 / 2))
# For each kind of number: a difference that no reader would notice, and an allowance beyond which agreement means
# nothing. For a curve, the second is about what an interval that is a quarter too wide would show.
_SIZES = {
    "curve": (0.01, 1.0),  # log units
    "estimates": (0.002, 0.25),  # widths of the interval
    "calibrated estimates": (0.002, 0.25),
    "p-values": (0.002, 0.15),  # arcsines of roots; the second takes 0.05 to 0.13
    "sensitivity": (0.01, 0.1),  # widths; the first is a fifth of the least shift that the check reports
    "coverage": (0.0, 0.45),  # arcsines of roots; the second takes 95% to 61%
    "log width": (0.0, 0.5),
}
_BLUR_MARGIN = 1.5  # the estimate of blur is stated to be right to about a third of itself


@dataclass(frozen=True)
class Comparison:
    kind: str
    against: str  # "plain" or "exact"
    differs: bool
    meaningful: bool
    errors: float  # the largest difference, in standard errors; NaN where that has no sense
    detail: str


def _numbers(kind, against, ours, theirs, scale=1.0, bias=0.0):
    """Compare the values that both results give."""
    negligible, meaningless = _SIZES[kind]
    difference, error = np.abs(ours[0] - theirs[0]) / scale, np.hypot(ours[1], theirs[1]) / scale
    beyond = np.maximum(difference - negligible - bias, 0)
    known = np.isfinite(difference) & np.isfinite(error)
    errors = float(np.max(beyond[known] / np.maximum(error[known], 1e-12), initial=0))
    meaningful = known.any() and np.median((THRESHOLD * error + bias)[known]) <= meaningless
    detail = f"{_show(*ours)} against {_show(*theirs)}"
    return Comparison(kind, against, errors > THRESHOLD, bool(meaningful), errors, detail)


def _show(values, errors):
    return ", ".join(f"{value:.4g} ± {error:.1g}" for value, error in zip(values, errors, strict=True))


def _fact(kind, against, ours, theirs):
    return Comparison(kind, against, bool(ours != theirs), True, np.nan, f"{ours} against {theirs}")


def with_plain(reading, plain, width):
    """Compare a spelling's result with that of the plain spelling."""
    found = [
        _numbers(kind, "plain", ours, plain.numbers[kind], width if "estimates" in kind else 1.0)
        for kind, ours in reading.numbers.items()
        if kind in plain.numbers
    ]
    # A check that cannot tell contradicts nothing.
    for kind, ours in reading.verdicts.items():
        if ours is not None and plain.verdicts.get(kind) is not None:
            found.append(_fact(kind, "plain", ours, plain.verdicts[kind]))
    return found


def with_exact(reading, exact, reaches, pivotal):
    """Compare a result with quadrature. Its curve must go on for `reaches` log units."""
    if "curve" not in reading.numbers:
        return []
    widening, (values, _) = _BLUR_MARGIN * reading.blur, reading.numbers["curve"]
    depth, no_error = -exact.values, np.zeros(len(values))
    # A tolerance widens a curve, and can move a skewed one by about as much.
    bias = widening * (2 * depth + np.sqrt(2 * depth))
    found = [
        _numbers("curve", "exact", reading.numbers["curve"], (exact.values, no_error), bias=bias),
        _fact("points not reached", "exact", int(np.isnan(values[depth < reaches]).sum()), 0),
    ]
    for kind in ("estimates", "calibrated estimates") if pivotal else ("estimates",):
        if kind in reading.numbers:
            theirs = exact.estimates, np.zeros(3)
            found.append(_numbers(kind, "exact", reading.numbers[kind], theirs, exact.width, widening))
            lacking = np.isnan(reading.numbers[kind][0]) & ~np.isnan(exact.estimates)
            found.append(_fact("estimates not given", "exact", int(lacking.sum()), 0))
    if pivotal and "p-values" in reading.numbers:
        angles = np.arcsin(np.sqrt(special.chdtrc(1, 2 * depth)))
        found.append(_numbers("p-values", "exact", reading.numbers["p-values"], (angles, no_error)))
    return found


def outcome(reading: Reading, plain: Reading | None, comparisons: list[Comparison]) -> str:
    """Name what became of one model. With no `plain`, it is the plain spelling itself."""
    if reading.failure:
        return reading.failure
    if differing := [c for c in comparisons if c.differs]:
        # The plain spelling's warning explains a difference from it, but not one from the exact curve.
        explained = plain is not None and plain.warnings and all(c.against == "plain" for c in differing)
        return "warned" if reading.warnings or explained else "silent"
    tested = {c.kind for c in comparisons if c.meaningful}
    wanted = set(reading.numbers) if plain is not None else {"curve"} & set(reading.numbers)
    return "agree" if wanted <= tested else "imprecise"
