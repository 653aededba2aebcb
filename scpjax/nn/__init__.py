"""Equinox and Optax pieces."""

from scpjax.nn.layers import ProgramLayer, Projection
from scpjax.nn.optim import exponentiated_gradient

__all__ = ["ProgramLayer", "Projection", "exponentiated_gradient"]
