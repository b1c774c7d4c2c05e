"""Resamplers, and what is needed to write one. They use torch alone and know nothing of Pyro."""

from ..population import Population
from ..tensors import gather
from .auxiliary import Auxiliary
from .backtracking_search import BacktrackingSearch
from .binary_genetic import BinaryGenetic
from .classic import Multinomial, Residual, Stratified, Systematic
from .corrected import Corrected
from .crow_search import ChaoticCrowSearch
from .genetic import Genetic
from .gravitational_field import GravitationalField, ImprovedGravitationalField
from .hook import Context, Random, Resampler
from .jitter import Regularized, Roughening
from .one_step_genetic import OneStepGenetic
from .optimal_transport import OptimalTransport
from .particle_swarm import ParticleSwarm
from .registry import get, names
from .rejuvenate import Rejuvenate
from .search import Fitness, Search
from .soft import Soft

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
    "gather",
    "get",
    "names",
]
