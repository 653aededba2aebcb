import math
import sys

import psutil
import pytest

import scpjax as sj
from scpjax.limits import Memory, memory_limit
from tests.io.samples import read_text


@pytest.fixture(autouse=True)
def one_gigabyte(monkeypatch):
    monkeypatch.setenv("SCPJAX_MEMORY_GB", "1")


def test_estimate_and_advice():
    # Six copies of 5,000² numbers take 1.2 GB in float64, and half that in float32.
    Memory.of(5000, 0, itemsize=4).check()
    with pytest.raises(sj.TooLargeError, match="1.2 GB.*order 5,000.*1 GB.*SCPJAX_MEMORY_GB"):
        Memory.of(5000, 0).check()
    with pytest.raises(MemoryError, match="4.8 GB.*fewer rows"):
        Memory.of(1, 10**7).check()
    with pytest.raises(ValueError, match="3.2 GB.*sparse A"):
        Memory.of(1, 1, 10**8).check()


def test_setting(monkeypatch):
    monkeypatch.setenv("SCPJAX_MEMORY_GB", "inf")
    assert memory_limit() == math.inf
    monkeypatch.delenv("SCPJAX_MEMORY_GB")
    assert 1e8 < memory_limit() < 1e15
    for setting in ("lots", "0", "nan"):
        monkeypatch.setenv("SCPJAX_MEMORY_GB", setting)
        with pytest.raises(ValueError, match="SCPJAX_MEMORY_GB must be"):
            memory_limit()


@pytest.mark.parametrize(
    "extension, text, line",
    [
        (".dat-s", "1000000000000\n", 1),
        (".dat-s", "1\n1\n1000000\n", 3),
        (".dat-c", "50000\n1\n5000\n", 3),
        (".cbf", "VER\n3\nVAR\n9000000000 1\n", 4),
        (".cbf", "VER\n3\nPSDVAR\n1\n100000\n", 5),
        (".cbf", "VER\n3\nACOORD\n9000000000\n", 4),
        (".cbf", "VER\n3\nVAR\n2000000 1\nL+ 2000000\nCON\n500000 1\nL= 500000\n", 8),
    ],
)
def test_absurd_header_is_refused_at_its_line(tmp_path, extension, text, line):
    with pytest.raises(sj.TooLargeError, match=f"model{extension}, line {line}: .* GB.*Try"):
        read_text(tmp_path, extension, text)


def test_a_file_is_not_refused_for_the_size_of_a_dense_newton_matrix(tmp_path):
    text = "VER\n3\nOBJSENSE\nMIN\nVAR\n90000 1\nL+ 90000\nCON\n50000 1\nL= 50000\n"
    assert read_text(tmp_path, ".cbf", text).A.shape == (140000, 90000)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the process's size from /proc")
@pytest.mark.parametrize("name, field", [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit_counts_less_what_is_in_use(tmp_path, monkeypatch, name, field):
    import resource

    monkeypatch.delenv("SCPJAX_MEMORY_GB")
    kind = getattr(resource, name)
    before = resource.getrlimit(kind)
    used = getattr(psutil.Process().memory_info(), field)
    resource.setrlimit(kind, (used + 10**9, before[1]))
    try:
        assert memory_limit() == pytest.approx(1e9, rel=0.1)
        with pytest.raises(sj.TooLargeError, match="line 4: The problem needs about 19.2 GB"):
            read_text(tmp_path, ".cbf", "VER\n3\nVAR\n40000000 1\nL+ 40000000\n")
    finally:
        resource.setrlimit(kind, before)
