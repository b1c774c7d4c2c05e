"""The papers' operators as Metropolis moves, under a likelihood that is switched on gradually."""

from .move import Move
from .tempered import MOVES, Tempered

__all__ = ["MOVES", "Move", "Tempered"]
