"""Makes any search valid, by using it only to build a proposal."""

from .corrected import Corrected

__all__ = ["Corrected"]
