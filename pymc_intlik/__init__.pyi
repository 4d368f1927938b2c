from . import studies as studies
from ._messages import IntLikWarning as IntLikWarning
from .coverage.check import check_coverage as check_coverage
from .likelihood.adapter import integrated_likelihood as integrated_likelihood
from .likelihood.curve import IntegratedLikelihood as IntegratedLikelihood
from .likelihood.fit import fit_likelihood as fit_likelihood
from .likelihood.ladder import compare_tolerances as compare_tolerances
from .model.simulator import batched as batched
from .plots import plot_curves as plot_curves
from .samplers.api import sample_mcmc_abc as sample_mcmc_abc
from .samplers.api import sample_rejection_abc as sample_rejection_abc
from .samplers.api import sample_smc_abc as sample_smc_abc
from .samplers.pilot import pilot_run as pilot_run
from .samplers.steps import ABCMetropolis as ABCMetropolis
from .samplers.steps import ABCRetryMetropolis as ABCRetryMetropolis
from .summaries.learner import LearnedSummaries as LearnedSummaries

__version__: str
