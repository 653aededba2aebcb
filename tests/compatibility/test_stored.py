"""Files that each release stored open whole, and can be used."""

import copy
import dataclasses
import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import scpjax as sj
from benchmarks import judge
from benchmarks.public.solvers import SOLVERS
from tests.compatibility import samples
from tests.compatibility.releases import NO_TORCH, RELEASES, STORED, stored_json

each_release = pytest.mark.parametrize("release", RELEASES)
each_later_release = pytest.mark.parametrize("release", RELEASES[1:])
SCORES = np.array([0.5, -1, 1])


def unpickled(release, name):
    return pickle.loads((STORED / release / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in RELEASES for name in samples.problems(r)]
)
def test_pickled_problems_are_solved_and_differentiated(release, name):
    # An equal problem that was traced earlier would hide what is stale in this one.
    jax.clear_caches()
    problem, (fresh, x) = unpickled(release, name), samples.problems(release)[name]
    assert_allclose(sj.solve(problem, sj.ExponentialMultiplier(), throw=True).x, x, atol=1e-6)
    gradient = jax.eval_shape(jax.grad(lambda p: sj.solve(p).x.sum()), problem)
    assert gradient.b.shape == fresh.b.shape
    assert problem.cone == fresh.cone and hash(problem.cone) == hash(fresh.cone)
    jax.tree.map(np.testing.assert_array_equal, pickle.loads(pickle.dumps(problem)), fresh)


@each_release
def test_pickled_cones_project(release):
    for name, (fresh, points, nearest) in samples.cones(release).items():
        cone = unpickled(release, name)
        assert cone == fresh and hash(cone) == hash(fresh)
        project = jax.jit(cone.project)
        assert_allclose([project(point) for point in points.T], nearest.T, atol=1e-12, err_msg=name)


@each_release
def test_pickled_solvers_have_every_setting_and_run(release):
    problem = samples.choose(np.ones(3))
    for solver, fresh in zip(unpickled(release, "solvers"), samples.solvers(release), strict=True):
        assert dataclasses.asdict(solver) == dataclasses.asdict(fresh)
        assert solver == fresh and hash(solver) == hash(fresh)

        def run(point, solver=solver):
            if isinstance(solver, sj.EntropicProximal):
                f = samples.half_squared_distance
                return sj.minimize(f, sj.Nonnegative(3), args=point, solver=solver)
            return sj.solve(problem, solver)

        found = jax.eval_shape(run, np.ones(3))
        assert found.x.shape == (3,) and (found.history is not None) == fresh.history


@each_release
def test_a_solution_opens_from_a_pickle_and_from_leaves_and_starts_a_solve(release):
    (problem, x), pickled = samples.projection(release), unpickled(release, "solution")
    solver = sj.Automatic(max_steps=60, history=True)
    like = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: sj.solve(problem, solver)))
    loaded = eqx.tree_deserialise_leaves(STORED / release / "solution.eqx", like)
    jax.tree.map(np.testing.assert_array_equal, loaded, pickled)
    assert repr(pickled).startswith("Solution(optimal")
    assert_allclose(pickled.x, x, atol=1e-6)
    again = sj.solve(problem, sj.ExponentialMultiplier(), warm_start=pickled, throw=True)
    assert again.stats.newton_steps < pickled.stats.newton_steps
    assert_allclose(again.x, x, atol=1e-6)


@each_release
def test_leaves_of_layers(release):
    loaded = eqx.tree_deserialise_leaves(STORED / release / "layers.eqx", samples.layers(2.0))
    assert eqx.tree_equal(loaded, samples.layers(1.0))
    chooser, network = loaded
    assert_allclose(chooser(), scipy.special.softmax(-np.array([3, 1, 2]) / 0.5), atol=1e-6)
    assert jax.eval_shape(lambda f: f(np.ones(2)), network).shape == (2,)


@each_release
def test_problem_files(release):
    for name, (_, x, objective) in samples.files(release).items():
        problem = sj.read(STORED / release / name)
        answer = SOLVERS["clarabel"](problem)()
        assert_allclose(answer.x, x, atol=1e-6, err_msg=name)
        assert judge.objective(problem, answer.x) == pytest.approx(objective, abs=1e-6), name


@each_release
def test_a_saved_solution_still_fits_the_rows_of_its_file(release):
    saved, problem = stored_json(release, "solution"), sj.read(STORED / release / "interval.mps")
    assert judge.residuals(problem, saved["x"], saved["s"], saved["z"]).worst < 1e-7


@each_later_release
def test_names_label_a_solution_from_a_pickle_and_from_an_lp_file(release):
    jax.clear_caches()
    pickled, read = unpickled(release, "shop"), sj.read(STORED / release / "shop.lp")
    jax.tree.map(np.testing.assert_array_equal, pickled, read)
    solution = sj.solve(pickled, sj.InteriorPoint(), throw=True)
    assert solution.objective == pytest.approx(230, abs=1e-5)
    for names in (pickled.names, read.names):
        assert (names.columns, names.rows) == (("chairs", "tables"), ("labour",))
        found = names.label(solution)
        assert found["columns"]["tables"] == pytest.approx({"value": 40, "dual": 2}, abs=1e-5)
        assert found["rows"]["labour"] == pytest.approx({"value": 100, "dual": 1.5}, abs=1e-5)


@each_later_release
def test_pickled_cvxpy_layers(release):
    softmax, fence = unpickled(release, "cvxpy_layers")
    p, dual = softmax(SCORES, throw=True)
    assert_allclose(p, scipy.special.softmax(SCORES), atol=1e-6)
    assert_allclose(dual, scipy.special.logsumexp(SCORES) - 1, atol=1e-6)
    assert type(fence) is sj.cvxpy.CvxpyLayer and fence.solver == sj.InteriorPoint()
    assert jax.eval_shape(fence, 9.0)[0].shape == (2,)
    program = jax.device_get(jax.jit(fence.program)(9.0))
    least = judge.objective(program, SOLVERS["clarabel"](program)().x)
    assert least == pytest.approx(np.log(6), abs=1e-6)


@each_later_release
def test_a_saved_torch_module_gives_its_value_and_gradient(release):
    torch = pytest.importorskip("torch", reason=NO_TORCH)
    linear, layer = torch.load(STORED / release / "network.pt", weights_only=False)
    # The recorded signature is `**options`, so only a call holds these names fixed.
    unset = dict.fromkeys(["solver_args", "smoothing", "gradient_smoothing"])
    p, _ = layer(linear(torch.tensor(SCORES)), warm_start=True, throw=True, **unset)
    p[0].backward()
    exact = scipy.special.softmax(2 * SCORES)
    assert_allclose(p.detach(), exact, atol=1e-6)
    slopes = exact[0] * (np.eye(3)[0] - exact)
    assert_allclose(linear.weight.grad, np.outer(slopes, SCORES), atol=1e-6)


@each_later_release
def test_a_torch_checkpoint_fills_a_new_module(release):
    torch = pytest.importorskip("torch", reason=NO_TORCH)
    network = samples.torch_network(1.0)
    network.load_state_dict(torch.load(STORED / release / "checkpoint.pt"), strict=True)
    assert_allclose(network[0].weight.detach(), 2 * np.eye(3))


@pytest.mark.parametrize("release", RELEASES[2:])
def test_pickles_that_name_private_classes(release):
    layer, matrix = unpickled(release, "placed_layer"), unpickled(release, "full_matrix")
    assert list(layer._mesh.devices.flat) == jax.devices()[:1]
    assert jax.eval_shape(layer, SCORES)[0].shape == (3,)
    assert_allclose(matrix @ np.ones(33), 33)


def classes_in(value):
    """What a pickle of the value needs of this package."""
    found = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    loaded = Noting(io.BytesIO(pickle.dumps(value))).load()
    return loaded, {name for module, name in found if module.startswith("scpjax")}


@pytest.mark.parametrize("name", samples.problems(RELEASES[-1]))
def test_a_new_pickle_of_a_problem_has_public_classes_and_no_caches(name):
    problem, _ = samples.problems(RELEASES[-1])[name]
    unused = pickle.dumps(problem)
    sj.explain(problem)
    assert classes_in(problem)[1] <= set(sj.__all__)
    assert len(pickle.dumps(problem)) == len(unused)


def test_a_new_pickle_of_a_layer_has_public_classes_and_gives_the_same_program():
    placed = sj.cvxpy.Layer(*samples.softmax_model(), devices=jax.devices()[:1])
    for layer, value in zip((*samples.cvxpy_layers(), placed), (SCORES, 9.0, SCORES), strict=True):
        program = jax.jit(layer.program)(value)
        loaded, classes = classes_in(layer)
        assert classes <= {*sj.__all__, *sj.cvxpy.__all__}
        assert eqx.tree_equal(jax.jit(loaded.program)(value), program)
        assert loaded._options.defaults == layer._options.defaults and loaded._mesh == layer._mesh
        for new, old in zip(loaded._outputs, layer._outputs, strict=True):
            assert eqx.tree_equal(vars(new), vars(old))


class ScaledLayer(sj.cvxpy.Layer):
    scale: float = 1.0

    def __init__(self, scale):
        super().__init__(*samples.softmax_model())
        self.scale = scale


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda tree: pickle.loads(pickle.dumps(tree))])
def test_a_model_and_its_optimiser_state_still_match_and_a_subclass_keeps_its_fields(copied):
    layer = ScaledLayer(2.0)
    model, moments = copied((layer, jax.tree.map(np.zeros_like, layer)))
    assert jax.tree.structure(model) == jax.tree.structure(moments)
    assert (model.scale, moments.scale) == (2, 0)
    assert jax.tree.structure(copy.copy(layer)) == jax.tree.structure(layer)
