"""The README, the command, CVXPY and PyTorch, and a second process that finds its programs."""

import json
import pathlib
import re
import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj

README = pathlib.Path(__file__).parents[2] / "README.md"
EXAMPLES = re.findall(r"^```python\n(.*?)^```", README.read_text("utf-8"), re.S | re.M)
SCORES = np.array([[0.9, 0.5, -1.0], [0.1, 0.2, 0.3]], np.float32)
SHARES = np.array([[0.7, 0.3, 0], np.array([7, 10, 13]) / 30])
# Those of the first share.
SLOPES = np.array([[1 / 2, -1 / 2, 0], [2 / 3, -1 / 3, -1 / 3]])
# It prints the mean of some data, by a function of the caller's own, and the count of compilations.
MEAN = """
import sys, jax, numpy as np, scpjax as sj

def listen(event, seconds, fun_name="", **details):
    compiled.append("backend_compile" in event and "scpjax" in fun_name)

compiled = []
jax.monitoring.register_event_duration_secs_listener(listen)
data = float(sys.argv[1]) + np.linspace(-1, 1, 1000)
loss = jax.jit(lambda x, _: ((x[0] - data) ** 2).mean())
print(sj.solve(sj.ConvexProgram(loss, [[-1.0]], [0.0], sj.Nonnegative(1))).x[0], sum(compiled))
"""


def output(*arguments):
    run = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


def simplex():
    x, scores = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - scores)), [cp.sum(x) == 1, x >= 0])
    return problem, [scores], [x]


def test_the_layer_in_the_readme():
    exec(EXAMPLES[0], names := {})
    forecasts, actual = (np.asarray(names[name], float) for name in ("forecasts", "actual"))
    # The portfolio is half of each forecast, less a level that makes what is held add up to one.
    best = -np.sort(-forecasts / 2)
    level = np.max((best.cumsum(axis=1) - 1) / np.arange(1, 6), axis=1, keepdims=True)
    is_held = forecasts / 2 > level
    wanted = is_held * (actual - actual.mean(axis=1, where=is_held, keepdims=True)) / 2
    is_plain = abs(forecasts / 2 - level).min(axis=1) > 1e-3
    assert is_plain.sum() > 980
    assert_allclose(names["gradient"][is_plain], wanted[is_plain], atol=1e-3)


def test_the_cone_program_in_the_readme():
    (example,) = EXAMPLES[1:]
    exec(example, names := {})
    assert np.isfinite(names["gradients"]).all() and names["gradients"].any()


def test_the_command_and_then_its_program_from_the_disk(cache_folder):
    for prelude in ("pass", "scpjax.runtime.programs._lower = None"):
        script = f"import sys, scpjax.cli; {prelude}; sys.exit(scpjax.cli.main())"
        result = json.loads(output("-c", script, "demo", "--json"))
        assert result["objective"] == pytest.approx(np.sqrt(5), abs=1e-7)
    assert len(list(cache_folder.iterdir())) == 1


def test_the_disk_keeps_a_program_for_each_data_set():
    found = [list(map(float, output("-c", MEAN, mean).split())) for mean in "373"]
    assert_allclose(found, [[3, 1], [7, 1], [3, 0]], atol=1e-5)


def test_the_cvxpy_solver():
    problem, (scores,), (x,) = simplex()
    for scores.value, shares in zip(SCORES, SHARES, strict=True):
        problem.solve(solver=sj.cvxpy.Solver())
        assert_allclose(x.value, shares, atol=1e-6)


def test_the_cvxpy_layer():
    layer = sj.cvxpy.Layer(*simplex())
    assert_allclose(layer(SCORES, throw=True)[0], SHARES, atol=1e-5)
    assert_allclose(jax.jit(jax.grad(lambda s: layer(s)[0][:, 0].sum()))(SCORES), SLOPES, atol=1e-4)


def test_the_pytorch_layer():
    torch = pytest.importorskip("torch", reason="PyTorch is absent: install the `torch` extra")
    scores = torch.tensor(SCORES, requires_grad=True)
    (shares,) = sj.torch.Layer(*simplex())(scores)
    shares[:, 0].sum().backward()
    assert_allclose(shares.detach(), SHARES, atol=1e-5)
    assert_allclose(scores.grad, SLOPES, atol=1e-4)
