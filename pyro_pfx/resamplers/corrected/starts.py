"""Picks the pilots at which a corrected search starts its kernels."""

import torch
from torch import Tensor

from ...core.hook import Context
from ...core.population import Values, usable
from ...core.tensors import as_rows, gather, own_index
from ..searches.search import Fitness, Search, run_search
from ..space import Space


def find_starts(
    search: Search, count: int, space: Space, context: Context
) -> tuple[Tensor, Tensor]:
    """``count`` positions that are promising and far apart, and the particles they descend from.

    Half are pilots after the search and half before it, as a search may abandon whole modes.
    """
    carried = context.parents.log_weights
    positions, origins = space.whole, own_index(carried)
    places, appeal = _places(positions, context.proposed().state), _appeal(carried)
    limited = Space(context, search.sites, overwrite=False)
    if not limited.dimensions:
        chosen = _spread_out(places, [appeal] * count)
        return gather(positions, chosen), chosen

    fitness = Fitness(limited, context, posterior=True)
    pilots, selected = run_search(search, limited.positions, fitness, context.random)
    pilots = torch.where(pilots.isfinite(), pilots, limited.positions)
    found = limited.evaluate(pilots, selected, density=True)
    pilots, selected = limited.complete(pilots, selected), origins if selected is None else selected
    nowhere = torch.zeros_like(appeal)
    searched = torch.cat([nowhere, _appeal(found.log_target + gather(carried, selected))])
    unsearched = torch.cat([appeal, nowhere])
    places = torch.cat([places, _places(pilots, found.state)])
    chosen = _spread_out(places, [searched] * (count // 2) + [unsearched] * (count - count // 2))
    positions, origins = torch.cat([positions, pilots]), torch.cat([origins, selected])
    return gather(positions, chosen), gather(origins, chosen)


def _places(positions: Tensor, state: Values) -> Tensor:
    """The state counts too: where a site is noise, the same position means different places."""
    parts = [positions, *(as_rows(value).to(positions.dtype) for value in state.values())]
    return torch.cat(parts, -1).nan_to_num(0.0, 0.0, 0.0)


def _appeal(log_weights: Tensor) -> Tensor:
    """Falls slowly with the log-weight, because a faint mode has to be found as well."""
    shortfall = usable(log_weights - log_weights.amax(0))
    return 1 / (1 - shortfall)


def _spread_out(places: Tensor, appeals: list[Tensor]) -> Tensor:
    """In turn, the place with the largest appeal times squared distance from those chosen."""
    places = places - places[:1]
    spread = places.std(0, correction=0)
    places = places / torch.where(spread > 0, spread, 1.0)
    chosen = [appeals[0].argmax(0, keepdim=True)]
    gap = torch.full_like(appeals[0], torch.inf, dtype=places.dtype)
    for appeal in appeals[1:]:
        gap = torch.minimum(gap, (places - gather(places, chosen[-1])).square().sum(-1) + 1e-6)
        chosen.append((appeal * gap).argmax(0, keepdim=True))
    return torch.cat(chosen)
