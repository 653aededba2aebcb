import codecs
import gzip
import re
import sys

import numpy as np
import pytest

import scpjax as sj
from tests.io.samples import QPS, ROOT2, SAMPLES, assert_same, read_text


def test_sdpa_mirrors_either_triangle(tmp_path):
    A, b = np.zeros((8, 2)), np.zeros(8)
    A[3, 0], A[6, 0], A[4, 1], A[7, 1] = -0.5 * ROOT2, -2, 0.75 * ROOT2, -4.5
    b[0], b[7] = -1.25, 3.5
    cone = sj.Product(sj.Semidefinite(3), sj.Nonnegative(2))
    problem = read_text(tmp_path, ".dat-s", SAMPLES[".dat-s"])
    assert_same(problem, sj.ConeProgram([1.5, -0.25], A, b, cone))
    assert isinstance(problem.A.data, np.ndarray) and len(problem.A.data) == 4


def test_complex_sdpa_conjugates_the_mirror_and_counts_it_once(tmp_path):
    problem, cone = read_text(tmp_path, ".dat-c", SAMPLES[".dat-c"]), sj.ComplexSemidefinite(3)
    constant = [[0, 0.5 - 0.25j, 0], [0.5 + 0.25j, 0, 0], [0, 0, 0]]
    linear = [[0, 0, 1.5 - 0.25j], [0, 1.25, 2j], [1.5 + 0.25j, -2j, 0]]
    assert problem.cone == sj.Product(cone)
    np.testing.assert_allclose(cone.unpack(-problem.b), constant)
    np.testing.assert_allclose(cone.unpack(-np.asarray(problem.A)[:, 0]), linear)


def test_cbf_with_every_section(tmp_path):
    A, b = np.zeros((15, 6)), np.zeros(15)
    A[0, 5], b[0] = -3.5, -1.25
    A[1:4, :3] = [[-1 / ROOT2, -ROOT2, 0], [-1 / ROOT2, ROOT2, 0], [0, 0, -4.5]]
    A[7, 2], b[6] = -0.5 * ROOT2, 6.5
    A[10:, 1:] = np.diag([1, -1, -1, -1, -1])
    rows = sj.Zero(1), sj.SecondOrder(3), sj.Semidefinite(3)
    cone = sj.Product(*rows, sj.Nonnegative(2), sj.Semidefinite(2))
    wanted = sj.ConeProgram([-2.5, 0, 0, 0, -1.5 * ROOT2, 0], A, b, cone, None, 7.25, negated=True)
    assert_same(read_text(tmp_path, ".cbf", SAMPLES[".cbf"]), wanted, rtol=1e-15)


def test_qps_with_every_section(tmp_path):
    equal = [[1, -1, 0, 0.25], [0, 0, 1, 0.75]]
    upper = [[2.5, 0, 0, 8], [1, 0, 0, 6.5]]
    lower = [[-2.5, 0, 0, -5], [0, -0.5, 0, -1.25], [-1, 0, 0, 0]]
    rows, cone = np.array(equal + upper + lower), sj.Product(sj.Zero(2), sj.Nonnegative(5))
    P = [[2, -0.5, 0], [-0.5, 1, 0], [0, 0, 0]]
    wanted = sj.ConeProgram([-1.5, 0, 2.25], rows[:, :3], rows[:, 3], cone, P, -4.5, negated=True)
    assert_same(read_text(tmp_path, ".qps", QPS), wanted)


SAVED_FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "unmarked UTF-16": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: codecs.BOM_UTF32_LE + text.encode("utf-32-le"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "blank lines": lambda text: "\n" + text.replace("\n", "  \n \t\n"),
    "indented": lambda text: text.replace("\n", "\n  "),
    "not indented": lambda text: re.sub("\n +", "\n", text),
    "accents": lambda text: text.replace("\n", " Mészáros\u2028 1\n", 1),
    "code page": lambda text: text.replace("\n", " Mészáros… 1\n", 1).encode("cp1252"),
    "Fortran": lambda text: re.sub(r"(\d)e", r"\1D", text),
    "typeset": lambda text: text.replace(" -", "\xa0\u2212"),
    "no final newline": str.rstrip,
    "DOS ending": lambda text: text + "\x1a",
    "gzip under a plain name": lambda text: gzip.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("extension", SAMPLES)
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_files_as_people_save_them(tmp_path, extension, form):
    if (extension, form) == (".lp", "Fortran"):
        pytest.skip("In an LP file D starts a name.")
    saved = read_text(tmp_path, extension, SAVED_FORMS[form](SAMPLES[extension]))
    assert_same(saved, read_text(tmp_path, extension, SAMPLES[extension]))


@pytest.mark.parametrize("extension", SAMPLES)
def test_upper_case_and_gzipped_names(tmp_path, extension):
    packed = read_text(
        tmp_path, f"{extension}.gz".upper(), gzip.compress(SAMPLES[extension].encode())
    )
    assert_same(packed, read_text(tmp_path, extension, SAMPLES[extension]))


@pytest.mark.parametrize(
    "extension, old, new",
    [
        (".dat-s", "{+1.5, -2.5e-01}", "1.5\n-.25 = costs"),
        (".dat-s", "1 1 1 3 0.5", "1.0, 1, 3, 1, 0.5 * a remark"),
        (".cbf", "PSDCON", "INT\n0\nPSDCON"),
        (".qps", "balance", "bal nce"),
        (".qps", "    rhs   ", "          "),
        (".qps", " bound ", "       "),
        (".qps", "roof", "RHS "),
        (".qps", "OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE"),
        (".qps", " N  cost", " N  first\n N  cost"),
        (".qps", "FR bound     y", "MI bound y\n UP bound y 1e30"),
        (".qps", "FR bound     y", "LO bound y -Inf"),
        (".qps", "QUADOBJ", "QMATRIX\n y x 0.5"),
        (".qps", "QUADOBJ", "QSECTION cost"),
        (".qps", "QUADOBJ", "QMATRIX\n y x 0.5000000000000001"),
        (".qps", "rhs  ", "*RHS*"),
        (".qps", "range", "*RNG*"),
        (".qps", "range", "*"),
        (".qps", " w ", " *w "),
        (".qps", "floor", "$floor"),
        (".qps", "\nRHS", "\n  * the limits of 2024\nRHS\n   *****"),
        (".qps", "\nENDATA", "\nENDATA\n * the end"),
        (".qps", "-2.25", "-2.25    $ roof 1"),
        (".qps", "bound     y", "bound     y $free"),
        (".qps", " E  balance", " E  balance $ in tonnes"),
        (".qps", "OBJSENSE\n    MAX", "*SENSE:Maximize"),
        (".qps", "OBJSENSE", "*SENSE:Minimize\nOBJSENSE"),
        (".dat-s", "Two variables", "No *INTEGER variables"),
        (".cbf", "PSDCON", "PSDVARRANK1\n0\nPSDCON"),
        (".lp", "1.5 x", "0.15E+01 x"),
    ],
)
def test_dialects(tmp_path, extension, old, new):
    text = SAMPLES[extension].replace("ROWS", "OBJNAME\n    cost\nROWS")
    assert old in text
    found = read_text(tmp_path, extension, text.replace(old, new))
    assert_same(found, read_text(tmp_path, extension, SAMPLES[extension]))


def test_negative_upper_bound_frees_the_lower_bound_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 22: a negative upper bound"):
        found = read_text(tmp_path, ".qps", QPS.replace("6.5", "-6.5"))
    explicit = QPS.replace("6.5", "-6.5\n MI bound x")
    assert_same(found, read_text(tmp_path, ".qps", explicit))
    assert found.cone.dim == 6


def test_an_unknown_cbf_version_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 3: CBF version 99 is unknown.*save it as"):
        found = read_text(tmp_path, ".cbf", SAMPLES[".cbf"].replace("VER\n3", "VER\n99"))
    assert_same(found, read_text(tmp_path, ".cbf", SAMPLES[".cbf"]))


def test_format_overrides_the_name(tmp_path):
    wanted = read_text(tmp_path, ".sdpa", SAMPLES[".dat-s"])
    sj.write(wanted, tmp_path / "model.mps", format="dat-s")
    assert_same(sj.read(tmp_path / "model.mps", format=".SDPA"), wanted, rtol=5e-16)
    with pytest.raises(ValueError, match="one of dat-s.*not 'csv'"):
        sj.read(tmp_path / "model.mps", format="csv")


@pytest.mark.parametrize("extension", [".qps", ".lp"])
def test_reading_needs_no_highspy(tmp_path, monkeypatch, extension):
    monkeypatch.setitem(sys.modules, "highspy", None)
    assert read_text(tmp_path, extension, SAMPLES[extension]).q.tolist() == [-1.5, 0, 2.25]


@pytest.mark.parametrize("sections", ["RHS\n r 5\nRANGES\n r {}", "RANGES\n r {}\nRHS\n r 5"])
@pytest.mark.parametrize(
    "kind, width, b",
    [
        *((kind, width, [5, -3]) for kind, width in [("L", 2), ("L", -2), ("E", -2)]),
        *((kind, width, [7, -5]) for kind, width in [("G", 2), ("G", -2), ("E", 2)]),
        *((kind, 0, [5]) for kind in "LGE"),
        ("L", 1e30, [5]),
        ("E", 1e30, [-5]),
    ],
)
def test_ranges_follow_the_table_of_the_format(tmp_path, sections, kind, width, b):
    text = f"ROWS\n {kind} r\nCOLUMNS\n x r 1\n{sections.format(width)}\nBOUNDS\n FR x\nENDATA"
    assert read_text(tmp_path, ".mps", text).b.tolist() == b


@pytest.mark.parametrize("form", ["QUADOBJ", "QSECTION cost", "QMATRIX", "LP"])
def test_a_hessian_with_one_full_column(tmp_path, form):
    n = 300
    P = np.zeros((n, n))
    P[0] = P[:, 0] = np.arange(1, n + 1)
    if form == "LP":
        products = "".join(f" + {2 * (i + 1)} x0 * x{i}" for i in range(1, n))
        problem = read_text(tmp_path, ".lp", f"min\n [ x0^2{products} ] / 2\nend")
    else:
        stored = np.argwhere(P if form == "QMATRIX" else np.triu(P))
        lines = ["ROWS", " N cost", "COLUMNS", *(f" x{i} cost 0" for i in range(n)), form]
        lines += [*(f" x{i} x{j} {P[i, j]}" for i, j in stored), "ENDATA"]
        problem = read_text(tmp_path, ".qps", "\n".join(lines))
    np.testing.assert_array_equal(np.asarray(problem.P), P)


def test_unknown_name_and_missing_file(tmp_path):
    with pytest.raises(ValueError, match=r"model\.txt.*\.dat-s.*\.cbf"):
        read_text(tmp_path, ".txt", QPS)
    with pytest.raises(FileNotFoundError):
        sj.read(tmp_path / "absent.cbf")
