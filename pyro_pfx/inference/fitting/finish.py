"""From the ends of the climbs to one estimate, its errors and its likelihood."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...core.origins import warn
from ..likelihood import Likelihood, average
from .objective import Objective
from .result import Fit, Source, Trace
from .scales import MOST_COORDINATES, natural_scales
from .space import Space, StoreCopy
from .surface import Peak, find_peak, first_axes

_REPLICATES = 16
_NOISY = 2.0  # the standard deviation of one run, above which the estimate is in doubt


@dataclass
class Course:
    """Of some starts: after each iteration their points, their scores and the time."""

    starts: Tensor
    rows: list[tuple[Tensor, Tensor, float]] = field(default_factory=list)


@dataclass
class Outcome:
    """A fit as far as it has come, so that an interrupt loses nothing."""

    objective: Objective
    method: str
    starts: Tensor
    scales: Tensor
    key: int
    courses: list[Course] = field(default_factory=list)
    best: Tensor | None = None
    peak: Peak | None = None
    notes: list[str] = field(default_factory=list)

    def choose(self) -> None:
        """Among the ends, and the starts, in case the method has done harm."""
        ends = [course.rows[-1][0] for course in self.courses if course.rows]
        self.best = self.objective.race(torch.cat([*ends, self.starts]))[0]

    def refine(self) -> None:
        objective, start = self.objective, self.best
        assert start is not None
        if len(start) > MOST_COORDINATES:
            self.notes.append(
                f"standard errors are measured for up to {MOST_COORDINATES} numbers, and this fit "
                f"has {len(start)}; choose some with parameters=, or pass refine=False."
            )
            return
        # At the start the likelihood may have been far steeper than it is here.
        self.scales = torch.where(objective.space.is_real, self.scales, 1.0)
        self.scales = self.scales.maximum(natural_scales(objective, start, objective.space.is_real))
        axes = first_axes(objective, start, self.scales)
        self.peak = peak = find_peak(objective, start, axes, self.scales)
        before, after = (average(objective(x.expand(32, -1)), 1) for x in (start, peak.point))
        margin = 0.1 + 3 * torch.hypot(before.standard_error, after.standard_error)
        if after.log_likelihood > -math.inf and not after[0] < before[0] - margin:
            self.best = peak.point
        else:
            self.peak = peak._replace(point=start)
            self.notes.append(
                "the peak is not shaped like a parabola, so the standard errors are rough; take "
                "intervals from profile()."
            )
        if not peak.is_reached:
            self.notes.append(
                "the likelihood was still rising at the end. Call fit again: it goes on from here."
            )

    def report(self, replicates: int = _REPLICATES) -> Fit:
        space, problem, point = self.objective.space, self.objective.problem, self.best
        assert point is not None
        space.write(point)
        runs = torch.stack([self.objective.at(point) for _ in range(replicates)])
        measured = average(runs, problem.smc.num_particles)
        errors = _standard_errors(space, point, self.peak, self.scales)
        notes = (*self.notes, *_cautions(measured, problem.smc.num_particles, errors))
        source = self.peak and Source(problem, self.peak, self.scales, self.key, StoreCopy.take())
        found = Fit(
            space.values(point), errors, *measured[:2], self._trace(), self.method, notes, source
        )
        for note in notes:
            warn(note)
        return found

    def report_interrupted(self) -> Fit:
        """The store has the best point at once, so that another interrupt keeps it too."""
        if self.best is None:
            self.objective.space.write(self._latest())
            self.choose()
        self.notes.append("the fit was interrupted. Call fit again: it goes on from here.")
        return self.report(replicates=4)

    def _latest(self) -> Tensor:
        rows = [course.rows[-1] for course in self.courses if course.rows]
        if not rows:
            return self.starts[0]
        return torch.cat([row[0] for row in rows])[torch.cat([row[1] for row in rows]).argmax()]

    def _trace(self) -> Trace:
        points, scores, seconds = [], [], []
        for course in self.courses or [Course(self.starts)]:
            blank = course.starts.new_empty(0, *course.starts.shape)
            points.append(torch.cat([blank, *(row[0][None] for row in course.rows)]))
            scores.append(torch.cat([blank[..., 0], *(row[1][None] for row in course.rows)]))
            seconds.append(
                blank.new_tensor([row[2] for row in course.rows])[:, None].expand_as(scores[-1])
            )
        values = self.objective.space.values(torch.cat(points, 1))
        return Trace(values, torch.cat(scores, 1), torch.cat(seconds, 1))


def _standard_errors(
    space: Space, point: Tensor, peak: Peak | None, scales: Tensor
) -> dict[str, Tensor]:
    """By the delta method."""
    if peak is None:
        return {name: torch.full_like(x, math.nan) for name, x in space.values(point).items()}
    errors, flat = {}, torch.nn.functional.normalize(peak.flat / scales[:, None], dim=0)
    for name in space.names:
        slopes = torch.autograd.functional.jacobian(
            lambda x, k=name: space.exact_values(x)[k], point
        )
        error = ((slopes @ peak.covariance) * slopes).sum(-1).sqrt()
        # Flat directions are themselves noisy, so a slight share in one does not count.
        share = (torch.nn.functional.normalize(slopes * scales, dim=-1, eps=1e-300) @ flat).norm(
            dim=-1
        )
        errors[name] = error.masked_fill(share > 0.25, math.inf)
    return space.rounded(errors)


def _cautions(measured: Likelihood, particles: int, errors: dict[str, Tensor]) -> list[str]:
    notes = []
    if unsettled := [name for name, error in errors.items() if error.isinf().any()]:
        notes.append(
            f"the data do not settle {unsettled}: the likelihood is flat there, as at the edge "
            "of a constraint or where parameters can trade off. See profile()."
        )
    if measured.particles_for_pmmh > max(_NOISY**2 * particles, 20):
        notes.append(
            f"the likelihood is too noisy for a precise fit with {particles} particles. Fit again "
            f"from here with about {int(measured.particles_for_pmmh)}, and check the model."
        )
    return notes
