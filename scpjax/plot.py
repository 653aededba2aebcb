"""A picture of how a solve converged. It needs the `plot` extra."""

from typing import Any

import numpy as np

from scpjax.solution import Solution, Status

CURVES = {"primal_residual": "primal residual", "dual_residual": "dual residual", "gap": "gap"}


def plot_convergence(solution: Solution, ax: Any = None) -> Any:
    """Plot the residuals and the gap against the Newton step, and return the Matplotlib axes.

    Args:
        solution: One solution, from a solver with `history=True`.
        ax: The axes to draw on. By default, those of a new figure.
    """
    if solution.history is None:
        raise ValueError("The solution has no history. Solve with, say, Automatic(history=True).")
    if np.ndim(solution.status):
        raise ValueError("Plot one member of the batch: jax.tree.map(lambda a: a[i], solution).")
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: install scpjax with its `plot` extra.") from error

    ax = pyplot.subplots()[1] if ax is None else ax
    steps = int(solution.stats.newton_steps)
    for field, label in CURVES.items():
        errors = np.asarray(getattr(solution.history, field))[:steps]
        # An exact zero has no place on a logarithmic axis.
        visible = np.maximum(errors, np.finfo(errors.dtype).eps)
        ax.semilogy(np.arange(1, steps + 1), visible, marker=".", label=label)
    title = f"{Status(int(solution.status)).name} after {steps} steps"
    ax.set(xlabel="Newton step", ylabel="relative error", title=title)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend()
    return ax
