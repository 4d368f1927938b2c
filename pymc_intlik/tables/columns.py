"""Which of a table's columns hold a model's parameters, and which the output of its simulators."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._utils.validation import Array
from ..problem.problem import Problem
from ..problem.quantity import Labels, element_names
from ..problem.simulator import Simulator

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # after which a spreadsheet would compute a cell
_SEEN = "_observed"  # PyMC's suffix for data that have gaps
_LISTED = 12  # names in a message

# Ever looser ways to compare names. The last is for R, which turns b[0] into b.0., and for a header after a #.
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    lambda name: "".join(name.split()).removeprefix("'"),
    lambda name: "".join(name.split()).removeprefix("'").casefold(),
    lambda name: re.sub(r"\W+", "_", name).strip("_").casefold(),
)


class MissingColumnsError(ValueError):
    """A header lacks some columns, though it has `found` those of so many variables."""

    def __init__(self, message: str, found: int) -> None:
        super().__init__(message)
        self.found = found


def as_text(name: str) -> str:
    """Return a column's name so that a spreadsheet keeps it as text. The mark is ignored when it is read back."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) else name


def listed(names: Sequence[Any]) -> str:
    """Write some names for a message."""
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(repr(str(name)[:40]) for name in names[:_LISTED]) + more


@dataclass
class Places:
    """The positions of the columns, by variable or Simulator. A Simulator may have both data and summaries."""

    parameters: dict[str, list[int]] = field(default_factory=dict)
    data: dict[str, list[int]] = field(default_factory=dict)
    summaries: dict[str, list[int]] = field(default_factory=dict)

    @property
    def used(self) -> list[int]:
        """All of them."""
        return [
            i for part in (self.parameters, self.data, self.summaries) for own in part.values() for i in own
        ]


class _Header:
    """A table's names, among which others are looked up."""

    def __init__(self, names: Sequence[str], source: str) -> None:
        self.names, self.source = names, source
        self.positions = [defaultdict[str, list[int]](list) for _ in _SPELLINGS]
        for spell, positions in zip(_SPELLINGS, self.positions, strict=True):
            for i, name in enumerate(names):
                positions[spell(name)].append(i)

    def find(self, name: str) -> int | None:
        for spell, positions in zip(_SPELLINGS, self.positions, strict=True):
            found = positions.get(spell(name), []) if spell(name) else []
            if len(found) > 1:
                raise ValueError(
                    f"Columns {found[0] + 1} and {found[1] + 1} of {self.source} could both be {name!r}. Rename one."
                )
            if found:
                return found[0]
        return None

    def find_all(self, namings: list[list[str]]) -> list[int]:
        """Return the positions under the first naming that is complete; none if there is no such naming."""
        for names in namings:
            found = [i for i in map(self.find, names) if i is not None]
            if len(found) == len(names):
                return found
        return []


class Columns:
    """The columns that a model needs. The user has `given` the names of some, and the rest are ArviZ's labels."""

    def __init__(self, problem: Problem, labels: Labels, given: Any) -> None:
        self.problem, self.labels = problem, labels
        self.given = self._checked(given)
        self.needed = {name for formula in problem.parameters for name in formula.reads}

    def locate(self, names: Sequence[str], source: str) -> Places:
        """Find the columns in a header."""
        header, places, missing = _Header(names, source), Places(), {}
        for var in self.problem.prior.variables:
            namings = self._namings(var.name, var.example.shape)
            if found := header.find_all(namings):
                places.parameters[var.name] = found
            elif var.name in self.needed or var.name in self.given:
                missing[var.name] = namings[0]
        for simulator in self.problem.simulators:
            raw, summarised = self._outputs(simulator)
            if found := header.find_all(raw):
                places.data[simulator.name] = found
            elif simulator.name not in self.given:
                # A program that has only summaries may call them y[0], y[1].
                summarised = summarised + _by_position(simulator.name, simulator.observed.shape)
            if found := header.find_all(summarised):
                places.summaries[simulator.name] = found
            elif simulator.name not in places.data:
                missing[simulator.name] = (raw or summarised)[0]
        if missing:
            raise self._lacking(header, missing, len(places.used))
        self._require_each_once(header, places)
        return places

    def _checked(self, given: Any) -> dict[str, list[str]]:
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f'columns must be a dict such as {{"y": ["n0", "n1"]}}, not {given!r}.')
        sizes = {var.name: {var.example.size} for var in self.problem.prior.variables}
        for simulator in self.problem.simulators:
            sizes[simulator.name] = {simulator.data.size, simulator.observed.size}
            sizes[f"{simulator.name}_summary"] = {simulator.observed.size}
            if simulator.seen is not None:
                sizes[simulator.name.removesuffix(_SEEN)] = {_observed_places(simulator).size}
        checked = {}
        for name, own in (given or {}).items():
            if name not in sizes:
                raise ValueError(
                    f"columns names {name!r}, but its keys are the model's own names, {listed(list(sizes))}, and its "
                    "values are the table's."
                )
            checked[name] = [str(own)] if isinstance(own, str | int) else [str(one) for one in own]
            if len(checked[name]) not in sizes[name]:
                counts = " or ".join(map(str, sorted(sizes[name])))
                raise ValueError(f"columns gives {len(checked[name])} for {name!r}, which needs {counts}.")
        return checked

    def _namings(self, name: str, shape: tuple[int, ...]) -> list[list[str]]:
        if name in self.given:
            return [self.given[name]]
        return [element_names(name, shape, self.labels), *_by_position(name, shape)]

    def _outputs(self, simulator: Simulator) -> tuple[list[list[str]], list[list[str]]]:
        """Return the namings of its data, and of its summaries. Columns that could be either are data."""
        name, summary = simulator.name, f"{simulator.name}_summary"
        if name in self.given and len(self.given[name]) != simulator.data.size:
            return [], [self.given[name]]
        if summary in self.given and name not in self.given:
            return [], [self.given[summary]]
        raw = self._namings(name, simulator.data.shape)
        if simulator.seen is not None and name not in self.given:
            # What is simulated is the whole data set, so the values that were observed go by their places in it.
            kept = _observed_places(simulator)
            whole = self._namings(name.removesuffix(_SEEN), kept.shape)
            raw = [*(np.array(names)[kept.ravel()].tolist() for names in whole), *raw]
        return raw, self._namings(summary, simulator.observed.shape)

    def _lacking(self, header: _Header, missing: dict[str, list[str]], found: int) -> MissingColumnsError:
        gaps = "; and ".join(self._gap(header, name, wanted) for name, wanted in missing.items())
        example = ", ".join(f"{name!r}: [...]" for name in missing)
        return MissingColumnsError(
            f"In {header.source} there is {gaps}. Its columns are {listed(header.names)}. Rename them, or say which "
            f"they are, as in columns={{{example}}}.",
            found,
        )

    def _gap(self, header: _Header, name: str, wanted: list[str]) -> str:
        gap = f"no column {listed([one for one in wanted if header.find(one) is None])} for {name!r}"
        for simulator in self.problem.simulators:
            if simulator.name == name and name not in self.given and simulator.observed.size != len(wanted):
                gap += f", nor its summaries, {listed(element_names(f'{name}_summary', simulator.observed.shape))}"
        return gap

    def _require_each_once(self, header: _Header, places: Places) -> None:
        """Refuse a column that is used twice, and elements beyond the model's, which show another size of data."""
        used, loosely = places.used, _SPELLINGS[-1]
        if len(set(used)) < len(used):
            twice = header.names[next(i for i in used if used.count(i) > 1)]
            raise ValueError(
                f"The column {twice!r} of {header.source} would stand for two of the model's values. Give each its own."
            )
        spare = [header.names[i] for i in sorted(set(range(len(header.names))) - set(used))]
        for part in (places.parameters, places.data, places.summaries):
            for name, own in part.items():
                first = loosely(header.names[own[0]])
                stem = re.sub(r"(_\d+)+$", "", first)
                if name in self.given or f"{name}_summary" in self.given or first == loosely(name):
                    continue
                more = [one for one in spare if re.fullmatch(rf"{re.escape(stem)}(_\d+)+", loosely(one))]
                if more and stem != first and not name.endswith(_SEEN):  # gaps leave columns unused
                    raise ValueError(
                        f"There are more columns for {name!r} in {header.source} than the model has values: "
                        f"{listed(more)}. A table serves only data of the size that it was simulated for. To use "
                        f"some of its columns, name them, as in columns={{{name!r}: [...]}}."
                    )


def _observed_places(simulator: Simulator) -> Array:
    """Mark them in the whole data set, also if PyMC's mask covers only its leading axes."""
    assert simulator.seen is not None
    return simulator.seen.repeat(simulator.data.size // int(simulator.seen.sum()), axis=-1)


def _by_position(name: str, shape: tuple[int, ...]) -> list[list[str]]:
    """Return namings that number the elements: by each axis, or straight through. A lone one needs no number."""
    size = math.prod(shape)
    return [element_names(name, shape), element_names(name, (size,)), *([[name]] if size == 1 else [])]
