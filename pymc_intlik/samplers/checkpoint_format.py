"""What a checkpoint may hold. Renaming one of these classes, or a field, needs one more migration."""

from functools import partial
from typing import Any

from .._utils.formats import Format
from ..estimator.tail_shares import NullSample
from ..proposals.mixture import Mixture
from ..proposals.proposal import Proposal
from ..summaries.features import Features, Ridge
from ..summaries.learned import LearnedDistance, SummaryRegression, TrainingRegion
from .emulator_training import Training
from .engine.distance import Metric, Tally
from .engine.driver import RunState
from .engine.particles import Particles
from .mcmc import LockstepChains
from .metropolis import Candidates, ChainStates, Metropolis, Points
from .null_simulation import NullSimulation, NullTraining
from .rejection import Rejection
from .smc import SMC, Population
from .summary_learning import SummaryLearner

_STATE = (RunState, Tally, Metric, Particles, Rejection, SMC, Population, Proposal, Mixture)
_CHAINS = (LockstepChains, Metropolis, ChainStates, Candidates, Points)
_LEARNING = (SummaryLearner, LearnedDistance, TrainingRegion, SummaryRegression, Features, Ridge)
_OTHERS = (Training, NullTraining, NullSimulation, NullSample)
CLASSES: dict[str, type] = {cls.__name__: cls for cls in (*_STATE, *_CHAINS, *_LEARNING, *_OTHERS)}

# For each class of version 1: its name in version 2, and those of its fields.
_RENAMED_IN_2 = {
    "Particles": ("Particles", {"log_fit": "log_like"}),
    "Rejection": ("Rejection", {"target": "wanted", "cut": "tolerance"}),
    "SMC": ("SMC", {"target": "wanted", "chose_target": "chose_tolerance", "onward": "later_draws"}),
    "Proposal": ("Proposal", {"warps": "kinds"}),
    "Lockstep": ("LockstepChains", {"kernel": "metropolis", "chains": "states", "cut": "tolerance"}),
    "Kernel": ("Metropolis", {"best_kernel": "best_log_kernel"}),
    "Chains": ("ChainStates", {}),
    "Block": ("Candidates", {}),
    "Learner": ("SummaryLearner", {}),
    "LearnedDistance": ("LearnedDistance", {"gates": "regions"}),
    "Gate": ("TrainingRegion", {}),
    "Summary": ("SummaryRegression", {"n_targets": "n_quantities"}),
}


def _rename(names: dict[str, Any], encoded: Any) -> Any:
    if isinstance(encoded, list):
        return [_rename(names, item) for item in encoded]
    if not isinstance(encoded, dict) or "items" not in encoded:
        return encoded
    cls, fields = names.get(encoded.get("type", ""), (None, {}))
    items = {fields.get(key, key): _rename(names, item) for key, item in encoded["items"].items()}
    return encoded | {"items": items} | ({"type": cls} if cls else {})


def _unchanged(encoded: Any) -> Any:
    """Version 3 added `RunState.early` and the `Tally` of lost calls, whose defaults are right for older files."""
    return encoded


FORMAT = Format(migrations=(partial(_rename, _RENAMED_IN_2), _unchanged))
