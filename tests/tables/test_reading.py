"""However a table was saved, it gives the clean one's numbers, or a message that says where and why not."""

import gzip

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_intlik as il
from pymc_intlik.model.reader import ModelReader
from pymc_intlik.tables import reading
from tests.harness import said
from tests.tables import problems

CLEAN = problems.box(n=40)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
LINES = TEXT.splitlines()
READER = ModelReader(problems.model())


def read(source, columns=None, reader=READER):
    table = reading.read_simulations(source, reader.problem, reader.labels, columns)
    return np.hstack([table.x, table.summaries])


def saved(folder, content, name="table.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def with_line(number, text):
    return "\n".join([*LINES[: number - 1], text, *LINES[number:]])


SAME = {
    "clean": TEXT,
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "spaces": CLEAN.to_string(index=False, float_format="{:.17g}".format),
    "bars": CLEAN.to_csv(index=False, sep="|"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "a byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "Windows": ("Température\n" + TEXT).replace("\n", "\r\n").encode("cp1252"),
    "a title": "Runs of a and b, second try\n\n" + TEXT,
    "a header as a comment": "# " + TEXT,
    "an index": CLEAN.to_csv(),
    "R's row names": "\n".join(
        ['"a","b","y.0.","y.1."', *(f'"{i}",{x}' for i, x in enumerate(LINES[1:], 1))]
    ),
    "capitals and blanks": with_line(1, " A, B , Y[0],Y[1]"),
    "empty rows": "\n".join([*LINES[:5], "", ",,,", *LINES[5:], "", ""]),
    "files joined by cat": "\n".join([*LINES[:9], LINES[0], *LINES[9:]]),
    "other columns and order": CLEAN.assign(note='a, "b"').iloc[:, ::-1].to_csv(index=False),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_gives_the_clean_numbers(name, tmp_path):
    np.testing.assert_array_equal(read(saved(tmp_path, SAME[name])), CLEAN)


def test_other_sources_do_too(tmp_path):
    CLEAN.to_parquet(tmp_path / "table.parquet")
    for task, rows in enumerate((CLEAN[:10], CLEAN[10:10], CLEAN[10:])):
        rows.to_csv(tmp_path / f"task-{task}.csv", sep=",;\t"[task])
    for source in (
        tmp_path / "table.parquet",
        str(tmp_path / "task-*.csv"),
        [tmp_path / "task-0.csv", tmp_path / "task-0.csv", CLEAN[10:]],
        saved(tmp_path, gzip.compress(TEXT.encode()), "table.csv.gz"),
        CLEAN.set_index("a"),
        CLEAN[["a", "b"]].assign(y=list(CLEAN[["y[0]", "y[1]"]].to_numpy())),
    ):
        np.testing.assert_array_equal(read(source), CLEAN)
    renamed = CLEAN.set_axis(["start", "b", "n0", "n1"], axis=1)
    np.testing.assert_array_equal(read(renamed, {"a": "start", "y": ["n0", "n1"]}), CLEAN)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.floats(-1e30, 1e30), min_size=4, max_size=4),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ",")]),
    st.booleans(),
)
def test_any_number_survives_any_dialect(tmp_path_factory, row, dialect, index):
    table = pd.concat([CLEAN[:3], pd.DataFrame([row], columns=CLEAN.columns)], ignore_index=True)
    text = table.to_csv(sep=dialect[0], decimal=dialect[1], index=index)
    np.testing.assert_array_equal(read(saved(tmp_path_factory.mktemp("dialect"), text)), table)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(7, "1,2,three,4"), r"'three' in line 7, column 'y\[0\]', of .* is not a number"),
        (with_line(7, "1,,3,4"), "line 7, column 'b', .* must be a finite number"),
        (with_line(7, "1,2,3,4,5"), "more fields in line 7"),
        (with_line(7, '1,2,"1,234",4'), "line 7.*decimals or thousands"),
        (SAME["decimal commas"] + "1.234,5;2;3;4\n", "line 42.*has a point"),
        ("a b y[0] y[1] node\n1 2 3 4 5\n1 3 4 5\n", "too few fields in line 3"),
        (with_line(1, "a,b,y[0],z"), r"no column 'y\[1\]' for 'y'.*columns="),
        (with_line(1, "a,c,y[0],z"), r"no column 'b' for 'b'; and no column 'y\[1\]'.*columns={'b': .*'y': "),
        (CLEAN.assign(x=0).to_csv(index=False).replace(",x", ",b"), "could both be 'b'"),
        (CLEAN.assign(**{"y[2]": 0}).to_csv(), "more columns for 'y'"),
        (TEXT + ",".join(map(str, CLEAN.sum())), "line 42 .* totals"),
        ("", "is empty"),
        (b"PK\x03\x04\0\0", "is not text"),
    ],
)
def test_what_cannot_be_read_is_named(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        said(read, saved(tmp_path, content))


def test_a_file_that_changes_is_read_again(tmp_path):
    assert len(read(saved(tmp_path, TEXT))) == 40
    np.testing.assert_array_equal(read(saved(tmp_path, with_line(2, "1,2,3,4")))[0], [1, 2, 3, 4])


@pytest.mark.parametrize("cell", ["", "NA", "nan", "inf", "#NUM!"])
def test_a_row_without_a_result_has_failed(cell, tmp_path):
    table, (message,) = said(read, saved(tmp_path, with_line(4, f"1,2,{cell},4")))
    np.testing.assert_array_equal(table[2], [1, 2, np.nan, np.nan])
    assert "1 of the table's 40 simulations have no result" in message


def test_raw_data_are_summarised_and_summaries_are_taken_as_they_are():
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        rates = pm.Exponential("rate", 1, dims="site")
        pm.Simulator("y", il.external, rates, sum_stat=lambda y: y.sum(axis=0), observed=np.ones((3, 2)))
    reader, data = ModelReader(model), np.arange(12.0).reshape(2, 3, 2)
    rates = pd.DataFrame({"rate[north]": [1, 2], "rate[south]": [3, 4]})
    raw = rates.assign(**{f"y[{i}, {j}]": data[:, i, j] for i, j in np.ndindex(3, 2)})
    summed = rates.assign(first=[6, 24], second=[9, 27])
    for table in (read(raw, None, reader), read(summed, {"y": ["first", "second"]}, reader)):
        np.testing.assert_array_equal(table, [[1, 3, 6, 9], [2, 4, 24, 27]])


def test_data_with_gaps_take_the_columns_of_their_own_places():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pm.Simulator("y", il.external, pm.Normal("a"), observed=np.array([2, np.nan, 3]))
    table, reader = pd.DataFrame({"a": [1], "y[0]": 2, "y[1]": 3, "y[2]": 4}), ModelReader(model)
    np.testing.assert_array_equal(read(table, None, reader), [[1, 2, 4]])
    np.testing.assert_array_equal(
        read(table.set_axis([*"apqr"], axis=1), {"y": [*"pqr"]}, reader), [[1, 2, 4]]
    )


def test_a_table_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MOST_NUMBERS", 100)
    monkeypatch.setattr(reading, "_blocks", None)
    CLEAN.to_parquet(tmp_path / "table.parquet")
    for source in (CLEAN, saved(tmp_path, TEXT), tmp_path / "table.parquet"):
        with pytest.raises(ValueError, match="over 100 parameters and summaries"):
            read(source)


def test_a_name_that_a_spreadsheet_would_compute_is_written_as_text(tmp_path):
    with pm.Model() as model:
        pm.Simulator("y", il.external, pm.Normal("=1+1"), observed=0.0)
    batch = il.propose_simulations(5, model=model, random_seed=0)
    assert list(batch) == ["'=1+1", "seed"]
    text = batch.assign(y=range(5)).to_csv()
    np.testing.assert_array_equal(read(saved(tmp_path, text), None, ModelReader(model))[:, 0], batch["'=1+1"])
