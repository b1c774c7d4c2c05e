"""Pictures of results. Needs matplotlib, the ``plot`` extra.

Most functions draw on the given axes, or on new ones, and return them; ``check`` and ``trace``
return a figure. ``select`` picks one series out of a row: a batch member, a component, or a tuple
of both.
"""

from .comparisons import errors
from .fits import check, profile, trace
from .states import cloud, diversity, estimate, track

__all__ = ["check", "cloud", "diversity", "errors", "estimate", "profile", "trace", "track"]
