"""What the emulator and a calibration need of a fitted law of the summaries."""

from typing import Protocol

from numpy.random import Generator

from .._utils.validation import Array

# Of the emulator's error, from which a band is made. They give its width to 10%.
REPLICATES = 50


class Surrogate(Protocol):
    """The law of the summaries given the parameters, where it was trained.

    `variables` stand for the parameters, with a row for each variable and a column for each case, as `Regressors` gives
    them. `summaries` may be any: a row for each case, or a single row for all.
    """

    # With shape (3, training simulation, summary), under a fit that left the simulation out: the summary's normal
    # score, and the centre and the spread of its law, by which the scores are grouped.
    held_out: Array
    # Whether held-out simulations show that polynomials cannot follow the law.
    is_irregular: bool = False

    def log_density(self, variables: Array, summaries: Array) -> Array:
        """Return the log density, or the log chance of counts; -inf where the fit is not believed."""

    def wide_log_density(self, variables: Array, summaries: Array) -> Array:
        """Return that by whichever law has also seen the simulations outside the region. It may be far less precise."""

    def log_density_errors(self, variables: Array, summaries: Array) -> Array:
        """Return `REPLICATES` of the error in that, with a row for each case."""

    def simulate(self, variables: Array, rng: Generator) -> Array:
        """Draw a row of summaries for each case. NaN marks a failure, or a summary too far off to be modelled."""

    def standardised(self, summaries: Array) -> Array:
        """Measure summaries from the observed ones in units of their spread, with NaN as in `simulate`."""

    def normal_scores(self, variables: Array, summaries: Array) -> Array:
        """Return a row for each case, whose entries are independent and standard normal if the law is right."""

    def lacks_noise(self, variables: Array, summaries: Array) -> Array:
        """Mark the summaries in which, given the others, the fit has found no noise to measure."""

    def extrapolated(self, variables: Array) -> Array:
        """Mark the cases that lie beyond all the training simulations."""
