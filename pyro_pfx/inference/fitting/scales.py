"""How far each coordinate can move before the likelihood minds."""

import torch
from torch import Tensor

from .objective import Objective

MOST_COORDINATES = 20  # beyond so many, the likelihood's shape costs too much to measure
_RUNGS, _RATIO = 7, 3.0
_WEIGHT_SCALE = 0.05  # for so many real numbers, which are probably the weights of a network


def centre_and_noise(runs: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of the runs that survived."""
    alive = runs[runs.isfinite()]
    return (alive.mean(), alive.std()) if len(alive) > 1 else (runs.max(), runs.new_ones(()))


def widths(
    objective: Objective, point: Tensor, drop: float, widest: Tensor, wanted: Tensor
) -> Tensor:
    """By wanted coordinate, the step to both sides at which the log-likelihood bends by ``drop``.

    It is read off a ladder of steps below ``widest``. The drop is raised above the noise.
    """
    rungs = _RATIO ** torch.arange(1 - _RUNGS, 1).to(point)[:, None]
    found, waiting, top = widest.clone(), wanted.clone(), widest
    for _ in range(4):
        if not waiting.any():
            break
        steps = (rungs * top)[:, waiting]
        shifts = torch.diag_embed(rungs * top)[:, waiting]
        both = torch.stack([point + shifts, point - shifts]).flatten(0, 2)
        scores = objective(torch.cat([point.expand(4 + -(4 + len(both)) % 8, -1), both]))
        centre, noise = centre_and_noise(scores[: -len(both)])
        target = max(drop, 4 * float(noise))
        bend = (scores[-len(both) :].view(2, *steps.shape).mean(0) - centre).abs()
        within = (bend <= target).cumprod(0).sum(0)  # rungs, from the lowest
        last, first = ((within - by).clamp(0, _RUNGS - 1)[None] for by in (1, 0))
        # A parabola through the first rung beyond it, kept above the last one within.
        guess = (steps * (target / bend).sqrt()).gather(0, first)[0].nan_to_num(0.0, torch.inf)
        guess = guess.clamp(steps.gather(0, last)[0], steps.gather(0, first)[0])
        found[waiting] = guess * torch.where(within < _RUNGS, (drop / target) ** 0.5, 1.0)
        waiting[waiting.clone()] = within == 0
        top = top * rungs[0]
    return found


def natural_scales(objective: Objective, point: Tensor, wanted: Tensor) -> Tensor:
    """The change that a handful of rows would notice, and at most 1 in a logarithm or logit."""
    space = objective.space
    if len(space) > MOST_COORDINATES:
        return torch.where(space.is_real, _WEIGHT_SCALE, 0.5).to(point)
    drop, size = max(2.0, objective.problem.series.length / 8), point.abs().clamp(min=1)
    widest = torch.where(space.is_real, 9 * size, 1.0)
    found = widths(objective, point, drop, widest, wanted)
    # A ridge is longer than it is wide, and here the cap makes it safe to allow for that.
    found = torch.where(space.is_real, found, (3 * found).clamp(max=1))
    is_flat = space.is_real & wanted & (found >= widest)  # a mean of millions may start at 0
    for _ in range(3):
        widest = widest * _RATIO**_RUNGS
        found = torch.where(is_flat, widths(objective, point, drop, widest, is_flat), found)
        is_flat = is_flat & (found >= widest)
    return torch.where(is_flat, size, found)
