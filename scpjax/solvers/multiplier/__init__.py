"""The exponential multiplier method: Algorithm 5.1 with inexact Newton inner steps.

The state holds w = ln z at the current x, never z. Each iteration takes a Newton step on (28) and,
if that step went well, makes the update (29) and changes μ. A move of x is added to w, which is
never rebuilt from Ax − b: that would multiply the rounding error of the residual by μ.

The tuning constants assume equilibrated data. They come from a search for the fewest steps on
random programs, cold and warm, and on degenerate LPs, QPs and SDPs.
"""

from scpjax.solvers.multiplier.method import MultiplierMethod
from scpjax.solvers.multiplier.start import first_state
from scpjax.solvers.multiplier.state import EASY_STEPS

__all__ = ["EASY_STEPS", "MultiplierMethod", "first_state"]
