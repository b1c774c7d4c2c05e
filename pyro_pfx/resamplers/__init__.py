"""Resamplers, and what is needed to write one. They use torch alone and know nothing of Pyro."""

from ..core.hook import Context, Random, Resampler
from ..core.population import Population
from ..core.tensors import gather
from .auxiliary import Auxiliary
from .classic import Multinomial, Residual, Stratified, Systematic
from .corrected import Corrected
from .jitter import Regularized, Roughening
from .optimal_transport import OptimalTransport
from .registry import get, names
from .rejuvenate import Rejuvenate
from .searches.backtracking_search import BacktrackingSearch
from .searches.binary_genetic import BinaryGenetic
from .searches.crow_search import ChaoticCrowSearch
from .searches.genetic import Genetic
from .searches.gravitational_field import GravitationalField, ImprovedGravitationalField
from .searches.one_step_genetic import OneStepGenetic
from .searches.particle_swarm import ParticleSwarm
from .searches.search import Fitness, Search
from .soft import Soft
from .tempered import Move, Tempered

__all__ = [
    "Auxiliary",
    "BacktrackingSearch",
    "BinaryGenetic",
    "ChaoticCrowSearch",
    "Context",
    "Corrected",
    "Fitness",
    "Genetic",
    "GravitationalField",
    "ImprovedGravitationalField",
    "Move",
    "Multinomial",
    "OneStepGenetic",
    "OptimalTransport",
    "ParticleSwarm",
    "Population",
    "Random",
    "Regularized",
    "Rejuvenate",
    "Resampler",
    "Residual",
    "Roughening",
    "Search",
    "Soft",
    "Stratified",
    "Systematic",
    "Tempered",
    "gather",
    "get",
    "names",
]
