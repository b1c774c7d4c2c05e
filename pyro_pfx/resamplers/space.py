"""Lays the latent sites of a step side by side, as one vector for each particle."""

import math
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from functools import reduce

import torch
from torch import Tensor

from ..core.arguments import check_integer
from ..core.hook import Candidates, Context
from ..core.tensors import as_rows, gather

Sites = str | Sequence[str] | Mapping[str, Sequence[int] | None] | None
Chosen = dict[str, list[int] | None] | None


def read_sites(sites: Sites) -> Chosen:
    """The ``sites`` argument as name patterns, each with its components or None for all."""
    if sites is None:
        return None
    if not isinstance(sites, Mapping):
        sites = dict.fromkeys([sites] if isinstance(sites, str) else sites)
    if not sites or not all(isinstance(pattern, str) for pattern in sites):
        raise ValueError(f"sites must name at least one sample site, not {sites!r}")
    return {
        pattern: None if parts is None else [check_integer("a component", p, 0) for p in parts]
        for pattern, parts in sites.items()
    }


class Packing:
    """Converts between tensors by key and one ``(particles, batch, dimensions)`` tensor."""

    def __init__(self, values: Mapping) -> None:
        self._forms = {key: (value.shape[2:], value.dtype) for key, value in values.items()}
        self.sizes = {key: math.prod(value.shape[2:]) for key, value in values.items()}
        self.dimensions = sum(self.sizes.values())

    def pack(self, values: Mapping) -> Tensor:
        dtype = reduce(torch.promote_types, (dtype for _, dtype in self._forms.values()))
        parts = [as_rows(values[key]).to(dtype) for key in self._forms]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def unpack(self, rows: Tensor) -> dict:
        parts = rows.split(list(self.sizes.values()), -1) if len(self.sizes) > 1 else [rows]
        return {
            key: part.reshape(rows.shape[:2] + shape).to(dtype)
            for (key, (shape, dtype)), part in zip(self._forms.items(), parts, strict=True)
        }


class Space:
    """The coordinates that a resampler may move: the chosen components of the chosen sites.

    By default these are all continuous sites, in unconstrained space. A ``Delta`` site that is
    chosen by name is overwritten, or, if ``overwrite`` is off, stands for the sites behind it.
    """

    def __init__(self, context: Context, sites: Chosen = None, overwrite: bool = True) -> None:
        self._context, draws = context, context.draws
        chosen = _match(sites, context)
        if not overwrite and any(name in draws.delta for name in chosen):
            chosen = dict.fromkeys(draws.continuous)
        self._deltas = {name: draws.delta[name] for name in chosen if name in draws.delta}
        values = draws.continuous | self._deltas
        self.packing = Packing(values)
        columns, start = [], 0
        for name, size in self.packing.sizes.items():
            parts = chosen.get(name, [])
            if parts and max(parts) >= size:
                raise ValueError(f"site {name!r} has {size} components, so none is {max(parts)}")
            parts = list(range(size)) if parts is None else sorted(set(parts))
            columns += [start + part for part in parts]
            start += size
        self.dimensions = len(columns)
        if columns:
            self.whole = self.packing.pack(values)
            self._columns = None
            if len(columns) < start:
                self._columns = torch.tensor(columns, device=self.whole.device)

    @property
    def positions(self) -> Tensor:
        """Where the particles are, ``(particles, batch, dimensions)``."""
        return self.whole if self._columns is None else self.whole.index_select(-1, self._columns)

    def complete(self, positions: Tensor, origins: Tensor | None) -> Tensor:
        """``positions`` together with the coordinates that stay as they are in ``origins``."""
        if self._columns is None:
            return positions
        rest = self.whole if origins is None else gather(self.whole, origins)
        return rest.index_copy(-1, self._columns, positions.to(rest.dtype))

    def evaluate(
        self, positions: Tensor, origins: Tensor | None = None, *, density: bool = False
    ) -> Candidates:
        """Run the step at ``positions``, with everything else inherited from ``origins``."""
        free = self.packing.unpack(self.complete(positions, origins))
        fixed = self._context.draws.inherited
        if origins is not None:
            fixed = {name: gather(value, origins) for name, value in fixed.items()}
        fixed |= {name: free.pop(name) for name in self._deltas}
        return self._context.evaluate(origins, free, fixed, density=density)


def _match(sites: Chosen, context: Context) -> dict[str, list[int] | None]:
    draws = context.draws
    if sites is None:
        return dict.fromkeys(draws.continuous)
    movable = [*draws.continuous, *draws.delta]
    chosen: dict[str, list[int] | None] = {}
    for pattern, parts in sites.items():
        names = [name for name in movable if name == pattern or fnmatchcase(name, pattern)]
        if not names and not context.is_init:
            raise ValueError(
                f"sites names {pattern!r}, but the movable sites of this step are {movable}"
            )
        chosen |= dict.fromkeys(names, parts)
    return chosen
