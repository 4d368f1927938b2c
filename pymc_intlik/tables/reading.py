"""Makes one table of simulations from what was passed as `simulations=`, and lays one out for the user."""

import glob
import hashlib
import itertools
import json
import lzma
import math
import os
import weakref
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._utils.formats import differences
from .._utils.supervision import supervised
from .._utils.validation import Array
from .._utils.versions import group
from ..findings import report
from ..model.reader import ModelReader
from ..problem.prior import Values
from ..problem.problem import Problem
from ..problem.quantity import Labels, element_names
from ..problem.simulator import Simulator
from ..results.base import Result, origin_of
from ..simulation.options import Options
from ..simulation.table import Simulations
from ..simulation.trace import simulation_record
from ..thresholds import MOST_REPEATED
from .cells import Block
from .columns import Columns, as_text
from .text import BLOCK_CELLS, TextFile

# Parameters and summaries, which take 800 MB; and the files that are read for them, in a few minutes.
MOST_NUMBERS, MOST_BYTES = 10**8, 4 * 10**9
_ROUGH_COUNT = 1.3  # times the limit, that a file's first rows must forecast for it to be refused unread
_PARQUET_BUFFER = 2**18  # bytes for each column; with none, whole columns are held
_ALL_ALIKE = 1.1  # distinct rows for each set of parameters, with which its repeats hardly ever differ
_SUMMED = 1e-6  # relative gap, within which a last row is the total of the others
NEEDS_A_MODEL = (
    "No model found. A table needs one, for the priors and the observed data: give each parameter a prior, add "
    'pm.Simulator("y", il.external, a, b, observed=y), and call this inside `with model:` or pass model=.'
)
NEEDS_A_SIMULATOR = (
    "simulations= needs a pm.Simulator, and the model has none. If the table's program runs elsewhere, declare it "
    'as in pm.Simulator("y", il.external, a, b, observed=y).'
)
_OWN_NAMES = "pymc_intlik_names"  # marks the table of a trace, to which the user's `columns` do not apply
_SMALLER = "Pass a part of it, such as a random tenth, and let propose_simulations add what that lacks."

# Fits of many data sets share one copy of their table. Files that were read last are not parsed again.
_in_use = weakref.WeakValueDictionary[tuple[int, int], Simulations]()
_last_files: dict[str, Simulations] = {}


def given_table(simulations: Any, columns: Any, reader: ModelReader, options: Options) -> Simulations | None:
    """Return the table that a call was given, if any, after checking the options that go with it."""
    if simulations is None:
        if columns is not None:
            raise ValueError(
                "columns names those of a table. Pass the table as simulations=, or leave it out."
            )
        return None
    if not reader.simulated:
        raise ValueError(NEEDS_A_SIMULATOR)
    with supervised(options.simulation_timeout):  # reading a model can take trial calls
        problem = reader.problem
    if options.max_simulations is not None:
        problem.require_live()
    elif unused := options.changed("cores", "executor", "checkpoint", "on_error", "simulation_timeout"):
        report(
            "unused_option",
            f"No simulations are added to the table, so {unused} have no effect. Leave them out, or pass "
            "max_simulations.",
        )
    return read_simulations(simulations, problem, reader.labels, columns)


def read_simulations(sources: Any, problem: Problem, labels: Labels, columns: Any) -> Simulations:
    """Return the rows of a DataFrame, a file, a pattern of files, a fit or a trace, or of a list of those."""
    wanted, parts = Columns(problem, labels, columns), _listed(sources)
    opened = [_opened(part, wanted) for part in parts]
    forecast = sum(map(_forecast_rows, opened)) * (problem.prior.size + problem.observed.size)
    if forecast > MOST_NUMBERS:
        raise _too_large()
    key = _key_of_files(opened, problem)
    if key in _last_files:
        table = _last_files[key]
    else:
        _last_files.clear()
        table = _joined((block for part in opened for block in _blocks(part, wanted)), problem)
        _last_files.update({key: table} if key else {})
    _report_on(table)
    return table


def as_frame(simulations: xr.Dataset) -> pd.DataFrame:
    """Return the `simulations` group of a trace with a column for each element, and without a copy."""
    columns = dict[str, Array]()
    for name, array in simulations.data_vars.items():
        dims = [str(dim) for dim in array.dims[1:]]
        labels = Labels({}, {str(name): dims}, {dim: array[dim].values for dim in dims}, {}, {})
        columns |= elements(str(name), array.values, labels)
    return pd.DataFrame(columns, copy=False)


def elements(name: str, values: Array, labels: Labels | None) -> dict[str, Array]:
    """Return a column for each element of a variable, whose `values` have a row for each simulation."""
    names = map(as_text, element_names(name, values.shape[1:], labels))
    return dict(zip(names, values.reshape(len(values), math.prod(values.shape[1:])).T, strict=True))


def _listed(sources: Any) -> list[Any]:
    """Return each source by itself, with a pattern as its files, and no file twice."""
    parts, paths = list[Any](), set[Path]()
    for source in sources if isinstance(sources, list | tuple | set | Iterator) else [sources]:
        if not isinstance(source, str | os.PathLike):
            parts.append(source)
            continue
        given = Path(source).expanduser()
        matches = [given] if given.exists() else sorted(map(Path, glob.glob(str(given))))
        if not matches:
            raise FileNotFoundError(f"simulations names {str(source)!r}, and there is no such file.")
        for path in matches:
            if not path.is_file():
                raise ValueError(
                    f"{str(path)!r} is not a file. Pass a pattern, such as {str(path / '*.csv')!r}."
                )
            if path.resolve() not in paths:
                paths.add(path.resolve())
                parts.append(path)
    if (size := sum(path.stat().st_size for path in paths)) > MOST_BYTES:
        raise ValueError(
            f"The table has {size / 1e9:.1f} GB of files, over the limit of {MOST_BYTES / 1e9:g}. {_SMALLER}"
        )
    return parts


def _too_large() -> ValueError:
    return ValueError(
        f"The table has over {MOST_NUMBERS:,} parameters and summaries, which is the limit. {_SMALLER}"
    )


def _opened(source: Any, columns: Columns) -> Any:
    """Return a DataFrame, a text file, or a Parquet file's path."""
    if isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, Path):
        origin = origin_of(source) if isinstance(source, Result) else source
        return _of_a_trace(getattr(origin, "trace", source), columns.problem)
    with source.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return source
    if start == b"\x89HDF":
        with xr.open_datatree(source, engine="h5netcdf") as tree:
            return _of_a_trace(tree.children.get("trace", tree).load(), columns.problem)
    try:
        return TextFile.examine(source, columns)
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"{str(source)!r} cannot be read: {error}") from None


def _of_a_trace(trace: Any, problem: Problem) -> pd.DataFrame:
    """Return a trace's simulations, after checking that they are of this experiment."""
    if group(trace, "posterior") is None:
        raise TypeError(
            "simulations must be a DataFrame, the path of a CSV or Parquet file, a fit, a fresh curve, a trace, "
            f"or a list of those, not a {type(trace).__name__}."
        )
    if (simulations := group(trace, "simulations")) is None:
        raise ValueError(
            "That fit or trace keeps no table of simulations. Only the emulator's does: the draws of ABC were chosen "
            "for their match to the data, and so cannot stand for the simulator."
        )
    if simulations.attrs.get("condensed"):
        raise ValueError(
            "That run's data were too long to keep, so it has only statistics of them, which no other run can use. "
            "Take other curves from the fit or the trace itself. To be able to add simulations, run with checkpoint=."
        )
    stored, data = (
        json.loads(simulations.attrs.get("record", "{}")),
        group(trace, "observed_data") or xr.Dataset(),
    )
    earlier = {}
    for simulator in problem.simulators:
        if simulator.name in data and data[simulator.name].size != simulator.data.size:
            raise ValueError(
                f"Those simulations are of {data[simulator.name].size} values of {simulator.name!r}, and the data now "
                f"have {simulator.data.size}. A table serves only data of one size, so simulate afresh."
            )
        if simulator.name in data:
            earlier[simulator.name] = data[simulator.name].values.reshape(simulator.data.shape)
    first: Values = {str(name): array.values[:1] for name, array in simulations.data_vars.items()}
    shapes = {var.name: var.example.shape for var in problem.prior.variables}
    if all(
        name in first and first[name].shape[1:] == shapes[name]
        for one in problem.parameters
        for name in one.reads
    ):
        now = {
            key: np.array(x) for key, x in simulation_record(problem, first, earlier).items() if key in stored
        }
        for part in differences(stored, now, rtol=1e-6):
            raise ValueError(
                f"Those simulations were made for another model: the difference is in {part}. Simulate afresh, or "
                "for another sum_stat pass a table of the raw data."
            )
    frame = as_frame(simulations)
    frame.attrs[_OWN_NAMES] = True
    return frame


def _forecast_rows(part: Any) -> float:
    if isinstance(part, TextFile):
        return part.path.stat().st_size / part.row_bytes / _ROUGH_COUNT
    return len(part) if isinstance(part, pd.DataFrame) else _parquet(part).metadata.num_rows


def _parquet(path: Path) -> Any:
    from pyarrow import parquet  # here, as it is slow to load

    try:
        return parquet.ParquetFile(path, buffer_size=_PARQUET_BUFFER, pre_buffer=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"{str(path)!r} cannot be read as Parquet: {error}") from None


def _key_of_files(parts: list[Any], problem: Problem) -> str:
    """Name all that decides how text files are read; empty if that includes a sum_stat, which cannot be compared."""
    if not all(isinstance(part, TextFile) for part in parts):
        return ""
    variables = [(var.name, var.discrete) for var in problem.prior.variables]
    plain = [one.name for one in problem.simulators if one.keeps_its_data]
    key = [repr((variables, [one.name for one in problem.simulators]))]
    for part in parts:
        if len(part.places.parameters) < len(variables) or not set(part.places.data) <= set(plain):
            return ""
        with part.path.open("rb") as file:
            key += [hashlib.file_digest(file, "sha256").hexdigest(), repr(part.places)]
    return " ".join(key)


def _blocks(part: Any, columns: Columns) -> Iterator[Block]:
    if isinstance(part, TextFile):
        try:
            yield from part.blocks()
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise ValueError(f"{str(part.path)!r} cannot be read to its end: {error}") from None
        return
    if isinstance(part, pd.DataFrame) and part.attrs.get(_OWN_NAMES):
        columns = Columns(columns.problem, columns.labels, None)
    for frame, source in _frames(part):
        frame = _with_plain_columns(frame)
        header = [str(name) for name in frame.columns]
        yield Block(frame, header, columns.locate(header, source), source)


def _frames(part: Any) -> Iterator[tuple[pd.DataFrame, str]]:
    if isinstance(part, pd.DataFrame):
        step = max(BLOCK_CELLS // max(part.shape[1], 1), 1)
        yield from ((part.iloc[start : start + step], "the DataFrame") for start in range(0, len(part), step))
        return
    file, start = _parquet(part), 0
    for batch in file.iter_batches(max(BLOCK_CELLS // max(file.metadata.num_columns, 1), 1)):
        frame = batch.to_pandas(ignore_metadata=True)
        yield frame.set_axis(range(start, start := start + len(frame))), repr(str(part))


def _with_plain_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Make columns of a named index, and of each element of cells that hold arrays."""
    more = {
        name: frame.index.get_level_values(name).to_numpy()
        for name in frame.index.names
        if name and name not in frame
    }
    kept = []
    for position, (name, column) in enumerate(frame.items()):
        cells = column.tolist() if column.dtype == object else []
        shapes = {np.shape(cell) for cell in cells if isinstance(cell, list | np.ndarray)}
        if len(shapes) != 1:
            kept.append(position)
            continue
        shape = shapes.pop()
        arrays = [cell if isinstance(cell, list | np.ndarray) else np.full(shape, np.nan) for cell in cells]
        more |= elements(str(name), np.array(arrays), None)
    return pd.concat([frame.iloc[:, kept], pd.DataFrame(more, frame.index)], axis=1) if more else frame


def _joined(blocks: Iterable[Block], problem: Problem) -> Simulations:
    """Join the blocks, or return the last table if they are that one again."""
    rng, shapes = np.random.default_rng(0), (problem.prior.size, problem.observed.size)
    parts = (_read(block, problem, rng) for block in blocks)
    whole, last, same = [np.empty((0, width)) for width in shapes], _in_use.get(shapes), 0
    if last is not None:
        for new in parts:
            known = last[same : same + len(new[0])]
            if not all(map(partial(np.array_equal, equal_nan=True), new, (known.x, known.summaries))):
                parts = itertools.chain([new], parts)  # type: ignore[assignment]
                break
            same += len(known)
        else:
            if same == len(last):
                return last
        whole = [last.x[:same].copy(), last.summaries[:same].copy()]
    for new in parts:
        for own, rows in zip(whole, new, strict=True):
            # In place, as joining the blocks at the end would take twice the memory.
            own.resize((len(own) + len(rows), own.shape[1]), refcheck=False)
            own[len(own) - len(rows) :] = rows
        if sum(own.size for own in whole) > MOST_NUMBERS:
            raise _too_large()
    for own in whole:
        own.flags.writeable = False  # as fits share them
    table = _in_use[shapes] = Simulations(whole[0], whole[1])
    return table


def _read(block: Block, problem: Problem, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the parameters and the summaries in the rows that are not empty."""
    numbers, places, prior = block.numbers(), block.places, problem.prior
    rows = np.flatnonzero(~np.all([np.isnan(column) for column in numbers.values()], axis=0))

    def cells(positions: list[int]) -> Array:
        return np.array([numbers[i][rows] for i in positions]).T

    x = np.empty((len(rows), prior.size))
    if len(places.parameters) < len(prior.variables) and len(rows):
        # No simulator is given the others, so their values cannot matter to it.
        x = prior.flatten(prior.draw(rng, len(rows)))
    for var in [var for var in prior.variables if var.name in places.parameters]:
        x[:, var.columns] = own = cells(positions := places.parameters[var.name])
        with np.errstate(invalid="ignore"):
            wrong = np.argwhere(~np.isfinite(own) | (var.discrete and own % 1 != 0))
        for row, column in wrong[:1]:
            raise ValueError(
                f"The value in {block.place(rows[row], positions[column])} is {own[row, column]:g}, but {var.name!r} "
                f"must be a {'whole' if var.discrete else 'finite'} number, also where a simulation failed. Mend or "
                "remove that row."
            )
    summaries = np.hstack([_summaries(one, block, cells, len(rows)) for one in problem.simulators])
    summaries[~np.isfinite(summaries).all(axis=1)] = np.nan
    if len(rows) > 2 and x[-1].any() and _is_total(x) and _is_total(summaries):
        raise ValueError(
            f"The numbers in {block.place(rows[-1])} are the totals of those above. Remove that row."
        )
    return x, summaries


def _is_total(rows: Array) -> bool:
    return bool(np.allclose(np.nansum(rows[:-1], axis=0), rows[-1], rtol=_SUMMED, atol=0))


def _summaries(simulator: Simulator, block: Block, cells: Any, n: int) -> Array:
    """Summarise the rows that have data, and take the others' summaries as they stand."""
    places, name = block.places, simulator.name
    given = name in places.summaries
    if simulator.keeps_its_data and not given:
        return cells(places.data[name])
    summaries = cells(places.summaries[name]) if given else np.full((n, simulator.observed.size), np.nan)
    if name in places.data:
        data = cells(places.data[name])
        if (whole := np.isfinite(data).all(axis=1)).any():
            summaries[whole] = simulator.summarise_each(data[whole].reshape(-1, *simulator.data.shape))
    return summaries


def _report_on(table: Simulations) -> None:
    if failed := np.flatnonzero(~table.succeeded).tolist():
        report(
            "failed_simulations",
            f"{len(failed):,} of the table's {len(table):,} simulations have no result, the first being number "
            f"{failed[0] + 1:,}. They count as failed, so parameters are penalised by their chance of failing. If "
            "they were merely never finished, remove those rows.",
        )
    if (sets := _distinct(table.x)) < (1 - MOST_REPEATED) * len(table):
        distinct = _distinct(table.x, table.summaries)
        if distinct < min((1 - MOST_REPEATED) * len(table), _ALL_ALIKE * sets):
            report(
                "repeated_rows",
                f"{len(table) - distinct:,} of the table's {len(table):,} rows repeat another, in their parameters "
                "and their results, so the stated errors are too small. Remove the copies, as with "
                "DataFrame.drop_duplicates, and give each simulation its own seed.",
            )


def _distinct(*parts: Array) -> int:
    hashes = [pd.util.hash_pandas_object(pd.DataFrame(part, copy=False), index=False) for part in parts]
    return len(pd.DataFrame(dict(enumerate(hashes))).drop_duplicates())
