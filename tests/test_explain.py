"""`explain` tells what a solve does, and compiles nothing."""

import json

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import scpjax as sj
from scpjax.cli import main
from scpjax.driver.carry import cold_start
from scpjax.solvers import loop
from tests.compatibility import samples

MULTIPLIER_FIRST, PATH_FIRST = ("multiplier", "interior point"), ("interior point", "multiplier")


def box(n, stored=np.asarray, *cones):
    """The nearest point in the first cones, and then in half-lines."""
    cone = sj.Product(*cones, sj.Nonnegative(n - sum(cone.dim for cone in cones)))
    return sj.ConeProgram(np.ones(n), stored(-np.eye(n)), np.zeros(n), cone, stored(np.eye(n)))


@pytest.mark.parametrize("stored", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize(
    ("n", "cones", "methods"),
    [
        (40, [sj.SecondOrder(3)], MULTIPLIER_FIRST),
        (200, [], PATH_FIRST),
        (10, [sj.Semidefinite(3)], PATH_FIRST),
        (10, [sj.Exponential()], PATH_FIRST),
    ],
)
def test_the_first_method_does_not_depend_on_the_storage(n, cones, methods, stored):
    assert sj.explain(box(n, stored, *cones)).methods == methods


def test_the_table():
    assert str(sj.explain(box(200, scipy.sparse.csc_array), batch=100)).splitlines() == [
        "problem        quadratic objective, 200 variables, 200 rows",
        "reductions     none",
        "cones          Nonnegative(200)",
        "Newton system  order 200, sparse factor of 600 entries",
        "first method   interior point",
        "rescue         multiplier *",
        "arithmetic     float64",
        "batch          100 on cpu, 16 at a time, 8 in lockstep",
        "memory         about 0.166 MB for each member",
        "* The rescue runs only for a member on which the first method fails.",
    ]


def test_it_follows_the_keywords_of_solve():
    problem = box(200)
    assert sj.explain(problem, sj.InteriorPoint()).methods == ("interior point",)
    assert sj.explain(problem, smoothing=0.1).methods == ("multiplier",)
    assert sj.explain(problem, gradient_smoothing=0.1).methods == PATH_FIRST
    assert sj.explain(problem, sj.Automatic(precision=jnp.float32)).precision == "float32"
    warm = sj.explain(problem, warm_start=cold_start(problem, sj.Automatic()))
    assert "warm start" in warm.depends_on_data["first method"]


def test_each_kind_of_problem():
    kinds = {
        name: sj.explain(problem) for name, (problem, _) in samples.problems("f80c824").items()
    }
    assert (kinds["standard"].order, kinds["standard"].reductions) == (1, ("take the dual",))
    assert kinds["convex"].methods == PATH_FIRST and "smooth" in kinds["convex"].problem
    assert kinds["dense"].cones.endswith("SecondOrder(n=3), Semidefinite(k=2), Exponential, Power")


@pytest.mark.parametrize(
    "problem", [box(30), box(200, scipy.sparse.csc_array), samples.banded()[0]]
)
def test_it_is_the_plan_that_a_solve_runs(problem, monkeypatch):
    class Reached(Exception):
        pass

    def stop(self, form, plan, *_):
        raise Reached(plan)

    told = sj.explain(problem, batch=64)
    monkeypatch.setattr(loop.NewtonLoop, "__init__", stop)
    with pytest.raises(Reached) as caught:
        jax.eval_shape(lambda: sj.solve(problem))
    (plan,) = caught.value.args
    assert (told.methods, told.order, told.lanes) == (
        plan.tactics.methods,
        plan.newton.shape[1],
        plan.newton.lanes,
    )
    assert told.factor.startswith("sparse") == (plan.newton.sparse is not None)


def test_it_explains_a_problem_that_is_too_large_to_solve(monkeypatch):
    monkeypatch.setenv("SCPJAX_MEMORY_GB", "0.01")
    assert sj.explain(box(1000)).memory > 6 * 8 * 1000**2
    with pytest.raises(sj.TooLargeError):
        sj.solve(box(1000))


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [({"batch": 0}, ValueError, "batch must be"), ({"device": "gpu"}, TypeError, "jax.devices")],
)
def test_bad_keywords(keywords, error, words):
    with pytest.raises(error, match=words):
        sj.explain(box(3), **keywords)


def test_a_layer_is_explained_with_no_values_and_no_compilation(caplog):
    X, C = cp.Variable((10, 10), PSD=True), cp.Parameter((10, 10))
    model = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.diag(X) == 1])
    layer = sj.cvxpy.Layer(model, [C], [X])
    with jax.log_compiles():
        told = layer.explain(batch=4)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    assert (told.order, told.batch, told.reductions[-1]) == (10, 4, "take the dual")


def test_the_command(tmp_path, capsys):
    sj.write(samples.interval(1.0, 3.0), path := tmp_path / "interval.mps")
    assert main(["solve", str(path), "--explain", "--solver", "interior-point"]) == 0
    assert "first method   interior point\n" in capsys.readouterr().out
    assert main(["solve", str(path), "--explain", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["methods"] == list(MULTIPLIER_FIRST)
    assert main(["solve", str(path), "--explain", "--solution", str(tmp_path / "x.json")]) == 2
    assert "nothing for --solution" in capsys.readouterr().err


def test_it_sees_values_that_rule_a_reduction_out():
    cone = sj.Semidefinite(10)
    A = sj.SparseMatrix.from_scipy(-scipy.sparse.eye_array(cone.dim))
    plain, empty = (
        sj.ConeProgram(np.ones(cone.dim), M, np.zeros(cone.dim), cone)
        for M in (A, A.with_data(0 * A.data))
    )
    assert sj.explain(plain).reductions and not sj.explain(empty).reductions
