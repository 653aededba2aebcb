"""The cost model by which `sparse_gram` chooses routes, and divides work into equal pieces."""

from collections.abc import Callable

import numpy as np

# Costs are counted in the flops of a large matrix product. On a CPU, writing one array element
# takes about as long as this many,
ELEMENT_COST = 30.0
# adding one element at a scattered place this many,
SCATTER_COST = 120.0
# and a flop in a batch of small products this many.
SMALL_PRODUCT_COST = 4.0
# One more compiled loop must save this much in each call to repay its compilation.
KERNEL_COST = 3e7
# The elements in one working array. It stays in the cache, yet fills a matrix product.
CHUNK = 2**18


def size_classes(sizes: np.ndarray, cost: Callable[[int], float]) -> list[np.ndarray]:
    """Masks that split items into a few classes, each to be padded to its largest size.

    Sizes within a factor of two share a class, as do any whose padding costs less than a kernel.
    """
    octaves = np.ceil(np.log2(sizes))
    classes: list[np.ndarray] = []
    for octave in np.unique(octaves)[::-1]:
        chosen = octaves == octave
        padded = cost(int(sizes[classes[-1]].max())) if classes else np.inf
        if chosen.sum() * (padded - cost(int(sizes[chosen].max()))) < KERNEL_COST:
            classes[-1] |= chosen
        else:
            classes.append(chosen)
    return classes


def split_evenly(total: int, most: float) -> tuple[int, int]:
    """The number and the size of equal chunks that cover `total`, each of at most `most` or 1."""
    count = -(-total // max(int(most), 1))
    return count, -(-total // count)
