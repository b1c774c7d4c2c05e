"""Gradient ascent through the filter."""

import torch
from torch import Tensor

from .method import Method, Progress, Schedule
from .objective import Objective

_STEP = 0.2  # scales, in the first iteration
_MOMENTUM, _MEMORY = 0.5, 0.8  # short, since a poor start has far steeper slopes than the peak


class GradientAscent(Method):
    """Adam, whose step grows in a coordinate for as long as the slope keeps its sign."""

    name, iterations = "gradient", 80

    def climb(self, objective: Objective, starts: Tensor, schedule: Schedule) -> Progress:
        points = safe = average = starts
        mean, square, gain = (torch.zeros_like(starts) for _ in range(3))
        for iteration in range(schedule.iterations):
            scores, slope = objective.with_gradient(points)
            is_sound = (scores.isfinite() & slope.isfinite().all(1))[:, None]
            slope, safe = slope.where(is_sound, 0.0), points.where(is_sound, safe)
            gain = torch.where(slope * mean > 0, gain * 1.2, gain / 2)
            gain = gain.clamp(min=1).minimum(schedule.most_gain)
            mean, square = slope.lerp(mean, _MOMENTUM), slope.square().lerp(square, _MEMORY)
            unbiased = (1 - _MEMORY ** (iteration + 1)) ** 0.5 / (1 - _MOMENTUM ** (iteration + 1))
            direction = (unbiased * mean / square.sqrt()).nan_to_num(0.0, 0.0, 0.0)
            step = _STEP * schedule.heat(iteration) * gain * schedule.scales * direction
            points = torch.where(is_sound, points + step, points.lerp(safe, 0.7))
            # The mean over the last quarter sheds most of the noise.
            averaged = iteration - 3 * schedule.iterations // 4
            average = average.lerp(safe, 1 / max(averaged + 1, 1))
            yield average, scores
