"""Results that were found outside PyTorch, as one node of its autograd graph."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import torch
from torch.autograd import forward_ad

from scpjax.runtime.batch import Derivative

Tensors = tuple[torch.Tensor, ...]


def to_numpy(tensor: torch.Tensor) -> np.ndarray:
    """The tensor's values, in its own memory if that is the host's."""
    if forward_ad.unpack_dual(tensor).tangent is not None:
        raise NotImplementedError(
            "The layer has no forward mode in PyTorch, as for a dual tensor or "
            'strategy="forward-mode". Use reverse mode, or jax.jvp on the JAX layer.'
        )
    try:
        return tensor.numpy(force=True)
    except RuntimeError as error:
        if tensor.is_meta:
            raise
        raise NotImplementedError(
            "This tensor has no values of its own, as under torch.func or vectorize=True, which "
            "the layer does not support. Give it a batch directly, use torch.autograd.grad or "
            "vectorize=False, or use the JAX layer."
        ) from error


def to_torch(array: np.ndarray, device: torch.device) -> torch.Tensor:
    """A tensor that takes over the array's memory, or a copy on an accelerator."""
    return torch.from_numpy(array).to(device)


def home_of(tensors: Sequence[torch.Tensor]) -> torch.device:
    """The device for the results. As in PyTorch, an accelerator takes precedence over the CPU."""
    return next((t.device for t in tensors if not t.is_cpu), torch.device("cpu"))


def attach(
    derivative: Derivative,
    results: list[torch.Tensor],
    fixed: Sequence[np.ndarray],
    tensors: Sequence[torch.Tensor],
) -> list[torch.Tensor]:
    """`results`, as a function of `tensors` that has this derivative at the `fixed` arrays."""
    return list(_Node.apply(derivative, results, fixed, *tensors))


class _Node(torch.autograd.Function):
    """All that it keeps of a batch is in saved tensors, which a backward pass frees."""

    @staticmethod
    def forward(
        context: Any,
        derivative: Derivative,
        results: list[torch.Tensor],
        fixed: Sequence[np.ndarray],
        *tensors: torch.Tensor,
    ) -> Tensors:
        context.derivative, context.count = derivative, len(tensors)
        context.save_for_backward(*tensors, *(torch.from_numpy(np.array(a)) for a in fixed))
        return tuple(results)

    @staticmethod
    @jax.enable_x64(True)
    def backward(context: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        saved, derivative = context.saved_tensors, context.derivative
        tensors, fixed = saved[: context.count], list(map(to_numpy, saved[context.count :]))
        arrays = derivative(fixed, [to_numpy(tensor) for tensor in (*tensors, *cotangents)])
        gradients = [to_torch(a, tensor.device) for a, tensor in zip(arrays, tensors, strict=True)]
        if torch.is_grad_enabled():
            # Under `create_graph` the gradient is a function of the inputs too, and so a new node.
            gradients = attach(derivative.again(), gradients, fixed, (*tensors, *cotangents))
        return None, None, None, *gradients
