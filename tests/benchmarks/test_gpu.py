"""The GPU benchmark notices a wrong device and keeps its time. Its notebook runs it on scpjax."""

import collections
import dataclasses
import pathlib
import subprocess
import sys
import types

import numpy as np
import pytest
import scipy.special

from benchmarks.gpu import MODELS, Result, as_markdown, faults, report, run, schedule
from benchmarks.gpu.__main__ import main
from benchmarks.gpu.schedule import CPU, DEVICE, OUT_OF_TIME, TOO_SLOW
from benchmarks.judge import residuals
from benchmarks.peers.entrant import Route
from benchmarks.worker import Failure
from scpjax.plan.restate import plan_for_member
from tests.benchmarks.test_batch import by_clarabel


class StandIn:
    """A worker in this process, on a clock of its own. Clarabel solves, and x is its gradient."""

    now = 0.0

    def __init__(self, route):
        self.fault, self.requests = route.name, collections.deque()

    def send(self, *request):
        self.requests.append(request)

    def receive(self, time_limit):
        method, *arguments = self.requests.popleft()
        if self.fault == "crash":
            raise Failure("crashed")
        if self.fault == "hang":
            StandIn.now += time_limit
            raise Failure("no answer")
        if method == "first_call":
            (self.problem,), _ = arguments
        if method != "answers":
            return (10.0 if self.fault == "slow" else 1e-2, 0) if method == "repeat" else 1.0
        found = by_clarabel(self.problem)
        x, by_q = found.x + 1e-3 * (self.fault == "wrong"), found.x.copy()
        by_q[-1] *= {"gradient": 1.1, "NaN": np.nan}.get(self.fault, 1)
        return [found._replace(x=x, by_q=by_q, by_b=found.z)], 0

    def close(self):
        pass


@pytest.fixture
def device(monkeypatch):
    """Put a device with this fault in scpjax's place, beside a sound CPU."""
    jobs = schedule.jobs
    monkeypatch.setattr(schedule, "Worker", StandIn)
    monkeypatch.setattr(schedule, "time", types.SimpleNamespace(monotonic=lambda: StandIn.now))
    monkeypatch.setattr(schedule, "cores", lambda: 4)
    monkeypatch.setattr(schedule, "memory_limit", lambda: 1e10)

    def replace(fault, has_gpu=False):
        def rerouted(job):
            return job._replace(route=Route(fault, "")) if job.entrant == DEVICE else job

        monkeypatch.setattr(schedule, "has_gpu", lambda: has_gpu)
        monkeypatch.setattr(schedule, "jobs", lambda *given: list(map(rerouted, jobs(*given))))

    return replace


@pytest.mark.parametrize("fault", ["", "wrong", "gradient", "NaN", "crash", "hang"])
def test_the_command_fails_just_when_the_device_is_wrong(device, fault, tmp_path, capsys):
    device(fault)
    path = tmp_path / "table.md"
    arguments = ["--models", "dense", "--sizes", "2", "5", "--no-peers", "--output", str(path)]
    assert main(arguments) == bool(fault)
    printed, saved = capsys.readouterr().out, path.read_text("utf-8")
    assert saved in printed and printed.index("dense × 5, scpjax:") < printed.index(saved)
    assert ("**Failed:**" in saved) == bool(fault) != ("passed the check" in saved)
    with pytest.raises(SystemExit):
        main(arguments)


def test_one_that_hangs_costs_no_other_result_of_its_wave_and_the_run_ends_in_time(device):
    device("", has_gpu=True)
    began, others = StandIn.now, {"hangs": Route("hang", ""), "other": Route("", "")}
    results = list(run(["dense"], [2, 3], 100, others))
    assert 90 < StandIn.now - began <= 100
    assert {r.entrant for r in results if r.failure} == {"hangs"} and len(results) == 8
    assert not faults(results) and OUT_OF_TIME in as_markdown(results)


@pytest.mark.parametrize("has_gpu", [False, True])
def test_a_batch_that_would_take_too_long_is_left_out_but_not_on_a_gpu(device, has_gpu):
    device("slow", has_gpu)
    results = {(r.entrant, r.size): r for r in run(["semidefinite"], [2, 3], others={})}
    assert results[DEVICE, 3].failure == ("" if has_gpu else TOO_SLOW)
    assert results[CPU, 3].microseconds == pytest.approx(1e4 / 3)


def test_a_model_with_no_comparison_does_not_pass():
    alone = Result("dense", 64, DEVICE, microseconds=1, residual=1e-9)
    assert faults([alone]) == ["dense: not compared with the CPU"]
    assert not faults([dataclasses.replace(alone, x_gap=0, gradient_gap=0)])


def test_on_a_gpu_all_its_batches_come_first_and_without_one_the_table_says_so(monkeypatch):
    monkeypatch.setattr(schedule, "has_gpu", lambda: True)
    first = [job for job in schedule.jobs(["dense"], [1, 2], {"peer": None}) if job.stage == 0]
    assert [(job.entrant, job.size) for job in first] == [(CPU, 1), (DEVICE, 1), (DEVICE, 2)]
    assert [job.route.cpu for job in first] == [True, False, False]
    monkeypatch.setattr(report, "has_gpu", lambda: False)
    assert "JAX found no GPU" in as_markdown([Result("dense", 64, DEVICE)]).replace("\n", " ")


@pytest.mark.parametrize("name", MODELS)
def test_models_have_solutions(name):
    problem = MODELS[name](2)
    assert residuals(problem, *by_clarabel(problem)[:3]).worst.max() < 1e-6


def test_the_sparse_model_has_a_sparse_factor():
    assert plan_for_member(MODELS["sparse"](2), set(), None).newton.sparse is not None


def test_the_exponential_model_is_a_softmax_where_no_cap_binds():
    problem = MODELS["exponential"](2)
    problem.b[:, 1:21] = 1
    wanted = scipy.special.softmax(-problem.q[:, :20], axis=1)
    np.testing.assert_allclose(by_clarabel(problem).x[:, :20], wanted, atol=1e-4)


def test_it_needs_no_extra():
    absent = "cvxpy clarabel tqdm psutil threadpoolctl matplotlib pymetis"
    script = f"import sys; sys.modules.update(dict.fromkeys({absent.split()}))\n"
    script += "import benchmarks.gpu.__main__, benchmarks.ours, benchmarks.peers.compressed"
    subprocess.run(
        [sys.executable, "-c", script], check=True, cwd=pathlib.Path(__file__).parents[2]
    )
