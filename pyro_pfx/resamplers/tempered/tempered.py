"""Switches a step's likelihood on gradually, and moves the particles at each temperature."""

import math
from typing import Any

import torch
from torch import Tensor

from ...core import selection
from ...core.arguments import check_integer, check_positive, check_probability
from ...core.hook import Candidates, Context, Resampler, only_where, require_own_draws
from ...core.origins import warn_once
from ...core.population import Population, gradient_only, usable
from ...core.tensors import gather, holds, map_nested, may_hold, own_index
from ..space import Packing
from .crow_search import CrowMove
from .genetic import GeneticMove
from .gravitational_field import GravitationalMove
from .ladder import Ladder, kept_share
from .move import Move
from .sampler import Sampler

MOVES: dict[str, type[Move]] = {
    "genetic": GeneticMove,
    "gravitational-field": GravitationalMove,
    "chaotic-crow-search": CrowMove,
}
_TALLIES = ("levels", "sweeps", "accepted")


class Tempered(Resampler):
    """A search's operators as exact Metropolis moves, with an unbiased likelihood.

    A step whose observation would leave few particles is taken in levels. The likelihood is raised
    to a power that climbs from 0 to 1, and at each level the particles are reweighted, resampled
    and moved. A small pilot population sets the levels and serves as donors. Other steps are the
    plain filter's. The diagnostics are ``levels``, ``sweeps`` and ``acceptance``.

    Args:
        move: A :class:`Move`, or ``"genetic"``, ``"gravitational-field"`` or
            ``"chaotic-crow-search"``.
        sweeps: The most moves of each particle at one level. Fewer are made once the pilot has
            mixed, or has stopped moving.
        ess: The share of the effective sample size that a level keeps. A step that keeps as much
            in one go is not tempered.
        pilot: Its size. By default a quarter of the particles, up to 512, and at least 32 and
            eight for each dimension.
    """

    valid = True

    def __init__(
        self, move: Move | str, *, sweeps: int = 24, ess: float = 0.5, pilot: int | None = None
    ) -> None:
        if isinstance(move, str) and move in MOVES:
            move = MOVES[move]()
        if not isinstance(move, Move):
            kind = ValueError if isinstance(move, str) else TypeError
            raise kind(f"Tempered needs a Move object or one of {list(MOVES)}, not {move!r}")
        check_probability("redraw_share", move.redraw_share)
        self.move = move
        self.sweeps = check_integer("sweeps", sweeps, 0)
        self.ess = check_positive("ess", ess, 0.99)
        self.pilot = None if pilot is None else check_integer("pilot", pilot, 2)

    def improve(self, population: Population, context: Context) -> Population:
        zeros = torch.zeros_like(population.log_weights[0])
        _report(context, dict.fromkeys(_TALLIES, zeros))
        if context.observed is False:
            return population
        require_own_draws(self, population, context)
        dimensions = Packing(context.draws.continuous | context.draws.inherited).dimensions
        if not dimensions:
            if not context.is_init:
                warn_once(self, f"{self!r} has no latent site to move, and acts as 'systematic'")
            return population
        size = self.pilot or 16 * max(2, min(len(population) // 64, 32), min(dimensions // 2, 64))
        with torch.no_grad():
            origins = selection.systematic(context.parents.weights, size)
            pilot = context.evaluate(origins)
            scores = usable(pilot.log_weights)
            hard = (kept_share(scores - scores.amax(0)) < self.ess) & context.observed

        # A loop of one turn or none, so that an easy step skips it in compiled code too.
        outcome = _outcome(population, context) | dict.fromkeys(_TALLIES, zeros)
        outcome = context.repeat(
            lambda both: (
                torch.zeros_like(hard),
                self._temper(both[1], pilot, origins, hard, context),
            ),
            (hard, outcome),
            lambda both: both[0],
        )[1]
        if not may_hold(hard):
            return population
        _report(context, outcome)
        particles = outcome["particles"]
        log_weights = (outcome["log_total"] - math.log(len(population))).expand_as(
            population.log_weights
        )
        tempered = Population(
            particles["state"], log_weights, particles["notes"], particles["lineage"] or None
        )
        if torch.is_grad_enabled():
            tempered = self._with_gradient(tempered, particles, hard, context)
        return only_where(hard, tempered, population)

    def _temper(
        self, plain: Any, pilot: Candidates, origins: Tensor, hard: Tensor, context: Context
    ) -> dict[str, Any]:
        """The outcome of the step, in the form of the ``plain`` one."""
        sampler, size = Sampler(context, self.move), len(origins)
        own = sampler.cloud(context.proposed(), own_index(context.parents.log_weights))
        cloud = map_nested(lambda *both: torch.cat(both), sampler.cloud(pilot, origins), own)
        top = Ladder(context, sampler, size, self.ess, self.sweeps).climb(cloud, hard)
        cloud = map_nested(lambda value: value[size:], top.cloud)
        free, fixed = sampler.sites(cloud)
        cloud["free"], cloud["fixed"] = free, fixed
        particles = map_nested(lambda _, value: value, plain["particles"], cloud)
        return {key: particles if key == "particles" else getattr(top, key) for key in plain}

    def _with_gradient(
        self, tempered: Population, particles: Any, hard: Tensor, context: Context
    ) -> Population:
        """The particles are constants, so their density carries it, as in Fisher's identity."""
        origins = particles["origins"]
        found = context.evaluate(origins, particles["free"], particles["fixed"], density=True)
        known = particles["log_likelihood"]
        differs = ((found.log_weights - known).abs() > 0.1 + 1e-3 * known.abs()) & hard
        if holds(differs):
            raise ValueError(
                f"{self!r} cannot give the gradient of a step that draws random numbers outside "
                "pyro.sample; make them sample sites"
            )
        score = gradient_only(gather(context.parents.log_weights, origins) + found.log_target)
        log_weights = (tempered.log_weights + score).masked_fill(differs, math.nan)
        state = map_nested(
            lambda kept, again: kept + gradient_only(again) if again.requires_grad else kept,
            tempered.state,
            found.state,
        )
        return Population(state, log_weights, tempered.notes, tempered.lineage)


def _outcome(population: Population, context: Context) -> dict[str, Any]:
    """What the step comes to without tempering."""
    particles = {"state": population.state, "notes": population.notes}
    particles["lineage"] = population.lineage or {}
    if torch.is_grad_enabled():
        draws = context.draws
        free, fixed = (
            {k: v for k, v in x.items() if v.numel()} for x in (draws.continuous, draws.inherited)
        )
        origins, scores = own_index(population.log_weights), context.proposed().log_weights
        particles |= {"origins": origins, "free": free, "fixed": fixed, "log_likelihood": scores}
    return {"particles": particles, "log_total": torch.zeros_like(population.log_weights[0])}


def _report(context: Context, tallies: dict[str, Any]) -> None:
    context.report("levels", tallies["levels"])
    context.report("sweeps", tallies["sweeps"])
    context.report("acceptance", tallies["accepted"] / tallies["sweeps"])
