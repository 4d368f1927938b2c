"""A run's state as one .npz file: arrays, and a JSON header that says how they fit together."""

import dataclasses
import importlib
import json
import os
import pathlib
import zipfile
from functools import partial
from typing import Any

import numpy as np

from .._utils.formats import Format, differences, replacing
from ..findings import report

_KIND = "pymc_intlik checkpoint"

# The only classes that are ever built from a file, by their module. Most lie in higher layers, so they are imported
# when a file names them. Renaming one of them, or a field, needs one more migration; moving one does not.
_STORED = {
    "simulation.driver": ["RunState"],
    "simulation.table": ["Tally"],
    "proposals.proposal": ["Proposal"],
    "proposals.mixture": ["Mixture"],
    "summaries.learned": ["LearnedDistance", "TrainingRegion", "SummaryRegression"],
    "summaries.features": ["Features"],
    "summaries.regression": ["Ridge"],
    "summaries.statistics": ["View"],
    "abc.batches": ["Metric", "Particles"],
    "abc.rejection": ["Rejection"],
    "abc.smc": ["SMC", "Population"],
    "abc.mcmc": ["LockstepChains", "Metropolis", "ChainStates", "Candidates", "Points"],
    "abc.summary_learning": ["SummaryLearner"],
    "emulator.pilot": ["Pilot"],
    "emulator.training": ["Training"],
    "emulator.from_table": ["TableTraining"],
    "calibration.layout": ["NullSample"],
    "calibration.with_density": ["NullSimulation"],
    "calibration.with_simulator": ["NullRounds"],
}
MODULES = {name: module for module, names in _STORED.items() for name in names}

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
# The same from version 3 to 4. None drops a field, as a calibration had no use for these of the emulator's.
_RENAMED_IN_4 = {"NullTraining": ("NullRounds", dict.fromkeys(["in_region", "learn", "proposal"]))}
_NEGLIGIBLE = 20.0  # log units below the best of the draws


@dataclasses.dataclass
class Checkpoint:
    """The file of one run. `settings` and the `model`'s fingerprint must be the same when it is resumed."""

    path: pathlib.Path
    settings: dict[str, Any]
    model: dict[str, Any]
    stored_model: dict[str, Any] = dataclasses.field(default_factory=dict)  # the file's, once it is loaded

    def save(self, state: Any) -> None:
        """Replace the file in one step, so that a kill leaves either the old state or the new."""
        arrays: dict[str, Any] = {}
        content = _encode({"settings": self.settings, "model": self.model, "state": state}, arrays)
        header = json.dumps({"format": _KIND, "version": FORMAT.version, "content": content})
        try:
            with replacing(self.path) as draft, draft.open("wb") as file:
                np.savez(file, header=np.frombuffer(header.encode(), dtype="uint8"), **arrays)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            if not state.proposals:
                raise  # nothing is lost yet, so the path can be mended at once
            report(
                "checkpoint_behind",
                f"The checkpoint {str(self.path)!r} could not be updated ({error.strerror or error}), so it may be "
                "behind the run, which goes on. Check the disk, and close any program that holds the file open.",
            )

    def load(self) -> Any:
        """Return the saved state; None if there is no file yet."""
        if not self.path.exists() or not self.path.stat().st_size:
            return None
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays["header"].tobytes())
            version = {_KIND: int(header["version"])}[header["format"]]
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise self.refusal("is damaged, or is not a checkpoint") from error
        encoded = FORMAT.migrate(header.get("content"), version, f"The checkpoint {str(self.path)!r}")
        try:
            content = _decode(encoded, arrays)
            model, settings, state = content["model"], content["settings"], content["state"]
        except (KeyError, TypeError) as error:
            raise self.refusal("is damaged") from error
        self.stored_model = model
        if parts := self.model and changed_parts(model, self.model):
            raise self.of_another_model(parts[0])
        for name in differences(settings, self.settings):
            raise self.refusal(f"was made with {name}={settings.get(name)!r}, not {self.settings[name]!r}")
        return state

    def of_another_model(self, part: str) -> ValueError:
        """Return the error for a file whose fingerprint differs in this part."""
        return self.refusal(f"belongs to another model or other data (the difference is in {part})")

    def refusal(self, reason: str) -> ValueError:
        """Return the error for a file that cannot be resumed."""
        return ValueError(f"The checkpoint {str(self.path)!r} {reason}. Give another path to start afresh.")


def sampler_of(path: pathlib.Path) -> str | None:
    """Return the title of the run that began a checkpoint; None if there is none that can be read."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return json.loads(archive["header"].tobytes())["content"]["items"]["settings"]["items"]["sampler"]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        return None  # a damaged one is refused when it is loaded


def given_by_the_call(default: Any = None) -> Any:
    """Mark a field of a sampler that is never saved. A resumed sampler takes it from the present call."""
    return dataclasses.field(default=default, metadata={"given": True}, kw_only=True, repr=False)


def _is_given(field: dataclasses.Field) -> bool:
    return bool(field.metadata.get("given"))


def given_to(sampler: Any) -> dict[str, Any]:
    """Return those fields of a sampler."""
    return {
        field.name: getattr(sampler, field.name) for field in dataclasses.fields(sampler) if _is_given(field)
    }


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        key = next((key for key, seen in arrays.items() if seen is value), f"a{len(arrays)}")
        arrays[key] = value
        return {"array": key}
    if dataclasses.is_dataclass(value):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if not _is_given(f)}
        return {"type": type(value).__name__, **_encode(fields, arrays)}
    if isinstance(value, dict):
        return {"items": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]].copy()  # two fields may share one stored array
    items = {key: _decode(item, arrays) for key, item in value["items"].items()}
    return stored_class(value["type"])(**items) if "type" in value else items


def stored_class(name: str) -> type:
    """Return a class that a checkpoint may hold, or raise `KeyError`."""
    return getattr(importlib.import_module(f"..{MODULES[name]}", __package__), name)


def _rename(names: dict[str, Any], encoded: Any) -> Any:
    if isinstance(encoded, list):
        return [_rename(names, item) for item in encoded]
    if not isinstance(encoded, dict) or "items" not in encoded:
        return encoded
    cls, fields = names.get(encoded.get("type", ""), (None, {}))
    items = {fields.get(key, key): _rename(names, item) for key, item in encoded["items"].items()}
    items.pop(None, None)
    return encoded | {"items": items} | ({"type": cls} if cls else {})


def _unchanged(encoded: Any) -> Any:
    """Version 3 added `RunState.early` and the `Tally` of lost calls, whose defaults are right for older files.

    So are those of `Training.flexible` and `is_moving` in version 5, and of the statistics of raw data in version 6.
    """
    return encoded


FORMAT = Format(
    migrations=(
        partial(_rename, _RENAMED_IN_2),
        _unchanged,
        partial(_rename, _RENAMED_IN_4),
        _unchanged,
        _unchanged,
    )
)


def changed_parts(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """List the parts in which two results of `problem_fingerprint` differ."""
    # Version 1 of the checkpoint had no stabilising rewrites, so its terms can be off where they are negligible,
    # and it knew nothing of a simulator that draws from Python's or Numba's generator.
    old, new = before.get("the exact terms"), now.get("the exact terms")
    if old is not None and new is not None and old.shape == new.shape:
        negligible = np.isfinite(new) & (new < new.max() - _NEGLIGIBLE)
        before = before | {"the exact terms": np.where(negligible, new, old)}
    before, now = dict(before), dict(now)
    for key in [key for key in now if key.startswith("the simulator of")]:
        if key in before:
            rows = min(len(before[key]), len(now[key]))
            before[key], now[key] = before[key][:rows], now[key][:rows]
        else:
            del now[key]
    return differences(before, now, rtol=1e-6)
