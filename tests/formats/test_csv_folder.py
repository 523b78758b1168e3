import re

import numpy as np
import pandas as pd
import pytest

import idaes_soc as soc
from tests.formats.models import SMALL, assert_same, assert_same_by_name

pytestmark = pytest.mark.unit

CLEAN = {
    "Gy": ",L,V\nT°1,1.5,-2.25\nP2,0.5,1234.5\nF3,3,0\n",
    "Gyd": ",F,zF\nT°1,0.25,1\nP2,2,-0.125\nF3,7,8\n",
    "Juu": ",L,V\nL,2,0.5\nV,0.5,3\n",
    "Jud": ",F,zF\nL,1,2.5\nV,-3,4\n",
    "Wd": ",Wd\nF,0.25\nzF,8\n",
    "Wn": ",Wn\nT°1,1.285\nP2,0.1\nF3,0.5\n",
}


def folder(path, edit=str, encoding="utf-8", **replaced):
    for key, text in (CLEAN | replaced).items():
        (path / f"{key}.csv").write_bytes(edit(text).encode(encoding))
    return path


def european(text):
    return text.replace(",", ";").replace(".", ",")


EDITS = {
    "semicolons and decimal commas": european,
    "semicolons": lambda t: t.replace(",", ";"),
    "tabs": lambda t: t.replace(",", "\t"),
    "tabs and decimal commas": lambda t: european(t).replace(";", "\t"),
    "spaces": lambda t: t.replace(",", "   "),
    "quoted decimal commas": lambda t: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', t),
    "thousands": lambda t: european(t).replace("1234", "1.234"),
    "declared separator": lambda t: "sep=;\n" + european(t),
    "title": lambda t: "Gains; run 3, final\n\n" + t,
    "title with a number": lambda t: "Plant data\nYear,2024,,\n" + t,
    "empty rows": lambda t: "\n" + t.replace("\n", "\n,,\n\n"),
    "empty columns": lambda t: "".join(f",{line},,\n" for line in t.splitlines()),
    "stray spaces": lambda t: t.replace(",", " , ").replace("\n", "\u00a0\n "),
    "Windows line ends": lambda t: t.replace("\n", "\r\n"),
    "typographic minus": lambda t: t.replace("-", "\u2212"),
    "named corner": lambda t: "tag name" + t,
    "no corner": lambda t: t[1:],
}


@pytest.mark.parametrize("name", EDITS)
def test_untidy_files_equal_clean_ones(tmp_path, name):
    assert_same(soc.load(folder(tmp_path, EDITS[name])), SMALL)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_unicode_encodings(tmp_path, encoding):
    assert_same(soc.load(folder(tmp_path, encoding=encoding)), SMALL)


def test_code_pages(tmp_path):
    with pytest.warns(soc.SocWarning, match="Windows-1252"):
        assert_same(soc.load(folder(tmp_path, encoding="cp1252")), SMALL)
    folder(tmp_path, lambda text: text.replace("P2", "Д2"), "cp1251")
    assert soc.load(tmp_path, encoding="cp1251").measurements[1] == "Д2"


@pytest.mark.parametrize(
    "replaced",
    [
        {"Gyd": ",zF,F\nf3,8,7\nT°1,1,0.25\nP2,-0.125,2\n"},
        {"Gy": ",T°1,P2,F3\nL,1.5,0.5,3\nV,-2.25,1234.5,0\n"},
        {"Jud": ",V,L\nF,-3,1\nzF,4,2.5\n"},
        {"Juu": ",V,L\nL,0.5,2\nV,3,0.5\n"},
        {"Wn": "F3,P2,T°1\n0.5,0.1,1.285\n"},
        {"Wn": "F3,0.5\nP2,0.1\nT°1,1.285\n"},
        {"Wn": "Wn,name\n1.285,T°1\n0.1,P2\n0.5,F3\n"},
        {"Wn": "1.285\n0.1\n0.5\n"},
        {"Wn": "noise\n1.285\n0.1\n0.5\n"},
        {"Wd": ",F,zF\nzF,0,8\nF,0.25,0\n"},
        {"Wd": ",zF,F\nWd,8,0.25\n"},
    ],
)
def test_layouts_are_aligned_by_name(tmp_path, replaced):
    assert_same_by_name(soc.load(folder(tmp_path, **replaced)), SMALL)


@pytest.mark.parametrize("writer", ["numpy", "european", "pandas"])
def test_files_without_names(tmp_path, writer):
    for key in CLEAN:
        path = tmp_path / f"{key.lower()}.CSV"
        if writer == "pandas":
            pd.DataFrame(getattr(SMALL, key)).to_csv(path)
        else:
            np.savetxt(path, getattr(SMALL, key), delimiter=",", fmt="%g")
        if writer == "european":
            path.write_text(european(path.read_text()))
    local = soc.load(tmp_path)
    for key in CLEAN:
        assert np.array_equal(getattr(local, key), getattr(SMALL, key))


@pytest.mark.parametrize(
    ("replaced", "message"),
    [
        ({"Gy": CLEAN["Gy"].replace("0.5", "n/a")}, r"Gy.csv, row 3, column 2: 'n/a' is not"),
        ({"Gy": CLEAN["Gy"].replace("1.5", "NaN")}, r"Gy.csv, row 2, column 2: 'NaN' is not"),
        ({"Gy": CLEAN["Gy"].replace(",0\n", ",\n")}, "row 4, column 3: the cell is empty"),
        ({"Gy": CLEAN["Gy"].replace("1.5", "1,5")}, "Gy.csv, row 2, column 4"),
        ({"Wn": european(CLEAN["Wn"]).replace("1,2", "1.2")}, "'1.285' is ambiguous"),
        ({"Wn": CLEAN["Wn"].replace(".", ",")}, "Wn.csv"),
        ({"Wn": CLEAN["Wn"].replace("P2", "P22")}, "Wn.csv names 'P22'.*Did you mean 'P2'"),
        ({"Wn": CLEAN["Wn"].replace("P2", "F3")}, "Wn.csv names 'F3' twice"),
        ({"Wn": CLEAN["Wn"].replace("P2,0.1\n", "")}, "Wn.csv lacks the measurements P2"),
        ({"Wd": ",F,zF\nF,1,2\nzF,0,1\n"}, "neither a vector nor a diagonal"),
        ({"Wd": "0.25\n8\n", "Jud": ",zF,F\nL,2.5,1\nV,4,-3\n"}, "Wd.csv.*order is ambiguous"),
        ({"Wn": CLEAN["Wn"].replace("1.285", "?")}, "Wn.csv, row 2, column 2"),
        ({"Juu": ""}, "Juu.csv holds no numbers"),
        ({"g_y": CLEAN["Gy"]}, "holds Gy twice"),
    ],
)
def test_doubtful_files_name_the_place_and_the_cause(tmp_path, replaced, message):
    with pytest.raises(soc.FileError, match=message):
        soc.load(folder(tmp_path, **replaced))


def test_the_decimal_option_settles_an_ambiguous_number(tmp_path):
    folder(tmp_path, european, Wn=CLEAN["Wn"])
    (tmp_path / "Wn.csv").write_text("T°1;1.285\nP2;0,1\nF3;0,5\n", encoding="utf-8")
    assert soc.load(tmp_path, decimal=",").Wn.tolist() == [1285, 0.1, 0.5]


def test_a_column_of_notes_is_left_out_with_a_warning(tmp_path):
    folder(tmp_path, Wn="tag,noise,unit\nT°1,1.285,K\nP2,0.1,kPa\nF3,0.5,kg/s\n")
    with pytest.warns(soc.SocWarning, match="Wn.csv: column 3 holds text"):
        assert_same(soc.load(tmp_path), SMALL)
