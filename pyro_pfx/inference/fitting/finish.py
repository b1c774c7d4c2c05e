"""From the ends of the climbs to one estimate, its errors and its likelihood."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...core.origins import warn
from ..likelihood import Likelihood, average
from .objective import WIDTH, Objective
from .result import Fit, Source, Trace
from .scales import MOST_COORDINATES, natural_scales
from .space import Space, StoreCopy
from .surface import Peak, across_plateau, find_peak, first_axes, unskewed

_REPLICATES = 16
_ATTEMPTS, _RETRIES = 20, 1  # at refining: in all, and without a gain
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
        """Again and again from a poor point, since each attempt measures its scales anew."""
        objective, size = self.objective, len(self.objective.space)
        if size > MOST_COORDINATES:
            self.notes.append(
                f"standard errors are measured for up to {MOST_COORDINATES} numbers, and this fit "
                f"has {size}; choose some with parameters=, or pass refine=False."
            )
            return
        assert self.best is not None
        is_real, height, retries = objective.space.is_real, self._height(self.best), _RETRIES
        for _ in range(_ATTEMPTS):
            self.scales = natural_scales(objective, self.best, is_real)
            peak = find_peak(
                objective, self.best, first_axes(objective, self.best, self.scales), self.scales
            )
            is_sound = peak.is_reached and peak.misfit < 2
            peak = unskewed(objective, peak) if is_sound else peak
            found = self._height(peak.point)
            if _is_above(height, found):
                peak, found, is_sound = peak._replace(point=self.best), height, False
            has_climbed, self.best, height = _is_above(found, height), peak.point, found
            if peak.flat.numel():
                beyond = across_plateau(objective, peak)
                if _is_above(found := self._height(beyond), height):
                    self.best, height, has_climbed, is_sound = beyond, found, True, False
            retries -= not has_climbed
            if is_sound or retries < 0:
                break
        # So far from the peak's shape, the curvature that was fitted means nothing.
        self.peak = peak._replace(point=self.best) if peak.misfit < 3 else None
        if self.peak is not None:
            self.peak = self._with_edges(self.peak, height)
        if not is_sound and has_climbed:
            self.notes.append(
                "the likelihood was still rising at the end, so this is not the maximum. Call fit "
                "again: it goes on from here."
            )
        elif not is_sound:
            self.notes.append(
                "the peak is not shaped like a parabola, so the estimate and its standard errors "
                "are rough. Try more particles or other starts, and take intervals from profile()."
            )

    def _with_edges(self, peak: Peak, height: Likelihood) -> Peak:
        """At the edge of a constraint the likelihood falls to one side only, which looks curved."""
        spread, flat = peak.covariance.diag().sqrt(), peak.flat
        for axis in spread.diag()[(spread > 0.7) & ~self.objective.space.is_real]:
            sides = (self._height(peak.point + side * axis) for side in (-3, 3))
            if not all(_is_above(height, side) for side in sides):
                flat = torch.cat([flat, axis[:, None]], 1)
        return peak._replace(flat=flat)

    def _height(self, point: Tensor) -> Likelihood:
        return average(self.objective(point.expand(WIDTH, -1)), 1)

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


def _is_above(one: Likelihood, other: Likelihood) -> bool:
    """By more than their errors explain. One live run among dead ones has no finite error."""
    error = torch.hypot(one.standard_error, other.standard_error).nan_to_num(posinf=1.0)
    return bool(one.log_likelihood > other.log_likelihood + 0.2 + 3 * error)


def _standard_errors(
    space: Space, point: Tensor, peak: Peak | None, scales: Tensor
) -> dict[str, Tensor]:
    """By the delta method."""
    if peak is None:
        return {name: torch.full_like(x, math.nan) for name, x in space.values(point).items()}
    errors, flat = {}, normalize(peak.flat / scales[:, None], dim=0)
    inland = point.where(space.is_real, point.clamp(-20, 20))  # further out, slopes round to zero
    for name in space.names:
        slopes = space.slopes(name, point)
        error = ((slopes @ peak.covariance) * slopes).sum(-1).sqrt()
        # Flat directions are themselves noisy, so a slight share in one does not count.
        own = normalize(space.slopes(name, inland) * scales, dim=-1, eps=1e-300)
        errors[name] = error.masked_fill((own @ flat).norm(dim=-1) > 0.25, math.inf)
    return space.rounded(errors)


def _cautions(measured: Likelihood, particles: int, errors: dict[str, Tensor]) -> list[str]:
    notes = []
    if unsettled := [name for name, error in errors.items() if error.isinf().any()]:
        notes.append(
            f"the data do not settle {unsettled}: the likelihood is flat there, as at the edge "
            "of a constraint or where parameters can trade off. See profile()."
        )
    wanted = int(measured.particles_for_pmmh)
    if wanted > max(_NOISY**2 * particles, 20):
        advice = f"Fit again from here with about {wanted}, and check the model"
        if wanted > 1000 * particles:
            advice = "The model is far from the data: check it, or try other starts"
        notes.append(
            f"the likelihood is too noisy for a precise fit with {particles} particles. {advice}."
        )
    return notes
