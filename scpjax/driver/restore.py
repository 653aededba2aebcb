"""From the end of the iterations to the caller's solution, with its derivatives."""

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from scpjax.derivatives.implicit import attach, derivative_only
from scpjax.driver.state import Found
from scpjax.plan.restate import Restated
from scpjax.solution import Solution, Status
from scpjax.solvers.monitor import is_usable
from scpjax.xla.alarm import Alarm
from scpjax.xla.branches import select


def restore(
    problem: Restated, found: Found, alarm: Alarm, data_dtype: DTypeLike
) -> tuple[Solution, Alarm]:
    """Attach the derivatives, and go back through the reductions."""
    chain = found.scaling.extend(problem.chain)
    entry, outcome = problem.entry, found.outcome
    status = chain.recover_status(outcome.status)
    usable = is_usable(status)
    infeasible, unbounded = status == Status.primal_infeasible, status == Status.dual_infeasible

    attached = attach(chain.form, problem.plan.newton, outcome.point, usable, alarm, data_dtype)
    point = chain.recover(attached.point, infeasible | unbounded)
    if chain.form.softness is None:
        value = chain.recover_value(attached.value_change)
    else:
        value = chain.stated.value(point.x, usable)
    limit = lax.stop_gradient(entry).recover_value(jnp.where(infeasible, jnp.inf, -jnp.inf))
    objective = jnp.where(infeasible | unbounded, limit, outcome.measures.objective)
    objective = jnp.where(status == Status.invalid_data, jnp.nan, objective)
    objective += jnp.where(usable, derivative_only(entry.recover_value(value)), 0)

    point = entry.recover(point, infeasible | unbounded)
    x, s, z = select(usable, point, lax.stop_gradient(point))
    return Solution(x, s, z, objective, status, outcome.stats, outcome.history), attached.alarm
