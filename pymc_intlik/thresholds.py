"""The thresholds that decide a verdict: a finding, a change of route, or the answer of a check.

Each meaning has one name. A constant that sets only a cost, or shapes an estimate, stays at the top of its own file.
"""

# --- Shared by all routes ---

# Of a test whose false alarm would be a wrong verdict: of misfit, a flat curve, or chains that differ.
TEST_LEVEL = 1e-3
FEWEST_DRAWS = 20  # distinct draws, for any curve or verdict; fewer cannot fix even a parabola
# Effective draws, which fix a mean to 10% of an sd. With fewer, an estimate's error is itself unreliable.
ENOUGH_DRAWS = 100
# Standard error in log units, that moves an interval's end by a tenth of its distance from the peak.
ROUGH_ERROR = 0.4
# Log units below a peak, beyond which noise makes no rival peak, and a rival moves no 95% interval.
RULED_OUT = 3.0
# Pareto shape of importance weights, beyond which their mean cannot be trusted (Vehtari and others 2024).
LARGEST_K = 0.7
UNEVEN_WEIGHT = 20.0  # times the mean weight; unless one is so heavy, the shape means nothing

# --- A curve from draws ---

STUCK_SHARE = 0.25  # of a chain spent at one value, which distorts the curve there
STUCK_RATIO = 40  # that stay over the median one, which a sound chain reaches by chance once in 2**40
FEWEST_PRIOR_DRAWS = 10  # where the posterior lies, for any curve
# In a trace. With fewer, and a prior any wider than the posterior, they are the larger error.
FEW_STORED_PRIOR_DRAWS = 2000
AVOIDABLE_ERROR = 0.1  # a smaller error than a rough one is reported if it is mostly the cheap prior draws'
MOSTLY_THE_PRIORS = 0.6  # share of the variance that "mostly" means there
# Standard errors of any one point on a flat curve: about `TEST_LEVEL` for the worst of a hundred.
FLAT_Z = 4.5
# Log units between a curve and its draws. Less moves an interval's end by under 7% of its half-width.
SHARP_MISFIT = 0.25
SHARP_MISFIT_Z = 5.0  # standard errors for that, as hundreds of windows are searched
VAGUE_ERROR = 0.25  # standard error at a sharp feature, at which the band reaches half a log unit each way
JUMP_Z = 4  # standard errors, of a jump at a point mass
CROWDED_SHARE = 0.08  # of a surface's draws in one bin; a normal posterior puts under 1% in its fullest

# --- Simulators and ABC ---

NOTICEABLE_BLUR = 0.1  # of the interval's width, at which a nominal 95% interval covers 97%
# Of the interval's depth, at one end. A blur of 10% gives 0.17, and the worse of two ends is noisier.
LARGEST_LIFT = 0.19
# Of a parameter's variance, owed to a default epsilon. Its interval is then 1.5 times too wide.
POSTERIOR_BLUR_UNSET = 0.55
POSTERIOR_BLUR_AUTO = 0.3  # the same for tolerance="auto", and 1.2 times
UNADJUSTED_BLUR = 0.1  # the same for a parameter that cannot be adjusted, and 5%
# For a regression on the summaries. With fewer, its own noise is over a tenth of the variance.
DRAWS_PER_SUMMARY = 10
MISFIT_MARGIN = 2  # sds beyond all the closest simulations, so that a long summary raises no alarm by chance
WIDE_MISFIT_MARGIN = 4  # the same with fewer than `ENOUGH_DRAWS` of them
# Residual degrees of freedom, with which a noise-free fit pins epsilon to a factor of 3.
FEWEST_TO_CONFIRM = 10
# Times the best such fit's χ². If most are worse than that, a better one may lie between them.
SCATTERED_FITS = 2
# How many times smaller the errors of learned summaries become if only the simulations nearest the data are fitted.
# Sound summaries stay under 1.1, and those over this gave intervals ten times too wide.
POOR_SUMMARIES_GAIN = 1.2
# The factor by which a user's summaries widen an interval. Less could be the chance of two estimates of a spread.
NOTICEABLE_LOSS = 1.1
TOO_FEW_FOR_SMC = 10_000  # simulations, which give it about 100 rough draws
# Of the prior's draws. The paper's IG(0.01, 0.01) overflows once in 1,200, which is harmless.
MOST_OVERFLOW = 0.02

# --- The emulator ---

# Log units of proven error in a bin of the second estimate, which is an error of the curve itself; tuned.
LARGEST_SECOND_GAP = 0.25
# The chance that a bin's count lies beyond one of its limits. With that gap too, chance hardly ever fails a check.
BIN_LEVEL = 5e-4
# Of the posterior, beyond all the simulations. That much can move the end of an interval.
MOST_EXTRAPOLATED = 0.05
FEWEST_IN_INTERVAL = 10  # simulations; a sound run puts over half of those that it fits there
# Simulations that matched the data and are ruled out, which show a lost mode. Scouts make one or two by chance.
FEWEST_STRAYS = 4
STRAY_DEPTH = 20.0  # log units below the peak, at which the emulator has ruled one out
# Standard errors, which the best of many predictions of shuffled parameters does not reach.
CHANCE_CORRELATION = 6.0

# --- A user's table of simulations ---

FEWEST_LEVELS = 6  # values of a parameter, with which the emulator's highest power of it can be estimated
FEWEST_NEAR_THE_DATA = 20  # simulations; with fewer, no check can see that the law is wrong there
# Uninformed parameters, and the ratio of their variance to the prior's, at which the noise that they add is off.
# Fewer are each strong enough to be fitted, if they matter at all.
MANY_AS_NOISE, OTHER_SPREAD = 10, 1.2
# Correlation between the residuals of neighbours, at which most of their variance is no noise.
SMOOTH_RESIDUALS = 0.5
MOST_REPEATED = (
    0.15  # share of rows that are copies, which makes errors 8% too small; our twins are at most 10%
)

# --- A known density ---

LEAST_EFFECTIVE_SHARE = 0.15  # of the importance draws at a node; with less, the route gives way to NUTS
# Log units along another parameter, at which it gives way too. A lower step only makes weights uneven.
NUISANCE_STEP = 0.1
UNKNOWN_SHARE = (
    0.002  # of the weight at a node, on draws where the random effects could not be integrated out
)
LARGEST_LAPLACE_ERROR = 0.1  # log units within the 95% interval, beyond which NUTS would be the more precise
# Share of the starts that reach a mode of their own, which estimates the chance of another (Good 1953).
MANY_UNSEEN_MODES = 0.15
LARGEST_RHAT = 1.1  # the classical limit; the band already allows for a milder disagreement
RARE_DIVERGENCES = 1e-3  # share of the draws; what so few could have missed is within the curve's error
MISSED_MODE_DEPTH = 7.0  # log units lower, where a mode of the same width has a thousandth of the mass

# --- Calibration and the checks that a user asks for ---

# Share of the simulated data sets that have no statistic. They raise p-values by as much.
NOTICEABLE_FAILURES = 0.005
TOO_MANY_FAILURES = 0.1  # the same, at which a calibration is refused
# Share of the curve's own signed root, below which a calibration's has lost half the information.
WEAK_STATISTIC = 0.7
USELESS_STATISTIC = 0.3  # the same for nearly all of it
# Standard errors between simulated data and their density. Chance exceeds it about once in 10⁵ models.
DATA_CHECK_Z = 5.5
COVERAGE_LEVEL = 0.01  # of the test of coverage, so that a sound procedure is seldom called unsound
# Of the interval's width, under another prior or tolerance. Less seldom changes a second printed digit.
NOTICEABLE_SHIFT = 0.05
SENSITIVITY_Z = 2.0  # standard errors, by which the largest shift must be above or below that for a verdict
TOLERANCE_Z = 2.5  # standard errors of a tolerance's bias, as the peak and both ends are tested against 0
DECISIVE_ERROR = 0.075  # of the interval's width: an error small enough to show such a bias
