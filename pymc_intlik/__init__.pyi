from . import studies as studies
from ._utils.validation import SimulationError as SimulationError
from .abc.api import sample_mcmc_abc as sample_mcmc_abc
from .abc.api import sample_rejection_abc as sample_rejection_abc
from .abc.api import sample_smc_abc as sample_smc_abc
from .abc.step_methods import ABCMetropolis as ABCMetropolis
from .abc.step_methods import ABCRetryMetropolis as ABCRetryMetropolis
from .diagnostics.coverage import check_coverage as check_coverage
from .diagnostics.coverage_result import Coverage as Coverage
from .diagnostics.emulator_plot import plot_emulator_check as plot_emulator_check
from .diagnostics.pilot import Pilot as Pilot
from .diagnostics.pilot import pilot_run as pilot_run
from .diagnostics.sensitivity import PriorSensitivity as PriorSensitivity
from .diagnostics.sensitivity import check_prior_sensitivity as check_prior_sensitivity
from .diagnostics.tolerances import ToleranceLadder as ToleranceLadder
from .diagnostics.tolerances import compare_tolerances as compare_tolerances
from .emulator.api import sample_emulator as sample_emulator
from .findings import Finding as Finding
from .findings import IntLikWarning as IntLikWarning
from .likelihood.from_model import fit_likelihood as fit_likelihood
from .likelihood.from_trace import integrated_likelihood as integrated_likelihood
from .problem.simulator import batched as batched
from .results.curve import IntegratedLikelihood as IntegratedLikelihood
from .results.curve import plot_curves as plot_curves
from .results.surface import LikelihoodSurface as LikelihoodSurface
from .summaries.learned import LearnedSummaries as LearnedSummaries

__version__: str
