"""Capture histories in their three layouts."""

from collections import Counter

import pandas as pd
import pytest
from support import SHARED, needs_shared

from headcount.errors import InputError
from headcount.tables.histories.reading import HistoryOptions, read_histories

SEX = {"sex": ["male", "female"]}
BIRDS = {("0110", "male"): 2, ("0110", "female"): 1, ("1001", "female"): -1, ("0001", "male"): 1}


def read(source, states=(), **keys):
    return read_histories(source, HistoryOptions(**keys), states=states)


def tally(found):
    counts = Counter()
    for row, codes in enumerate(found.codes):
        history = "".join("." if code < 0 else str(code) for code in codes)
        key = (history, *(values[row] for values in found.groups.values()))
        counts[key] += int(found.counts[row]) * (-1 if found.lost[row] else 1)
    return dict(counts)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.inp", "/* birds;\n two groups */\r\n0110 2 1 ;\n1001 0 -1; /* died */\n1111 0 0;\n0001\t1 0;"),
        ("a.INP", "proc title birds;\nproc chmatrix occasions=4;\n0110 2\n1; 1001 0 -1;0001 1 0\n"),
        ("a.inp", "0110 2 1\n1001 0 -1\n0001 1 0\n0000 3 0\n"),
        ("a.txt", "0110 2 1;\n1001 0 -1;\n0001 1 0;\n"),
        ("a.csv", 'ch,sex,freq\n"0110",Male,2\n0110,Female,1\n1001,Female,-1\n0001,Male,1\n'),
        ("a.csv", "ch,females,males\n0110,1,2\n1001,-1,0\n0001,0,1\n"),
        ("a.csv", "h1;h2;h3;h4;males;females\n0;1;1;0;2;1\n1;0;0;1;0;-1\n0;0;0;1;1;0"),
        ("a.csv", "y4,y3,y2,y1,F,M\n0,1,1,0,1,2\n1,0,0,1,-1,0\n1,0,0,0,0,1\n"),
        ("a.csv", "1981,1982,1983,1984,male,female\n0,1,1,0,2,1\n1,0,0,1,0,-1\n0,0,0,1,1,0\n"),
        ("a.csv", "sex,May,June,July,Aug,n\nmale,0,1,1,0,2\nfemale,0,1,1,0,1\nfemale,1,0,0,1,-1\nmale,0,0,0,1,1\n"),
    ],
)
def test_every_layout_gives_the_same_birds(write, name, text):
    found = read(write(text, name), groups=SEX)
    assert tally(found) == BIRDS
    assert found.levels == SEX
    assert len(set(found.ids)) == 4


def test_covariates_and_labels_of_an_inp_file(write):
    path = write("/* A7 */ 101 1 0 12.5 3;\n/* B2 */ 1.1 0 1 -0.25 4;\n", "a.inp")
    found = read(path, groups=SEX, covariates=["weight", "age"])
    assert tally(found) == {("101", "male"): 1, ("1.1", "female"): 1}
    assert (found.table.covariate("weight").tolist(), found.ids.tolist()) == ([12.5, -0.25], ["A7", "B2"])
    assert read(path).table.covariate("covariate2").tolist() == [3, 4]
    assert read(path, groups=SEX, where={"sex": "female"}).ids.tolist() == ["B2"]


def test_crossed_groups(write):
    groups = {"sex": ["m", "m", "f"], "site": [1, 2, 1]}
    assert tally(read(write("11 1 0 3;\n10 0 2 0;", "a.inp"), groups=groups)) == {
        ("11", "m", 1): 1, ("11", "f", 1): 3, ("10", "m", 2): 2,
    }  # fmt: skip


def test_leading_zeros_that_were_dropped(write):
    expected = {("0110",): 1, ("1001",): 1, ("0001",): 1}
    assert tally(read(pd.DataFrame({"ch": [110, 1001, 1]}))) == expected
    assert tally(read(write("ch\n110\n1001\n1\n"), occasions=4)) == expected


def test_letters_are_numbered_as_the_states_or_as_listed(write):
    path = write("N0B 1;\n0BB 2;", "a.inp")
    assert tally(read(path, states=["N", "B", "dead"])) == {("102",): 1, ("022",): 2}
    assert tally(read(path)) == {("201",): 1, ("011",): 2}
    assert tally(read(path, codes=["X", "N", "B"])) == {("203",): 1, ("033",): 2}


def test_a_count_of_captures_is_not_taken_for_a_frequency(write):
    found = read(write("ch,count\n110,2\n110,2\n100,1\n"))
    assert tally(found) == {("110",): 2, ("100",): 1}
    assert 'count = "count"' in found.table.notes[-1]


@pytest.mark.parametrize(
    ("name", "text", "keys", "message"),
    [
        ("a.inp", "110 1;\n101 1\n111 1;\n100 1;", {}, "line 2.*semicolon"),
        ("a.inp", "110 1;\n1010 1;\n011 1;", {}, "line 2.*4 occasions"),
        ("a.inp", "110 1;\n/* open\n101 1;", {}, "line 2.*never closed"),
        ("a.inp", "110 1;\n1O1 1;", {}, "line 2, place 2: 'O'"),
        ("a.inp", "110 1;\n101 1.5;", {}, "line 2.*'1.5' is not a number of individuals"),
        ("a.inp", "110 1 25;\n101 1 31;", {}, "frequencies or covariates"),
        ("a.inp", "110 1;", {"groups": SEX}, "1 number after the history.*expects 2"),
        ("a.inp", "110 1 0 0;\n101 0 0 1;", {"groups": SEX}, "List every group"),
        ("a.inp", "/* nothing */", {}, "no capture histories"),
        ("a.inp", "000 4;", {}, "ever seen"),
        ("a.inp", "110 1 0;", {"groups": SEX, "where": {"sex": "mael"}}, "Did you mean 'male'"),
        ("a.csv", "ch\n110\n1001\n1\n", {}, "occasions = 4"),
        ("a.csv", "ch,w\n1.10011E+15,2\n", {}, "line 2.*rounded to a number"),
        ("a.csv", "ch,sex\n110,male\n101,femal\n", {"groups": SEX}, "line 3.*Did you mean 'female'"),
        ("a.csv", "ch\n110\n101\n", {"groups": SEX}, "no column 'sex'"),
        ("a.csv", "y1,y2,y3\n1,,1\n1,1,\n", {}, "line 2.*write 0"),
        ("a.csv", "y1,y2,y3\n1,0,1\n1,1,-1\n", {}, "line 3, column 'y3'"),
        ("a.csv", "y1,y2,z1,z2\n1,0,1,1\n1,1,0,1\n", {}, "cannot tell"),
        ("a.csv", "ring,ch\nA,110\nA,101\n", {"id": "ring"}, "line 3.*used twice"),
    ],
)
def test_faults_name_their_place_and_fix(write, name, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(write(text, name), **keys)


@needs_shared
def test_the_dippers_in_both_layouts():
    inp, csv = (read(SHARED / "data" / name, groups=SEX) for name in ("dipper.inp", "dipper.csv"))
    assert tally(inp) == tally(csv)
    assert Counter(inp.groups["sex"].tolist()) == {"male": 141, "female": 153}
    assert (inp.codes.T @ inp.counts).tolist() == [22, 60, 78, 80, 88, 98, 93]


@needs_shared
def test_the_swifts_and_the_capsids():
    swifts, capsids = (read(SHARED / "data" / name) for name in ("aa.inp", "capsid.inp"))
    assert (swifts.codes.shape, Counter(swifts.groups["group"].tolist())) == ((128, 8), {1: 35, 2: 93})
    assert (capsids.codes.shape, capsids.counts.sum(), capsids.counts[capsids.lost].sum()) == ((231, 13), 1189, 7)
    assert tally(capsids)["0000001010000",] == 10
