"""Exact filters, as yardsticks. They compute in float64."""

from .grid import grid_filter
from .kalman import kalman_filter, kalman_smoother
from .result import ExactResult

__all__ = ["ExactResult", "grid_filter", "kalman_filter", "kalman_smoother"]
