"""Population searches as published, and their names."""

from .backtracking_search import BacktrackingSearch
from .binary_genetic import BinaryGenetic
from .crow_search import ChaoticCrowSearch
from .genetic import Genetic
from .gravitational_field import GravitationalField, ImprovedGravitationalField
from .one_step_genetic import OneStepGenetic
from .particle_swarm import ParticleSwarm
from .search import Search

SEARCHES: dict[str, type[Search]] = {
    "genetic": Genetic,
    "binary-genetic": BinaryGenetic,
    "one-step-genetic": OneStepGenetic,
    "gravitational-field": GravitationalField,
    "improved-gravitational-field": ImprovedGravitationalField,
    "chaotic-crow-search": ChaoticCrowSearch,
    "particle-swarm": ParticleSwarm,
    "backtracking-search": BacktrackingSearch,
}
