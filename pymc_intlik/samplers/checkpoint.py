"""A run's state as one .npz file: arrays, and a JSON header that says how they fit together."""

import dataclasses
import hashlib
import json
import os
import pathlib
import zipfile
from typing import Any

import numpy as np

from ..model.checks import trial_parameters, trial_summaries
from ..model.problem import Problem
from ..summaries import learned, learner, regression
from . import mcmc, measure, metropolis, mixture, particles, proposal, rejection, run, smc
from .options import Path

FORMAT, VERSION = "pymc_intlik checkpoint", 1

# Only these are ever built from a file. Renaming one, or any of its fields, needs a new VERSION and a migration.
_TYPES = {
    cls.__name__: cls
    for module in (
        learned,
        learner,
        mcmc,
        measure,
        metropolis,
        mixture,
        particles,
        proposal,
        regression,
        rejection,
        run,
        smc,
    )
    for cls in vars(module).values()
    if isinstance(cls, type) and dataclasses.is_dataclass(cls) and cls.__module__ == module.__name__
}


class Checkpoint:
    """The file of one run. `settings` and the problem must be the same when it is resumed."""

    def __init__(self, path: Path, problem: Problem, settings: dict[str, Any], quantities: list[Any]) -> None:
        self.path = pathlib.Path(path)
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise ValueError(f"checkpoint must be a file in a folder that exists, not {str(path)!r}.")
        self.settings, self.model = settings, _fingerprint(problem, quantities)

    def save(self, state: run.RunState) -> None:
        """Replace the file in one step, so that a kill leaves either the old state or the new."""
        arrays: dict[str, Any] = {}
        content = _encode({"settings": self.settings, "model": self.model, "state": state}, arrays)
        header = json.dumps({"format": FORMAT, "version": VERSION, "content": content})
        partial = self.path.with_name(self.path.name + ".partial")
        with partial.open("wb") as file:
            np.savez(file, header=np.frombuffer(header.encode(), dtype="uint8"), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.path)

    def load(self) -> run.RunState | None:
        """Return the saved state; None if there is no file yet."""
        if not self.path.exists() or not self.path.stat().st_size:
            return None
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                known = header["format"] == FORMAT and header["version"] <= VERSION
                content = _decode(header["content"], arrays) if known else None
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise self.refusal("is damaged, or is not a checkpoint") from error
        if content is None:
            raise self.refusal(f"has format version {header['version']}, which needs a newer pymc_intlik")
        for part, now in self.model.items():
            if not _same(content["model"].get(part), now):
                raise self.refusal(f"belongs to another model or other data (the difference is in {part})")
        for name, now in self.settings.items():
            if not _same(before := content["settings"].get(name), now):
                raise self.refusal(f"was made with {name}={before!r}, not {now!r}")
        return content["state"]

    def refusal(self, reason: str) -> ValueError:
        """Return the error for a file that cannot be resumed."""
        return ValueError(f"The checkpoint {str(self.path)!r} {reason}. Give another path to start afresh.")


def _same(before: Any, now: Any) -> bool:
    if isinstance(now, np.ndarray):
        # Not bit for bit, so that a run can move to another machine.
        return np.shape(before) == now.shape and np.allclose(before, now, rtol=1e-9, atol=0, equal_nan=True)
    return bool(before == now)


def _fingerprint(problem: Problem, quantities: list[Any]) -> dict[str, Any]:
    """Describe a model by what it does, as its code cannot be compared."""
    prior = problem.prior
    values = prior.draw(np.random.default_rng(0), 16)
    parts: dict[str, Any] = {
        "the variables": repr([(v.name, v.example.shape) for v in prior.variables]),
        "the Simulators": repr(
            [(s.name, s.kernel if isinstance(s.kernel, str) else "") for s in problem.simulators]
        ),
        "the prior": prior.flatten(values),
        "the exact terms": problem.log_exact(values),
        "the quantity of interest": np.array([quantity.evaluate(values) for quantity in quantities]),
    }
    for simulator, params in zip(problem.simulators, trial_parameters(problem, 8), strict=False):
        name, n = repr(simulator.name), len(params[0]) if params else 8
        parts[f"the data of {name}"] = hashlib.sha256(simulator.data.tobytes()).hexdigest()
        parts[f"the summary of {name}"] = simulator.observed
        with np.errstate(all="ignore"):
            parts[f"the kernel of {name}"] = simulator.distance(1.5 * simulator.observed.reshape(1, -1) + 1)[
                1
            ]
            parts[f"the parameters of {name}"] = np.array([np.abs(p).sum() for p in params], dtype=float)
        first, again = (trial_summaries(simulator, params, n) for _ in range(2))
        if _same(first, again):  # a simulator with randomness of its own cannot be recognised
            parts[f"the simulator of {name}"] = first[:, :64]
    return parts


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        key = next((key for key, seen in arrays.items() if seen is value), f"a{len(arrays)}")
        arrays[key] = value
        return {"array": key}
    if dataclasses.is_dataclass(value):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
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
        return arrays[value["array"]]
    items = {key: _decode(item, arrays) for key, item in value["items"].items()}
    return _TYPES[value["type"]](**items) if "type" in value else items
