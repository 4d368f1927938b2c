from . import studies as studies
from ._messages import IntLikWarning as IntLikWarning
from .likelihood.curve import IntegratedLikelihood as IntegratedLikelihood
from .model.simulator import batched as batched
from .plots import plot_curves as plot_curves
