"""Particles in the middle of a tempered step, and one Metropolis move of each."""

import math
from typing import Any

import torch
from torch import Tensor

from ...core.hook import Candidates, Context
from ...core.population import usable
from ...core.tensors import as_rows, gather, map_nested, select
from ..space import Packing
from .move import Move

# Nested dictionaries of (particles, batch, ...) tensors, with the keys that `Sampler.cloud` gives.
Cloud = dict[str, Any]

_PARENT_SHARE = 0.15  # of the moves, which keep the draws and try another parent


class Sampler:
    """Moves a parent a and the step's sites x under ``W(a) q(x | a) w(x, a)^temperature``.

    Here q is the density that the step draws with, and w its weight. A move changes some *slots*:
    continuous coordinates, discrete numbers, and the elements of any other site. An *element* is
    the least that can be drawn afresh, such as one whole multivariate normal.
    """

    def __init__(self, context: Context, move: Move) -> None:
        self._context, self._move = context, move
        draws, densities = context.draws, context.proposed().elements()
        sites = draws.continuous | draws.inherited
        self._names, sites = set(sites), {k: v for k, v in sites.items() if v.numel()}
        # Every move draws these afresh, so that their density is never needed.
        self._loose = [name for name in sites if name not in densities]
        densities |= dict.fromkeys(self._loose, context.parents.log_weights)
        held = {name: value for name, value in sites.items() if name not in self._loose}
        positions = {k: v for k, v in held.items() if k in draws.continuous}
        values = {
            k: v for k, v in held.items() if k in draws.discrete and v.shape == densities[k].shape
        }
        packings = {"positions": Packing(positions), "values": Packing(values)}
        self._parts = {part: packing for part, packing in packings.items() if packing.dimensions}
        self._elements = Packing(densities)
        self._shapes = {name: density.shape[2:] for name, density in densities.items()}
        self._slots = {k: v for packing in self._parts.values() for k, v in packing.sizes.items()}
        self._others = [name for name in sites if name not in self._slots]
        self._slots |= {name: self._elements.sizes[name] for name in self._others}

    def cloud(self, found: Candidates, origins: Tensor) -> Cloud:
        draws, carried = found.draws(), gather(self._context.parents.log_weights, origins)
        sites = draws.continuous | draws.inherited
        if differing := self._names ^ sites.keys():
            raise ValueError(
                "tempering runs a step again and needs the same sites each time, but "
                f"{sorted(differing)} come and go with the draws"
            )
        densities = found.elements() | dict.fromkeys(self._loose, torch.zeros_like(carried))
        packed = {part: packing.pack(sites) for part, packing in self._parts.items()}
        packed = {k: v.to(torch.promote_types(v.dtype, carried.dtype)) for k, v in packed.items()}
        return packed | {
            "others": {name: sites[name] for name in self._others},
            "origins": origins,
            # A particle neither enters nor leaves a place whose density cannot be trusted.
            "log_parent": torch.where(found.coarse(), math.nan, carried),
            "log_densities": self._elements.pack(densities),
            "log_likelihood": usable(found.log_weights),
            "state": found.state,
            "notes": found.notes(),
            "lineage": found.lineage or {},
        }

    def sites(self, cloud: Cloud) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The ``free`` and the ``fixed`` sites, as the context takes them."""
        unpacked = {part: packing.unpack(cloud[part]) for part, packing in self._parts.items()}
        others = {k: v for k, v in cloud["others"].items() if k not in self._loose}
        return unpacked.get("positions", {}), unpacked.get("values", {}) | others

    def places(self, cloud: Cloud, count: int) -> Tensor:
        """All the sites of the first so many particles, side by side."""
        parts = (*(cloud[part] for part in self._parts), *cloud["others"].values())
        dtype = cloud["log_likelihood"].dtype
        return torch.cat([as_rows(value[:count]).to(dtype) for value in parts], -1)

    def study(self, cloud: Cloud, count: int) -> dict[str, Any]:
        """What the move makes of the first so many particles."""
        methods = {"positions": self._move.study, "values": self._move.study_discrete}
        return {part: methods[part](cloud[part][:count]) for part in self._parts}

    def sweep(
        self, cloud: Cloud, donors: dict[str, Any], temperature: Tensor, active: Tensor
    ) -> Cloud:
        """One move of every particle in the ``active`` filters."""
        context, shape = self._context, cloud["origins"].shape
        kind = context.random.uniform(*shape)
        adopts = kind < (0 if context.is_init else _PARENT_SHARE)
        redraws = (kind >= 1 - self._move.redraw_share).unsqueeze(-1)
        chosen = self._choose_slots(shape) & ~adopts.unsqueeze(-1)
        strangers = context.random.integers(len(context.parents), *shape)
        origins = torch.where(adopts, strangers, cloud["origins"])

        proposal, log_ratio, afresh = self._propose(cloud, chosen, redraws, donors)
        found = context.evaluate(origins, *self.sites(cloud | proposal), redraw=afresh)
        trial = self.cloud(found, origins)

        def change(key: str) -> Tensor:
            return trial[key] - cloud[key]

        # The density of an element that was drawn afresh cancels against that of proposing it.
        changes = self._elements.unpack(change("log_densities"))
        changes |= {name: changes[name].masked_fill(mask, 0) for name, mask in afresh.items()}
        gain = self._elements.pack(changes).sum(-1) + change("log_parent") + log_ratio
        gain = gain + temperature * change("log_likelihood")
        accepted = (context.random.uniform(*shape).log() < gain) & (gain < math.inf) & active
        return map_nested(lambda new, old: select(accepted, new, old), trial, cloud)

    def _choose_slots(self, shape: torch.Size) -> Tensor:
        """One, as suits independent components, or all, as suits coupled ones, or any number."""
        random, size = self._context.random, sum(self._slots.values())
        power = (2 * random.uniform(*shape, 1) - 0.5).clamp(0, 1)
        further = (power * math.log(size)).exp() - 1
        surely = random.integers(size, *shape, 1) == torch.arange(size, device=power.device)
        return surely | (random.uniform(*shape, size) * (size - 1.001) < further)

    def _propose(
        self, cloud: Cloud, chosen: Tensor, redraws: Tensor, donors: dict[str, Any]
    ) -> tuple[Cloud, Tensor | float, dict[str, Tensor]]:
        """The move's proposal, its share of the ratio, and by site the elements to draw afresh."""
        methods = {"positions": self._move.propose, "values": self._move.propose_discrete}
        random = self._context.random
        slots = dict(zip(self._slots, chosen.split(list(self._slots.values()), -1), strict=True))
        proposal, start = {}, 0
        log_ratio: Tensor | float = 0.0
        for part, packing in self._parts.items():
            old, mask = cloud[part], chosen[..., start : start + packing.dimensions]
            start += packing.dimensions
            found = methods[part](old.clone(), mask.to(old.dtype), donors[part], random)
            if found is None and part == "values":
                continue
            new, share = _checked(found, old, self._move)
            is_moved = mask.any(-1) & ~redraws[..., 0] & new.sum(-1).isfinite()
            proposal[part] = select(is_moved, new, old)
            log_ratio = log_ratio + share.where(is_moved, 0)
            for name in packing.sizes:
                if self._move.redraw_share:
                    slots[name] = slots[name] & redraws
                else:
                    del slots[name]
        return proposal, log_ratio, {k: self._by_element(k, mask) for k, mask in slots.items()}

    def _by_element(self, name: str, slots: Tensor) -> Tensor:
        """An element is drawn afresh if any of its slots is."""
        shape = slots.shape[:2] + self._shapes[name]
        if slots.shape[-1] == self._elements.sizes[name]:
            return slots.reshape(shape)
        return slots.reshape(*shape, -1).any(-1)


def _checked(found: Any, old: Tensor, move: Move) -> tuple[Tensor, Tensor]:
    new, log_ratio = found if isinstance(found, tuple) and len(found) == 2 else (None, None)
    if isinstance(log_ratio, int | float):
        log_ratio = old.new_full(old.shape[:2], log_ratio)
    shapes = [tuple(x.shape) if isinstance(x, Tensor) else None for x in (new, log_ratio)]
    if shapes != [old.shape, old.shape[:2]]:
        got = f"shapes {shapes[0]} and {shapes[1]}" if all(shapes) else type(found).__name__
        raise ValueError(
            f"{move!r} must return new values of shape {tuple(old.shape)} and a log-ratio that "
            f"is a number or has shape {tuple(old.shape[:2])}, not {got}"
        )
    return new, log_ratio  # type: ignore[return-value]
