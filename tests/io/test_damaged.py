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
        ("QR 3", "EXP 3", 26, "'EXP' is not a symmetric cone"),
        ("QR 3", "@0:POW 3", 26, "POW' is not a symmetric cone"),
        ("QR 3", "QR 1", 26, "at least 2"),
        ("QR 3", "QR 4", 23, "add up to 6"),
        ("PSDCON", "INT\n1\n0\nPSDCON", 18, "integer variables"),
        ("PSDCON", "POWCONES", 18, "power cones"),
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
        ("RANGES", "RANGE", 19, "section"),
        ("UP bound     x", "UP bound     v", 22, "'v' is not declared"),
        ("UP bound", "UI bound", 22, "integer"),
        ("UP bound", "UB bound", 22, "unknown type"),
        ("QUADOBJ", "QCMATRIX roof", 25, "quadratic constraints"),
        ("QUADOBJ", "QMATRIX", 27, "symmetric"),
        ("QUADOBJ", "QUADOBJ\n y x 0.5", 28, "already given on line 26"),
        ("ENDATA", "", 28, "truncated"),
        ("ENDATA", "ENDATA\nROWS", 30, "after ENDATA"),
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


@pytest.mark.parametrize("extension, marker", [(".qps", "ENDATA"), (".dat-s", "2 1 3 2 -0")])
def test_every_cut_before_the_last_part_is_noticed(tmp_path, extension, marker):
    text = SAMPLES[extension]
    for end in range(text.index(marker) + len(marker)):
        with pytest.raises(sj.FileFormatError):
            read_text(tmp_path, extension, text[:end])


JUNK = ["", " ", "\n", "0", "-1", "7", "1e400", "1e30", "nan", "9" * 12, "9" * 40, "x", "é", "1j"]


@pytest.mark.filterwarnings("ignore:.*negative upper bound")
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
        assert "HiGHS" not in str(error)
    else:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(problem))
