import highspy
import numpy as np
import pytest

import scpjax as sj
from tests.io.samples import LP, QPS, assert_same, read_text


def test_lp_is_the_problem_of_its_mps_twin(tmp_path):
    found, wanted = read_text(tmp_path, ".lp", LP), read_text(tmp_path, ".qps", QPS)
    assert_same(found, wanted)
    assert (found.names.columns, found.names.rows) == (wanted.names.columns, wanted.names.rows)


@pytest.mark.parametrize(
    "old, new",
    [
        ("Maximize\n cost:", "MAX"),
        ("Subject To\n", "s.t. "),
        ("Subject To\n balance: x - y", "st -0 w + x - y"),
        ("Subject To", "such  that"),
        (" floor:", "Lazy Constraints\n floor:"),
        ("x - y = 0.25", "\n+1 x\n-1 y\n= 0.25\n"),
        (" balance: x - y", "Lazy Constraints -0 w + x - y"),
        ("x - y = 0.25", "x+-1y=.25"),
        ("x - y = 0.25", "2 * x - y - x + 1 == 1.25"),
        ("x - y = 0.25\n", "x - y = 0.25"),
        ("5 <= 2.5e+00 x <= 8", "8 >= 2.5 x >= 5"),
        ("0.5 y >= 1.25", "1.25 <= 0.5 y"),
        (">= 1.25", "=> 1.25 \\ a remark"),
        ("+ [ -2 x ^ 2 + x * y - y^2 ] / 2", "- [ 2 x*x - 3 x*y + 2 y*x + y ^2]/2"),
        ("x <= 6.5", "0 <= x <= 6.5"),
        ("x <= 6.5", "6.5 >= x"),
        ("y free", "-Infinity <= y <= +inf"),
        ("y free", "y >= -1e30"),
        ("End", "bin\ngen\nsemi\nend"),
    ],
)
def test_dialects(tmp_path, old, new):
    assert old in LP
    found = read_text(tmp_path, ".lp", LP.replace(old, new))
    assert_same(found, read_text(tmp_path, ".qps", QPS))


@pytest.mark.parametrize("name", ["inflow", "nancy", "e9", "bin", "end", "x[1,a-b]", "x(1)/2", "ü"])
def test_no_name_misleads(tmp_path, name):
    text = f"min\n 2 {name}\nst\n {name} >= 1\n c1: 3 {name} <= 9\nbounds\n {name} free\nend"
    problem = read_text(tmp_path, ".lp", text)
    cone = sj.Product(sj.Nonnegative(2))
    assert_same(problem, sj.ConeProgram([2], [[3], [-1]], [9, -1], cone))
    assert (problem.names.columns, problem.names.rows) == ((name,), ("c1_", "c1"))


def test_tiny_and_huge_entries_and_empty_parts_are_kept(tmp_path):
    text = "min\n {}\nst\n a: 1e-15 x + 1e25 y <= 1\n b: >= -2\n c: x <= inf\nend"
    A, b = [[1e-15, 1e25], [0, 0], [-1, 0], [0, -1]], [1, 2, 0, 0]
    for objective, P in {"": None, "[ 1e-14 x^2 ] / 2": [[1e-14, 0], [0, 0]]}.items():
        wanted = sj.ConeProgram([0, 0], A, b, sj.Product(sj.Nonnegative(4)), P)
        assert_same(read_text(tmp_path, ".lp", text.format(objective)), wanted)


def test_a_file_that_highs_wrote(tmp_path):
    # HiGHS would write a ranged row as two.
    wanted = read_text(tmp_path, ".mps", QPS.replace("    range     roof      3.0\n", ""))
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "model.mps"))
    highs.writeModel(str(tmp_path / "model.lp"))
    found = sj.read(tmp_path / "model.lp")
    order = [found.names.columns.index(name) for name in wanted.names.columns]
    np.testing.assert_array_equal(found.q[order], wanted.q)
    np.testing.assert_array_equal(np.asarray(found.P)[np.ix_(order, order)], np.asarray(wanted.P))

    def rows(problem, columns):
        return sorted(np.c_[np.asarray(problem.A)[:, columns], problem.b].tolist())

    assert rows(found, order) == rows(wanted, slice(None)) and found.offset == wanted.offset


@pytest.mark.parametrize(
    "new, warning, rows", [("x <= -6.5", "lower bound at 0", 7), ("X <= 6.5", "only in Bounds", 8)]
)
def test_doubtful_bounds_warn_at_the_caller(tmp_path, new, warning, rows):
    with pytest.warns(UserWarning, match=f"line 9: .*{warning}") as caught:
        assert read_text(tmp_path, ".lp", LP.replace("x <= 6.5", new)).cone.dim == rows
    assert caught[0].filename.endswith("samples.py")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "objective, costs, constant",
    [
        ("2.5d1 + 1.5D2", {"d1": 2.5, "D2": 1.5}, 0),
        ("2.d1+.5d2+3d3", {"d1": 2, "d2": 0.5, "d3": 3}, 0),
        ("2.5d+3x", {"d": 2.5, "x": 3}, 0),
        ("2.5e1 e1 + 1e+01 e + 2e", {"e1": 25, "e": 12}, 0),
        ("2e1x + 3E1 + 2ex", {"x": 20, "ex": 2}, 30),
        ("0x10 + x_(1,2) + km/h + y/2", {"x10": 0, "x_(1,2)": 1, "km/h": 1, "y/2": 1}, 0),
    ],
)
def test_where_a_number_ends(tmp_path, objective, costs, constant):
    problem = read_text(tmp_path, ".lp", f"min\n {objective}\nend")
    assert dict(zip(problem.names.columns, problem.q, strict=True)) == costs
    assert problem.offset == constant


@pytest.mark.parametrize(
    "objective, costs, warning",
    [
        ("1.5D+01 x", {"D": 1.5, "x": 1}, "only e and E"),
        ("2e1 + e1", {"e1": 1}, "'e1' is a variable"),
        ("2e1x + e1x", {"x": 20, "e1x": 1}, "'e1x' is a variable"),
        ("2e+3x + e", {"x": 2000, "e": 1}, "'e' is a variable"),
        ("2(x + y)", {"(x": 2, "y)": 1}, "one variable's name"),
        ("x + x/2", {"x": 1, "x/2": 1}, "one variable's name"),
        ("x + x;", {"x": 1, "x;": 1}, "one variable's name"),
        ("x–y", {"x–y": 1}, "one variable's name"),
        ("2×x", {"×x": 2}, "one variable's name"),
    ],
)
def test_doubtful_terms_follow_the_format_with_a_warning(tmp_path, objective, costs, warning):
    with pytest.warns(UserWarning, match=f"line 2: .*{warning}"):
        problem = read_text(tmp_path, ".lp", f"min\n {objective}\nend")
    assert dict(zip(problem.names.columns, problem.q, strict=True)) == costs


def with_rows(folder, rows):
    return read_text(folder, ".lp", f"min\n x + y\nst\n{rows}\nbounds\n x free\n y free\nend")


@pytest.mark.parametrize(
    "rows",
    [
        "2 <= x\n-x + y <= 3",
        "2 <= x\n+ y <= 3",
        "2 >= x\n-x + y >= -3",
        "2 <= x + 1\ny <= 3",
        "a: 2 <= x\n-x + y <= 3\nx <= 10",
    ],
)
def test_lines_that_are_one_row_or_two_are_refused(tmp_path, rows):
    with pytest.raises(sj.FileFormatError, match="line 5: this line may start a row"):
        with_rows(tmp_path, rows)


def test_a_wrapped_range_among_named_rows_is_one_row_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 5: .*part of the row before"):
        problem = with_rows(tmp_path, "a: 2 <= x\n+ y <= 3")
    assert (np.asarray(problem.A).tolist(), problem.b.tolist()) == ([[1, 1], [-1, -1]], [3, -2])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "rows, A, b",
    [
        ("2 <= x\nb: -x + y <= 3", [[-1, 1], [-1, 0]], [3, -2]),
        ("2 <= x\ny - x <= 3", [[-1, 1], [-1, 0]], [3, -2]),
        ("2 <= x + 1\nb: y <= 3", [[0, 1], [-1, 0]], [3, -1]),
        ("2 <= x +\ny <= 3", [[1, 1], [-1, -1]], [3, -2]),
        ("2 <= x + 4 *\ny <= 3", [[1, 4], [-1, -4]], [3, -2]),
        ("2 <= x + y\n<= 3", [[1, 1], [-1, -1]], [3, -2]),
        ("2 <= x\n+ y", [[-1, -1]], [-2]),
        ("x\n+ y <= 3\n2 <= x <= 4", [[1, 1], [1, 0], [-1, 0]], [3, 4, -2]),
    ],
)
def test_lines_with_one_reading(tmp_path, rows, A, b):
    problem = with_rows(tmp_path, rows)
    assert (np.asarray(problem.A).tolist(), problem.b.tolist()) == (A, b)


def test_the_last_of_two_bounds_counts_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 5: this replaces an earlier bound on 'x'"):
        problem = read_text(tmp_path, ".lp", "min\n x\nbounds\n x <= 1\n x <= 2\nend")
    assert problem.b.tolist() == [2, 0]
