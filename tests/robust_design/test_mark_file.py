import random

import pytest

from mcmc_engine.errors import InputError
from mcmc_engine.surveys.mark_file import name_fields, read_inp


def rows(table):
    return table.to_frame().to_numpy().tolist()


def test_comments_line_ends_and_wrapped_records():
    text = "/* a title;\r\n on two lines */\r\n/*A*/0011 1 0 2.5;\r\n\r\n01.0\t0 -2\r\n  1e1 ; /* B */\x1a"
    table = read_inp(text, "x.inp")
    assert rows(table) == [["0011", "1", "0", "2.5"], ["01.0", "0", "-2", "1e1"]]
    assert table.lines.tolist() == [3, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("011 1;\n101 1\n110 1;", 'line 2: this record does not end with ";"'),
        ("011 1\n101 1\n", 'line 1: this record does not end with ";"'),
        ("011 1;\n101 1", 'line 2: this record does not end with ";"'),
        ("011 1;\n101 1\n1.00 1;", 'line 2: this record does not end with ";"'),
        ("011 1;\n/* open\n101 1;", "line 2: this comment is never closed"),
        ("011 1;\n101;", "line 2: a record needs a history and a frequency"),
        ("011 1;\n011 1;\n101 1 2;", "line 3: this record has 2 numbers"),
        ("011 one;", 'line 1: "one" is not a number'),
        ("0,1,1 1;", "line 1: .* is not a history"),
        ("/* nothing */", "no records"),
    ],
)
def test_faults_are_placed(text, message):
    with pytest.raises(InputError, match=message):
        read_inp(text, "x.inp")


def test_fields_become_groups_and_covariates():
    table = name_fields(read_inp("011 2 0 7;\n101 0 -1 8;", "x.inp"), ["male", "female"], ["length"])
    assert list(table.columns) == ["history", "frequency", "group", "length"]
    assert rows(table)[::3] == [["011", "2", "male", "7"], ["101", "-1", "female", "8"]]
    assert table.lines.tolist() == [1, 2, 1, 2]


def test_fields_are_guessed_only_where_there_is_no_doubt():
    clear = name_fields(read_inp("011 1 0 0.5;\n101 0 1 2;", "x.inp"), None, None)
    assert clear["group"].levels == ["1", "2"] and "covariate_1" in clear
    doubtful = read_inp("011 3 2;\n101 1 4;", "x.inp")
    with pytest.raises(InputError, match="frequencies or covariates"):
        name_fields(doubtful, None, None)
    with pytest.raises(InputError, match="must name that many"):
        name_fields(doubtful, ["a", "b"], ["length"])
    with pytest.raises(InputError, match="must be distinct"):
        name_fields(doubtful, None, ["Group"])


def test_any_text_gives_a_table_or_an_input_error():
    pieces = [
        "0101",
        "1.0",
        "1",
        "0",
        "-2",
        "1e999",
        " ",
        " ",
        " 1;",
        ";",
        "\n",
        "\r",
        "/*",
        "*/",
        "/",
        "é\0",
    ]
    rng, tables = random.Random(1), 0
    for _ in range(4000):
        text = "".join(rng.choices(pieces, k=rng.randrange(10))) + rng.choice(["", " 1;"])
        try:
            table = name_fields(read_inp(text, "x.inp"), rng.choice([None, ["a"]]), rng.choice([None, ["x"]]))
        except InputError as error:
            assert str(error).startswith("x.inp")
        else:
            tables += len(table) > 0
    assert tables > 50


def test_written_records_are_read_back():
    rng = random.Random(2)
    for _ in range(200):
        length, width = rng.randrange(2, 9), rng.randrange(1, 4)
        records = [
            ["".join(rng.choices("01.", k=length)), *(str(rng.randrange(-3, 40)) for _ in range(width))]
            for _ in range(rng.randrange(1, 6))
        ]
        gaps = [" ", "\t", "  /* ; 01 */ ", "/**/"]
        text = "".join(rng.choice(gaps).join(words) + rng.choice([";\n", " ;\r\n", ";"]) for words in records)
        assert rows(read_inp(text, "x.inp")) == records
