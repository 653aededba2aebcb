import dataclasses

import matplotlib
import numpy as np
import pytest

import scpjax as sj

matplotlib.use("agg")
ERRORS = np.array([1.0, 1e-4, 0.0, np.nan])
SOLUTION = sj.Solution(
    *np.zeros((3, 1)),
    np.array(0.0),
    np.array(int(sj.Status.optimal)),
    sj.Stats(np.array(3), *np.zeros(3), np.array(False)),
    sj.History(ERRORS, ERRORS, 2 * ERRORS, 3 * ERRORS),
)


def test_one_curve_for_each_error_up_to_the_last_step():
    ax = sj.plot_convergence(SOLUTION)
    assert [line.get_ydata()[0] for line in ax.lines] == [1, 2, 3]
    assert all(len(line.get_ydata()) == 3 and line.get_ydata()[-1] > 0 for line in ax.lines)
    assert ax.get_title() == "optimal after 3 steps"


def test_without_a_history_the_message_says_how_to_get_one():
    with pytest.raises(ValueError, match="history=True"):
        sj.plot_convergence(dataclasses.replace(SOLUTION, history=None))
