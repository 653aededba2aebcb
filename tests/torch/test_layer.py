import copy
import functools
import io
import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest

import scpjax as sj
from scpjax.plan import width
from scpjax.runtime import batch
from scpjax.xla.routing import lockstep

torch = pytest.importorskip("torch", reason="PyTorch is absent: install the `torch` extra")
assert_close = torch.testing.assert_close

QUICK = sj.ExponentialMultiplier()


def clip_model():
    """Clip a target to [low, high], with the duals of the lower bound."""
    x, target, low, high = cp.Variable(2), cp.Parameter(2), cp.Parameter(), cp.Parameter(2)
    floor = x >= low
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2), [floor, x <= high])
    return problem, [target, low, high], [x, floor.dual_variables[0]]


@pytest.fixture(scope="module")
def clip():
    return sj.torch.Layer(*clip_model(), QUICK)


@pytest.fixture(autouse=True)
def x64_off():
    """As in a PyTorch program, which knows nothing of JAX's settings."""
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


def inputs(dtype=torch.float64, low=(0.25, 0.25, 0.1)):
    """A batch of three, with a target that is not contiguous."""
    target = torch.tensor([[-1, 0.5, 2], [3, 0.7, -2]], dtype=dtype).T
    high = torch.tensor([1, np.inf], dtype=dtype)
    return [value.requires_grad_() for value in (target, torch.tensor(low, dtype=dtype), high)]


def exact(target, low, high):
    x = target.clamp(low[:, None], high)
    return x, (low[:, None] - target).relu(), ((x - target) ** 2).sum(-1) / 2


def loss(x, dual, objective):
    # The gradient of a plain sum arrives with strides of zero.
    return (x**2).sum() + dual.sum() + 3 * objective.sum()


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-6), (torch.float32, 2e-3)])
def test_values_and_gradients(clip, dtype, tol):
    values = inputs(dtype)
    variables, solution = clip.solve(*values)
    found, expected = (*variables, solution.objective), exact(*values)
    assert (solution.status == sj.Status.optimal).all()
    assert_close(found, expected, atol=tol, rtol=tol)
    gradients = [torch.autograd.grad(loss(*results), values) for results in (found, expected)]
    assert_close(*gradients, atol=10 * tol, rtol=tol)


def test_writing_to_a_tensor_does_not_reach_the_backward_pass(clip):
    values = inputs()
    expected = torch.autograd.grad(exact(*values)[0].sum() * 2, values)
    x, _ = clip(*values)
    with torch.no_grad():
        for value in values:
            value.fill_(np.nan)
    assert_close(torch.autograd.grad(x.mul_(2).sum(), values), expected, atol=1e-6, rtol=0)


def test_other_kinds_of_value_and_no_grad(clip):
    target, low, high = inputs()
    with torch.no_grad():
        x, _ = clip(target, low.float(), [1, np.inf])
        assert not x.requires_grad
        assert_close(x, exact(target, low, high)[0], atol=1e-6, rtol=0)
        x, _ = clip(target.to_sparse(), torch.zeros(3, dtype=torch.int64), np.ones(2, np.float32))
        assert_close(x, target.clamp(0, 1), atol=1e-6, rtol=0)


def test_a_failed_member_raises_unless_told_not_to(clip):
    values = inputs(low=(0.25, 2, 0.1))
    with pytest.raises(sj.SolveError, match=r"primal_infeasible` for 1 of 3 members.*\[1\]"):
        clip(*values)
    (x, _), solution = clip.solve(*values, throw=False)
    solved = solution.status == sj.Status.optimal
    assert solved.tolist() == [True, False, True] and x[1].isnan().all()
    (x**2).sum().backward()
    assert_close(values[1].grad, x.new_tensor([0.5, 0, 0.2]), atol=1e-6, rtol=0)
    assert_close(values[2].grad, x.new_tensor([2, 0]), atol=1e-6, rtol=0)


def test_an_inaccurate_member_warns_unless_throw_is_true():
    from scpjax.torch.layer import _report

    statuses = np.array([sj.Status.optimal, sj.Status.inaccurate])
    with pytest.warns(UserWarning, match="inaccurate` for 1 of 2"):
        _report(statuses, False, None, None)
    with pytest.raises(sj.SolveError, match="inaccurate"):
        _report(statuses, True, None, None)


def test_one_solve_for_both_passes_and_warm_starts():
    steps = []
    counted = sj.ExponentialMultiplier(progress=lambda step, _: steps.append(step))
    layer = sj.torch.CvxpyLayer(*clip_model(), counted)
    target = torch.tensor([-1, 0.6], dtype=torch.float64, requires_grad=True)
    (x, _), cold = layer.solve(target, 0.25, [1, 1], warm_start=True)
    x.sum().backward()
    jax.effects_barrier()
    assert len(steps) == cold.stats.newton_steps
    assert_close(target.grad, x.new_tensor([0, 1]), atol=1e-6, rtol=0)
    for start in (True, cold):
        (x, _), warm = layer.solve(target + 1e-3, 0.25, [1, 1], warm_start=start)
        assert warm.stats.newton_steps < cold.stats.newton_steps
        assert_close(x, x.new_tensor([0.25, 0.601]), atol=1e-7, rtol=0)


@pytest.mark.parametrize("solver", [cp.DIFFCP, cp.MOREAU])
def test_in_a_network_that_is_copied_saved_and_loaded(solver, clip):
    peer = pytest.importorskip("cvxpylayers.torch")
    ours, theirs = (
        torch.nn.Sequential(torch.nn.Linear(2, 2), layer)
        for layer in (clip, peer.CvxpyLayer(*clip_model(), solver=solver))
    )
    ours.load_state_dict(theirs.state_dict())
    assert_close(list(ours.parameters()), list(theirs.parameters()))
    torch.save(copy.deepcopy(ours), stored := io.BytesIO())
    loaded = torch.load(io.BytesIO(stored.getvalue()), weights_only=False)
    programs = (net[1]._layer.program([1.0, 2], 3.0, [4.0, 5]) for net in (ours, loaded))
    jax.tree.map(np.testing.assert_array_equal, *programs)


def test_refusals(clip):
    target, low, high = inputs()
    with pytest.raises(TypeError, match="but got 1"):
        clip(target)
    with pytest.raises(ValueError, match=r"has shape \(2,\), but its value has shape \(2, 3\)"):
        clip(target.T, low, high)
    with pytest.raises(TypeError, match="Value 1 is not a tensor"):
        clip(target, None, high)
    with pytest.raises(TypeError, match="cannot be trained"):
        clip(target, low, high, smoothing=low[0])


def test_a_training_loop_compiles_in_its_first_step_alone(clip, compilations, monkeypatch):
    clip(*inputs())[0].sum().backward()
    compilations.clear()
    target, low, high = inputs()
    many = torch.randn(37, 2, dtype=torch.float64, requires_grad=True)
    stored = io.BytesIO()
    torch.save(clip, stored)
    reloaded = torch.load(io.BytesIO(stored.getvalue()), weights_only=False)
    for layer in (clip, copy.deepcopy(clip), reloaded, sj.torch.Layer(*clip_model(), QUICK)):
        layer(many, low[0], high)[0].sum().backward()
        layer(target.detach(), low, high.detach(), warm_start=True)[0].sum().backward()
        layer(target[0], low[0], high, solver_args={"tol": 1e-6, "max_steps": 99})[0][0].backward()
        with torch.no_grad():
            layer(many[:5], low[0], high, warm_start=layer.solve(many[:5], low[0], high)[1])
    assert compilations == []


def test_results_do_not_depend_on_the_threads(clip, monkeypatch):
    def run(threads):
        monkeypatch.setenv("SCPJAX_THREADS", threads)
        _, low, high = inputs()
        target = torch.randn(100, 2, dtype=torch.float64, generator=torch.manual_seed(0))
        x, _ = clip(target, low[0], high)
        return x, torch.autograd.grad((x**2).sum(), (low, high))

    assert_close(run("1"), run("5"), atol=0, rtol=0)


def test_second_derivatives_after_the_input_is_overwritten(clip):
    target, low, high = inputs()
    inside = ((target > low[:, None]) & (target < high)).double()
    x, _ = clip(target, low, high)
    expected = 3 * x.detach() ** 2 * inside, 6 * x.detach() * inside
    target.detach().mul_(-1)
    (first,) = torch.autograd.grad((x**3).sum(), target, create_graph=True)
    assert_close((first, torch.autograd.grad(first.sum(), target)[0]), expected, atol=1e-6, rtol=0)


def test_backward_frees_what_it_saved(clip):
    x, _ = clip(*inputs())
    node = x.grad_fn.next_functions[0][0]
    assert node.saved_tensors
    x.sum().backward()
    with pytest.raises(RuntimeError, match="freed"):
        _ = node.saved_tensors
    assert not any(isinstance(value, np.ndarray) for value in jax.tree.leaves(vars(node)))


def test_a_layer_with_devices_is_saved():
    torch.save(sj.torch.Layer(*clip_model(), devices=jax.devices()), stored := io.BytesIO())
    loaded = torch.load(io.BytesIO(stored.getvalue()), weights_only=False)
    assert list(loaded._layer._mesh.devices.flat) == jax.devices()


def test_what_the_layer_cannot_do_is_named(clip):
    target, low, high = (value.detach() for value in inputs())
    with pytest.raises(NotImplementedError, match=r"torch\.func"):
        torch.func.grad(lambda t: clip(t, low, high)[0].sum())(target)
    with pytest.raises(NotImplementedError, match="vectorize=True"):
        torch.autograd.functional.jacobian(lambda t: clip(t, low, high)[0], target, vectorize=True)


def test_forward_mode_is_refused_wherever_a_tangent_would_be_lost(clip):
    dual, (target, low, high) = torch.autograd.forward_ad, inputs()
    refused = functools.partial(pytest.raises, NotImplementedError, match="no forward mode")
    with dual.dual_level():
        one = dual.make_dual(*torch.ones(2, dtype=torch.float64))
        for values in ((one * target, low, high), (one * target.detach(), 0.0, high.detach())):
            with refused():
                clip(*values)
        with refused():
            clip(target, low, high, smoothing=one)
        x, _ = clip(target, low, high)
        with refused():
            torch.autograd.grad((one * x).sum(), target)
    with pytest.raises(NotImplementedError):
        torch.autograd.functional.jacobian(
            lambda t: clip(t, low, high)[0], target, vectorize=True, strategy="forward-mode"
        )


def test_a_batch_on_an_accelerator_goes_in_pieces_that_fit(monkeypatch):
    widths, run = [], batch.Batch._run

    def watched(self, program, place, piece, *rest):
        widths.append(len(piece[0]))
        return run(self, program, place, piece, *rest)

    monkeypatch.setattr(batch.Batch, "_run", watched)
    monkeypatch.setattr(width, "ASSUMED_MEMORY", 1e6)
    target = torch.linspace(-2, 2, 600, dtype=torch.float64).reshape(300, 2).requires_grad_()
    _, low, high = inputs(low=0.25)
    with lockstep():
        x, _ = sj.torch.Layer(*clip_model(), QUICK)(target, low, high)
        x.sum().backward()
    assert 1 < widths[0] < 150 and widths == [widths[0]] * -(-300 // widths[0])
    assert_close(x, target.clamp(low, high), atol=1e-6, rtol=0)
    assert_close(target.grad, ((low < target) & (target < high)).double(), atol=1e-5, rtol=0)
    assert_close(low.grad, (target < low).double().sum(), atol=1e-3, rtol=0)


def test_errors_name_the_parameter_and_a_tie_warns():
    x, cost = cp.Variable(2), cp.Parameter(2, nonneg=True, name="price")
    layer = sj.torch.Layer(cp.Problem(cp.Minimize(cost @ x), [cp.sum(x) == 1, x >= 0]), [cost], [x])
    with pytest.raises(sj.SolveError, match="price is declared nonneg, but holds -1e-09"):
        layer(torch.tensor([[1, 2], [1, -1e-9]], dtype=torch.float64))
    with pytest.raises(sj.SolveError, match="price holds a NaN"):
        layer(torch.tensor([1, np.nan], dtype=torch.float64))
    with pytest.warns(RuntimeWarning, match="residual test"):
        layer(torch.ones(2, dtype=torch.float64, requires_grad=True))[0][0].backward()


def test_torch_is_imported_on_demand_and_the_extra_is_named():
    script = """
import sys, scpjax
assert "torch" not in sys.modules
sys.modules["torch"] = None
scpjax.torch
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install 'scpjax[torch]'" in result.stderr
