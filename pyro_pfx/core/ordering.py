"""Puts particles in an order in which neighbours have similar states: along a Hilbert curve."""

from typing import Any

import torch
from torch import Tensor

from .population import Population
from .selection import replaceable
from .statistics import moments
from .tensors import as_array, as_rows, gather

_BITS = 24  # of a place on the curve


def in_order(population: Population) -> Population:
    """The same particles and weights. Of a long state, the first 24 components count."""
    parts = [as_rows(value.detach()) for value in population.state.values()]
    weights = population.weights.detach()
    if not sum(part.shape[-1] for part in parts):
        return population
    points = torch.cat([part.to(weights.dtype) for part in parts], -1)[..., :_BITS]
    mean, variance = moments(points, weights)
    scores = (points - mean) * variance.rsqrt()
    shares = (scores / (2 + 2 * scores.abs()) + 0.5).nan_to_num(0.5)  # NaN if it is constant
    size = points.shape[-1]
    # In several dimensions, sixteen cells to a particle are enough.
    bits = _BITS if size == 1 else min(_BITS // size, -(-(len(points).bit_length() + 4) // size))
    index = hilbert_order((shares * 2**bits).clamp(0, 2**bits - 1).int(), bits)
    return population.take(index, gather(population.log_weights, index))


@replaceable
def hilbert_order(cells: Tensor, bits: int) -> Tensor:
    """Sorts ``(particles, batch, dimensions)`` integers below ``2**bits``. Ties stay in order."""
    array = as_array(cells)
    if array is None:
        return _along_the_curve(list(cells.unbind(-1)), bits).argsort(dim=0, stable=True)
    places = _along_the_curve([column.copy() for column in array.transpose(2, 0, 1)], bits)
    # Distinct keys allow NumPy's fastest sort, which is not stable.
    keys = places.astype("int64") << 32 | torch.arange(len(array), device="cpu").numpy()[:, None]
    keys.sort(0)
    return torch.from_numpy(keys & 0xFFFFFFFF)


def _along_the_curve(axes: list[Any], bits: int) -> Any:
    """Skilling, "Programming the Hilbert curve". It takes NumPy's arrays, or torch's tensors."""
    if len(axes) == 1:
        return axes[0]
    for level in range(bits - 1, 0, -1):
        lower = (1 << level) - 1
        for place in range(len(axes)):
            reflected = (axes[place] >> level & 1) * lower
            swapped = (axes[0] ^ axes[place]) & (lower ^ reflected)
            axes[0] = axes[0] ^ reflected ^ swapped
            axes[place] = axes[place] ^ swapped
    code = axes[0] * 0
    for level in range(bits - 1, -1, -1):
        for axis in axes:
            code = code << 1 | axis >> level & 1
    for shift in (1, 2, 4, 8, 16):  # from the Gray code
        code = code ^ code >> shift
    return code
