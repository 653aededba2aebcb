"""Derivatives of a solution, taken from the optimality conditions and never from the iterations."""
