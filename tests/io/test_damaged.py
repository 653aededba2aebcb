import gzip
import pickle
import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import scpjax as sj
from tests.io.samples import SAMPLES, read_text

# The text to replace, its replacement, the line to blame and the cause.
FAULTS = {
    ".dat-s": [
        ("2 = variables", "two", 2, "whole number"),
        ("{3, -2}", "3 0", 4, "cannot be 0"),
        ("{3, -2}", "3 -2 4", 4, "found another"),
        ("+1.5", "1,5", 5, "found another"),
        ("1 1 1 3 0.5", "1 1 1 4 0.5", 8, r"column 4 is out of range \(1 to 3\)"),
        ("1 1 1 3 0.5", "1 1 0 3 0.5", 8, "row 0 is out of range"),
        ("1 1 1 3 0.5", "3 1 1 3 0.5", 8, "matrix 3 is out of range"),
        ("1 1 1 3 0.5", "1 3 1 3 0.5", 8, "block 3 is out of range"),
        ("1 1 1 3 0.5", "1 1 1.5 3 0.5", 8, "whole number"),
        ("1 1 1 3 0.5", "1 1 1 3 nan", 8, "not a finite"),
        ("1 1 1 3 0.5", "1 1 1 3 1e999", 8, "too large"),
        ("1 1 1 3 0.5", "1 1 1 3 1+2j", 8, r"\.dat-c"),
        ("1 1 1 3 0.5", "1 1 1 3", 8, "expected entry"),
        ("1 1 1 3 0.5", "1 1 1 3 0.5\n1 1 1 3 0.5", 9, "already given on line 8"),
        ("1 1 1 3 0.5", "1 1 1 3 0.5\n1 1 3 1 0.6", 9, "mirror image on line 8"),
        ("1 2 1 1 2.0", "1 2 1 2 2.0", 9, "off the diagonal"),
        ("4.5", "4.5\n*INTEGER\n*1", 13, "integer variables"),
        ("4.5", "4.5\n*INTEGERS*\n*1", 13, "integer variables"),
        ("4.5", "4.5\n *RANK1 blocks\n*1", 13, "rank-one"),
        ("4.5", "4.5*^-3", 12, "not a finite"),
        ("4.5", "4.5\n*RANK1\n*1", 13, "rank-one"),
        ("4.5", "4.5\0\0", 12, "binary"),
    ],
    ".dat-c": [
        ("1.25+0j", "1.25+1j", 9, "must be real"),
        ("0.5+0.25j", "0.5-0.25j", 7, "mirror image"),
    ],
    ".cbf": [
        ("VER\n3", "", 4, "starts with the line VER"),
        ("MAX", "MOST", 6, "MIN or MAX"),
        ("QR 3", "EXP 6", 26, "size of EXP must be 3"),
        ("QR 3", "ONENORM 3", 26, "'ONENORM' is not supported"),
        ("QR 3", "@0:POW* 3", 26, r"entry 0 of POW\*CONES"),
        ("CON\n5 3\nL= 1", "POWCONES\n1 2\n2\n1\n1\nCON\n5 3\n@0:POW 1", 29, "at least 2"),
        ("QR 3", "QR 1", 26, "at least 2"),
        ("QR 3", "QR 4", 23, "add up to 6"),
        ("PSDCON", "INT\n1\n0\nPSDCON", 18, "integer variables"),
        ("PSDCON", "PSDVARRANK1\n1\n0\nPSDCON", 18, "rank-one.*Delete that section"),
        ("PSDCON", "PSDCONRANK1\n1\n0\nPSDCON", 18, "rank-one.*Delete that section"),
        ("PSDCON", "CHANGE", 18, "second problem"),
        ("PSDCON", "POWCONES\n1 2\n2\n1\n0\nPSDCON", 22, "must be positive"),
        ("PSDCON", "POWCONES\n1 2\n2\n1\n1e-17\nPSDCON", 22, "too far apart"),
        ("PSDCON", "POWCONES\n1 3\n2\n1\n1\nPSDCON", 19, "announces 3 weights"),
        ("PSDCON", "PSDCONE", 18, "unknown keyword 'PSDCONE'"),
        ("PSDCON", "PSDVAR", 18, "already given on line 8"),
        ("ACOORD\n4", "ACOORD\n3", 48, "count in ACOORD"),
        ("ACOORD\n4", "ACOORD\n5", 50, "entry 5 of 5"),
        ("4 2 4.5", "5 2 4.5", 48, r"constraint 5 is out of range \(0 to 4\)"),
        ("4 2 4.5", "4 -1 4.5", 48, "variable -1 is out of range"),
        ("4 2 4.5", "3 1 4.5", 48, "already given on line 47"),
        ("0 1 1 6.5", "0 3 1 6.5", 60, "row 3 is out of range"),
        ("0 1 1 6.5", "", 59, "truncated"),
    ],
    ".qps": [
        (" G  floor", " X  floor", 9, "type of a row"),
        (" G  floor", " G  roof", 9, "already given on line 8"),
        ("floor     0.5", "flor      0.5", 14, "'flor' is not declared"),
        ("floor     0.5", "balance   0.5", 14, "already given"),
        ("floor     0.5", "floor     0,5", 14, "not a finite"),
        ("floor     0.5", "floor", 14, "pairs of row and value"),
        ("    w  ", "    x  ", 15, "resumes"),
        ("    w  ", "    M 'MARKER' 'INTORG'\n    w  ", 15, "integer variables"),
        ("rhs       roof", "other     roof", 18, "second set"),
        ("0.25", "1e30", 17, "infinite"),
        ("8.0", "1e30", 20, "has a range.*must be finite"),
        ("RANGES", "RANGE", 19, "section"),
        ("UP bound     x", "UP bound     v", 22, "'v' is not declared"),
        ("UP bound", "UI bound", 22, "integer"),
        ("UP bound", "UB bound", 22, "unknown type"),
        ("QUADOBJ", "QCMATRIX roof", 25, "quadratic constraints"),
        ("QUADOBJ", "QMATRIX", 27, "symmetric"),
        ("QUADOBJ", "QUADOBJ\n y x 0.5", 28, "already given on line 26"),
        ("ENDATA", "", 28, "truncated"),
        ("ENDATA", "ENDATA\nROWS", 30, "after ENDATA"),
        ("ENDATA", "ENDATA\nNAME\nQMATRIX", 31, "after ENDATA.*delete lines 29 to 30"),
        ("ENDATA", "QMATRIX\nENDATA", 29, "after QUADOBJ on line 25. Keep one"),
        ("QUADOBJ", "QMATRIX\n y x 0.5000001", 26, "mirror is 0.5"),
        ("range     roof", "*RNG*     rof ", 20, "'rof' is not declared.*column 1"),
        ("range     roof      3.0", "*RNG* roof 3,0", 20, "not a finite"),
        ("range     roof", "range     $roof", 20, "not declared"),
        ("floor     0.5", "floor     1_0", 14, "not a finite"),
    ],
    ".lp": [
        ("Maximize", "Best", 2, "starts with Minimize or Maximize"),
        ("Maximize\n cost:", "max:", 2, "lp_solve"),
        ("] / 2", "]", 3, "followed by / 2"),
        ("y^2", "y^3", 3, r"expected \^ 2"),
        ("0 y", "y^2", 3, r"inside \[ \] / 2"),
        ("1.5 x", "1,5 x", 3, "found ','"),
        ("1.5 x", "1.5E+01 x y", 3, "found 'y'"),
        ("1.5 x", "1e999 x", 3, "too large"),
        ("-2 x ^ 2", "1e308 x^2 + 1e308 x^2", 3, "more than float64"),
        ("1.5 x", "nan x", 3, "neither"),
        ("Subject To", "Subjects", 5, "a section such as Subject To"),
        ("x - y", "x y", 5, "found 'y'"),
        ("x - y", "x---y", 5, "expected a variable"),
        ("= 0.25", "= w", 5, "expected a number"),
        ("= 0.25", "= 0.25 w", 5, "single number"),
        ("= 0.25", "= 0,25", 5, "single number"),
        ("= 0.25", "= inf", 5, "infinite"),
        ("= 0.25", "= 1 -> x >= 1", 5, "indicator"),
        ("x - y", "x + [ y^2 ]", 5, "quadratic constraint"),
        ("x <= 8", "x >= 8", 6, "two limits"),
        ("= 0.25", "= 2.5D-01", 5, "single number"),
        ("Bounds", "Bounds:", 8, "section or name a row"),
        ("floor", "roof", 7, "already given on line 6"),
        ("x <= 6.5", "2 x <= 6.5", 9, "expected a variable"),
        ("End", "Generals\n x\nEnd", 13, "integer variables"),
        ("End", "Binaries x\nEnd", 12, "integer variables"),
        ("End", "SOS\n s: S1:: x:1 y:2\nEnd", 13, "special ordered sets"),
        ("End", "", 11, "truncated"),
        ("End", "End\n x >= 1", 13, "after End"),
    ],
}


@pytest.mark.parametrize(
    "extension, old, new, line, cause", [(key, *row) for key in FAULTS for row in FAULTS[key]]
)
def test_fault_names_file_line_and_cause(tmp_path, extension, old, new, line, cause):
    with pytest.raises(sj.FileFormatError, match=f"model{extension}, line {line}: .*{cause}"):
        read_text(tmp_path, extension, SAMPLES[extension].replace(old, new, 1))


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "empty"),
        (b"PK\x03\x04rest", "zip archive"),
        (gzip.compress(SAMPLES[".cbf"].encode())[:-9], "gzip data are truncated"),
        (b"<html>Not found</html>", "<html>"),
    ],
    ids=["empty", "zip", "gzip", "web page"],
)
@pytest.mark.parametrize("extension", SAMPLES)
def test_wrong_content(tmp_path, extension, content, cause):
    with pytest.raises(sj.FileFormatError, match=cause) as caught:
        read_text(tmp_path, extension, content)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    "extension, marker", [(".qps", "ENDATA"), (".lp", "End"), (".dat-s", "2 1 3 2 -0")]
)
def test_every_cut_before_the_last_part_is_noticed(tmp_path, extension, marker):
    text = SAMPLES[extension]
    for end in range(text.index(marker) + len(marker)):
        with pytest.raises(sj.FileFormatError):
            read_text(tmp_path, extension, text[:end])


JUNK = ["", " ", "\n", "0", "-1", "7", "1e400", "1e30", "nan", "9" * 12, "9" * 40, "x", "é", "1j"]


@pytest.mark.filterwarnings(
    "ignore:.*(negative upper bound|only in Bounds|CBF version|earlier bound)"
)
@pytest.mark.parametrize("extension", SAMPLES)
@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(0, 999), st.sampled_from(JUNK)), min_size=1, max_size=3))
def test_any_damage_gives_a_sound_problem_or_one_line(tmp_path_factory, extension, edits):
    pieces = re.split(r"(\s+)", SAMPLES[extension])
    for position, junk in edits:
        pieces[position % len(pieces)] = junk
    text = "".join(pieces)
    try:
        problem = read_text(tmp_path_factory.getbasetemp(), extension, text)
    except (sj.FileFormatError, sj.TooLargeError) as error:
        found = re.fullmatch(rf".*model{extension}, line (\d+): .+", str(error))
        assert found and 1 <= int(found[1]) <= text.count("\n") + 1
    else:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(problem))
