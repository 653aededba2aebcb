"""The width of a batch, on a CPU and on cards of several sizes."""

import types

import jax
import numpy as np

import scpjax as sj
from scpjax.linalg.plan import NewtonPlan
from scpjax.plan.width import Room


def card(gigabytes):
    stats = {"bytes_limit": gigabytes * 1e9}
    return types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)


def width(cone, devices, count=np.inf):
    return Room.of(devices, count).width(NewtonPlan.of(None, np.ones((cone.dim, 1)), cone.layout))


def test_it_counts_the_eigensolver_and_the_memory_of_the_device():
    blocks = sj.Product(*[sj.Semidefinite(33)] * 10)
    small, large, vast = (width(blocks, [card(size)]) for size in (4, 16, 1e4))
    assert large == 4 * small < width(sj.Nonnegative(blocks.dim), [card(16)])
    assert 1000 < vast * 10 * 2 * 33 * 34 < 2**31


def test_it_holds_the_batch_or_what_fits_the_smallest_device():
    widths = [width(sj.Nonnegative(2), [card(80)], count) for count in (0, 64, 65, 70_000)]
    assert widths == [64, 64, 256, 65_536]
    assert width(sj.Nonnegative(2), [card(80)] * 4, 256) == 64
    # A quarter of 16 GB holds 25,000 members with twenty copies of 1,000 numbers each.
    assert width(sj.Nonnegative(999), [card(80), card(16)]) == 2**14


def test_a_cpu_takes_few_members_whatever_the_batch():
    cpu = jax.devices("cpu")
    assert [width(sj.Nonnegative(rows), cpu, 3) for rows in (2, 2**14 - 1, 2**17)] == [16, 4, 1]
