"""The ways from a model to a result, and what is read from each, in the plain spelling's units."""

import signal
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_intlik as il
from benchmarks.rewrites import families
from benchmarks.rewrites.families import FAMILIES, YES
from benchmarks.rewrites.spelling import Writer

DEPTH = 3  # log units, that a sampled curve is asked to cover
TOLERANCE = 0.7  # standard errors of the summaries
_UNITS = [float(f"1.7e{power}") for power in range(-12, 13)]
_MOST_SECONDS = 150  # of processor time, after which a fit counts as a crash


@dataclass
class Reading:
    """A route's result. Each of the `numbers` is an array of values and an array of their stated errors."""

    numbers: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    verdicts: dict[str, object] = field(default_factory=dict)
    blur: float = 0.0
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None  # "refused" or "crashed"
    message: str = ""
    seconds: float = 0.0


@contextmanager
def _our_warnings():
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, il.IntLikWarning))


def _read_curve(reading, curve, w, points):
    x = w.from_plain(points)
    reading.numbers["curve"] = curve.log_likelihood(x), curve.standard_error(x)
    summary = curve.summary()
    kind = "calibrated estimates" if "calibration" in curve.attrs else "estimates"
    reading.numbers[kind] = w.to_plain(summary["estimate"]), summary["mc_error"].to_numpy() / w.factor
    reading.blur = float(curve.attrs.get("blur", 0))
    if "emulator_check" in curve.attrs:
        reading.verdicts["emulator check"] = curve.attrs["emulator_check"]
    if "calibration" in curve.attrs:
        table = curve.to_dataset()
        # The number of data sets whose binomial error is the stated one.
        p, error = table["null_share"][0].clip(1e-3, 1 - 1e-3), table["null_error"][0]
        sizes = np.interp(x, table["null"], np.fmin(table["null_size"], p * (1 - p) / error**2))
        reading.numbers["p-values"] = _angles(np.array([_p_value(curve, value) for value in x]), sizes)


def _p_value(curve, value):
    with _our_warnings() as only_a_bound:
        p = curve.p_value(value)
    return np.nan if only_a_bound else p


def _angles(shares, sizes):
    """Put binomial shares on the scale where their error does not depend on them."""
    return np.arcsin(np.sqrt(shares)), 0.5 / np.sqrt(sizes)


def _common(w):
    return {"model": w.model, "random_seed": w.spelling.seed}


def _roles(w):
    return {"potentials": "likelihood"} if w.spelling.potential else {}


def _fit(reading, w, points, **options):
    curve = il.fit_likelihood(w.var, depth=DEPTH, progressbar=False, **_common(w), **_roles(w), **options)
    _read_curve(reading, curve, w, points)
    if options.get("calibrate"):
        reading.verdicts["calibrated"] = "calibration" in curve.attrs


def _from_trace(reading, w, points):
    if w.problem.simulated:
        trace = il.sample_smc_abc(tolerance=TOLERANCE, progressbar=False, **_common(w))
    else:
        trace = pm.sample(2000, tune=500, chains=2, cores=1, progressbar=False, **_common(w))
        if trace.sample_stats["diverging"].values.any():  # which PyMC only logs
            warnings.warn("pm.sample reported divergences.", il.IntLikWarning, stacklevel=1)
    _read_curve(reading, il.integrated_likelihood(trace, w.var, **_common(w), **_roles(w)), w, points)

    check = il.check_prior_sensitivity(trace, w.var, **_common(w), **_roles(w))
    together = check.table.iloc[:2]  # all the priors at once, made wider and narrower
    reading.numbers["sensitivity"] = (
        together["shift"].where(together["reliable"]).to_numpy(),
        together["mc_error"].to_numpy(),
    )
    # The verdict also looks at each variable by itself, so it belongs to one choice of variables.
    if not w.spelling.scalars and w.spelling.quantity != "free":
        reading.verdicts["sensitive"] = check.sensitive


def _coverage(reading, w, points):
    options = {"n_datasets": 60, "draws": 1000, "tolerance": TOLERANCE, "progressbar": False}
    check = il.check_coverage(w.var, **options, **_common(w))
    hits, n = np.array([check.covered.sum()]), np.array([np.sum(~check.undecided)])
    reading.numbers["coverage"] = _angles((hits + 3 / 8) / (n + 3 / 4), n)  # Anscombe's form, for few misses
    widths = np.log(np.ptp(check.intervals, axis=1) / w.factor)
    widths = widths[np.isfinite(widths)]
    reading.numbers["log width"] = np.array([widths.mean()]), np.array([widths.std() / np.sqrt(len(widths))])


@dataclass(frozen=True)
class Route:
    read: Callable
    simulated: bool
    families: tuple = FAMILIES
    without: tuple[str, ...] = ()  # rewrites that would change what this route computes
    reaches: float = DEPTH - 0.5  # log units, to which a curve must go on unless it warns

    def rewrites(self, problem):
        """Return the rewrites that keep the meaning of a problem on this route, each with its values."""
        options = {"unit": _UNITS, "reordered": YES} | problem.rewrites()
        if "design_matrix" in options:
            options["containers"] = YES
        if not self.simulated:
            options |= {"weighted": YES, "several_observed": YES}
            if not isinstance(problem, families.Lifetimes):  # pm.logp of a censored law clones its parameters
                options["potential"] = YES
        else:
            options.pop("pooled", None)
            options["unbatched"] = YES
            if "own_prior" in options:
                options["own_prior"] = ("uniform",)  # one that can be drawn from
            if isinstance(problem, families.TwoSamples):
                options["several_observed"] = YES
        return {name: values for name, values in options.items() if name not in self.without}

    def __call__(self, problem, spelling, points):
        """Write the problem in this spelling, and return what the route makes of it."""
        w, reading, start = Writer(problem, spelling), Reading(), time.process_time()
        try:
            with _our_warnings() as reading.warnings, _time_limit():
                self.read(reading, w, points)
        except (Exception, _UnfinishedError) as error:
            reading.failure = "refused" if _is_refusal(error) else "crashed"
            reading.message = f"{type(error).__name__}: {error}"
            if reading.failure == "crashed":
                reading.message += "\n" + "".join(traceback.format_tb(error.__traceback__)[-3:])
        reading.seconds = time.process_time() - start
        return reading


class _UnfinishedError(BaseException):
    """Not an Exception, so that the code under test cannot take it for a failed simulation."""


@contextmanager
def _time_limit():
    def stop(*_):
        raise _UnfinishedError(f"no result after {_MOST_SECONDS} s")

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, _MOST_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _is_refusal(error):
    """Tell whether the package itself raised it, on purpose, as a fault of its input."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    ours = Path(last.filename).is_relative_to(Path(il.__file__).parent) and last.line.startswith("raise")
    return ours and isinstance(error, ValueError | TypeError | NotImplementedError)


def _but(*left_out):
    return tuple(family for family in FAMILIES if family not in left_out)


_SIMULABLE = _but(families.CountComponent)  # which has no short sufficient summary
# Rounds that are tilted into a funnel, or across the pole of a ratio, would take minutes.
_NUTS = {"sampler": "nuts", "chains": 2, "cores": 1, "max_seconds": 25, "sample_kwargs": {"tune": 500}}
ROUTES = {
    "importance": Route(partial(_fit, sampler="importance"), False),
    # A Potential cannot be simulated, so it is not the same model to a calibration.
    "calibrated density": Route(
        partial(_fit, calibrate=True, max_simulations=6000), False, without=("potential",)
    ),
    "nuts": Route(partial(_fit, **_NUTS), False),
    "nuts trace, sensitivity": Route(_from_trace, False, reaches=0),
    "smc": Route(partial(_fit, tolerance=TOLERANCE, draws=500, max_simulations=10**6), True, _SIMULABLE),
    "smc trace, sensitivity": Route(
        _from_trace, True, _but(families.CountComponent, families.Lifetimes), reaches=0
    ),
    "emulator": Route(partial(_fit, sampler="emulator", max_simulations=3000), True, _SIMULABLE),
    "calibrated emulator": Route(partial(_fit, sampler="emulator", calibrate=True), True, _SIMULABLE),
    "calibrated smc": Route(partial(_fit, tolerance=TOLERANCE, draws=250, calibrate=True), True, _SIMULABLE),
    # True values come from the prior, so the quantity must keep its own. Simulated one by one, the
    # millions of data sets in its shared table would take minutes.
    "coverage": Route(
        _coverage,
        True,
        (families.DifferenceOfMeans, families.NormalComponent, families.GammaShape),
        without=("own_prior", "unbatched"),
    ),
}
