import pytest

from pymc_intlik.studies import read_reef_survey

# Made-up hauls in the survey's layout.
TABLE = """\
Zone  Year  Latitude Longitude  Depth  Score1  Score2
1 0 -10.5 140.25 NA 0.125 2
0 0 -10.75 140.5 7 9 2
1 1 -10.25 140.75 7 9 2
1 0 -10.125 141 8 -1.5e-1 2
"""
ROWS = [line.split() for line in TABLE.splitlines()]


def joined(separator, rows=ROWS):
    return "".join(separator.join(row) + "\n" for row in rows)


def read(tmp_path, content, **options):
    path = tmp_path / "trawl.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_reef_survey(path, **options)


SAVED = {
    "as distributed": TABLE,
    "csv": joined(","),
    "blank missing value": joined("\t").replace("NA", ""),
    "semicolons and decimal commas": joined(";").replace(".", ","),
    "quoted decimal commas": joined(",", [[f'"{cell.replace(".", ",")}"' for cell in row] for row in ROWS]),
    "byte-order mark and CRLF": joined(",").replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": joined("\t").encode("utf-16"),
    "upper case": TABLE.upper(),
    "title in a code page": ("Relevé du récif\n\n" + TABLE).encode("cp1252"),
    "columns reversed": joined(",", [row[::-1] for row in ROWS]),
    "R row names": joined(" ", [ROWS[0], *([f'"{i}"', *row] for i, row in enumerate(ROWS[1:]))]),
    "pandas index": joined(",", [[str(i or ""), *row] for i, row in enumerate(ROWS)]),
    "empty cells around": joined(";", [[*row, "", ""] for row in [*ROWS, [""] * 7]]),
    "typographic minus": TABLE.replace(" -", " \N{MINUS SIGN}"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_every_way_of_saving_gives_the_same_hauls(tmp_path, content):
    y, X, z = read(tmp_path, content)
    assert y.tolist() == [0.125, -0.15]
    assert X.to_dict("list") == {"intercept": [1, 1], "latitude": [-10.5, -10.125]}
    assert z.tolist() == [140.25, 141]


def test_other_hauls_can_be_chosen(tmp_path):
    assert read(tmp_path, TABLE, zone=None).z.tolist() == [140.25, 140.5, 141]
    assert read(tmp_path, TABLE, year=1).z.tolist() == [140.75]


BROKEN = {
    "no header line with Score1": TABLE.replace("Score1", "Score"),
    "no header line with Zone, Year": b"PK\x03\x04\x00\x00\xff",
    "two columns are named Score1": TABLE.replace("Score2", "score1"),
    "line 2: 6 values under 7": TABLE.replace("NA", ""),
    "line 2: 10 values under 7": joined(",").replace(".", ","),
    "line 2: Score1 is 'NA'": TABLE.replace("0.125 2", "NA 2"),
    "line 3: Zone is '#N/A'": TABLE.replace("\n0 0", "\n#N/A 0"),
    "other decimal mark": TABLE.replace("140.25", "140,25"),
    "Longitude is '14025', which is out of range": TABLE.replace("140.25", "14025"),
    "no haul with zone=1 and year=0": TABLE.replace("\n1 0", "\n1 1992"),
}


@pytest.mark.parametrize(("message", "content"), BROKEN.items(), ids=BROKEN)
def test_what_cannot_be_read_for_certain_is_refused(tmp_path, message, content):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
