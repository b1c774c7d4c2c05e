"""The effect handler of a step. The only place that weighs sample sites."""

import functools
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import torch
from pyro.distributions import MaskedDistribution, Unit
from pyro.distributions.util import is_identically_one, scale_and_mask
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..core.origins import warn
from ..core.population import gradient_only, usable
from ..core.tensors import holds, is_part_of, may_be_nonfinite, may_hold
from ..distributions import supports
from ..distributions.densities import log_density, log_share_of_turns
from ..distributions.parameters import first_float, invalid_parameters, safe_to_sample
from ..distributions.supports import Distribution, any_last, core, is_angle, is_delta, mask_of
from ..distributions.validation import note_scored
from . import shapes
from .call import Call
from .failures import NumericalError, parameter_fault
from .inputs import to_tensor
from .internals import Subsample
from .source import Source
from .state import Layout, State
from .trace import Potential, Site, StepTrace


class WeightMessenger(Messenger):
    """Does the work of Pyro's plate, trace, replay and block handlers in one pass."""

    def __init__(self, step: Call, trace: StepTrace, source: Source, validate: bool) -> None:
        self.step, self.trace, self.source, self.validate = step, trace, source, validate
        self.layout, self.thread = trace.layout, threading.get_ident()
        self.angles: list[Tensor] = []
        self.scored: list[tuple[Distribution, Any]] = []  # by the model itself, as for a factor
        self.guiding = False
        self.unmatched: set[str] = set()
        self.names: set[str] = set()
        self.whereabouts = ""

    def __enter__(self) -> Self:
        self.enclosing = note_scored(self.scored if self.validate else None)
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        note_scored(self.enclosing)
        super().__exit__(*error)

    @contextmanager
    def in_guide(self) -> Iterator[None]:
        self.guiding = True
        yield
        self.guiding, self.names = False, set()

    def finish(self, state: State) -> None:
        if self.unmatched:
            raise ValueError(
                f"the guide samples {sorted(self.unmatched)} at {self.step.label}, "
                "but the model has no latent site of that name"
            )
        self.trace.state = {key: self._cut(value) for key, value in state.collect().items()}
        if self.angles:
            self.trace.angles = {k for k, value in state.items() if is_part_of(value, self.angles)}

    def _cut(self, value: Tensor) -> Tensor:
        if self.step.differentiable or not value.requires_grad:
            return value
        self.step.dropped_gradient = True
        return value.detach()

    def _process_message(self, msg: Any) -> None:
        if msg["type"] in ("param", "module"):
            return  # SVI has to see these
        if threading.get_ident() != self.thread:
            return
        msg["stop"] = True
        if msg["type"] != "sample":
            return
        name = msg["name"]
        if type(msg["fn"]) is Subsample:
            if msg["value"] is None and msg["fn"].subsample_size is not None:
                msg["value"] = self.step.subsamples.setdefault(name, msg["fn"].sample())
            return
        if name in self.names:
            raise RuntimeError(f"Multiple sample sites named {name!r} at {self.step.label}")
        self.names.add(name)
        self.whereabouts, scored = f", in site {name!r}", len(self.scored)
        if msg["infer"].get("_deterministic"):
            self.trace.computed[name] = msg["value"]
        elif msg["is_observed"]:
            self._observe(name, msg)
        elif name in self.unmatched:
            self._score_proposal(name, msg)
        elif msg["value"] is None:
            self._draw(name, msg)
        del self.scored[scored:]
        if is_angle(msg["fn"]):
            self.angles.append(msg["value"])
        self.whereabouts = f", after site {name!r}"

    def _postprocess_message(self, msg: Any) -> None:
        pass

    def _draw(self, name: str, msg: Any) -> None:
        declared = msg["fn"]
        # A joint site's batch shape is the particles alone; its event spans the inner plates.
        layout = replace(self.layout, plates=0) if msg["infer"].get("joint") else self.layout
        fn = declared
        if not shapes.is_laid_out(msg, layout):
            fn = shapes.expand_to_particles(self._where(name), msg, layout)
        if self.guiding:
            fn = self.source.proposal(name, fn)
        invalid = [mask for _, _, mask in invalid_parameters(declared)] if self.validate else []
        try:
            sampler = safe_to_sample(fn) if invalid and not fn.has_rsample else fn
            value, position = self.source.choose(name, sampler, layout)
        except RuntimeError as error:  # some samplers check their parameters, and name nothing
            if cause := parameter_fault(declared):
                raise NumericalError(f"{self._where(name)}: {cause}") from error
            raise
        drawn = name not in self.source.free and name not in self.source.fixed
        is_scored = (
            self.step.differentiable
            and drawn
            and not (fn.has_rsample and (self.step.pathwise or is_delta(fn)))
        )
        value = value.detach() if is_scored else value
        site = Site(fn, declared, self._cut(value), position, layout, _is_discounted(msg))
        self.trace.sites[name] = site
        self._flag_broken_draw(name, msg, site, invalid)
        if self.guiding:
            self.unmatched.add(name)
            # A draw that was rounded onto the edge of the support has no density, and no weight.
            self._add(name, fn, value, usable(-_weighed(log_density(fn, value), msg)), layout)
        if is_scored:
            score = gradient_only(site.log_density(unconstrained=False))
            self.trace.add(Potential(name, fn, value, score, False))
        msg["value"] = value.clone()  # the model may change it in place

    def _flag_broken_draw(self, name: str, msg: Any, site: Site, broken: list[Tensor]) -> None:
        fn, value = site.fn, site.value
        if value.is_floating_point() and may_be_nonfinite(value):
            nonfinite = value.isnan() if is_delta(fn) else ~value.isfinite()
            broken = [*broken, shapes.by_event(nonfinite, fn)]
        if broken and site.is_discounted and (shown := _whole_mask(msg)) is not True:
            self.trace.has_gaps = True
            broken = _broken_where_shown(site, shown, self.validate)
        if broken:
            mask = functools.reduce(torch.logical_or, broken)
            zero = torch.zeros_like(mask, dtype=value.dtype if value.is_floating_point() else None)
            self._add(name, fn, value, torch.where(mask, math.nan, zero), site.layout)

    def _score_proposal(self, name: str, msg: Any) -> None:
        self.unmatched.remove(name)
        fn, site = msg["fn"], self.trace.sites[name]
        value = self.layout.outward(site.values)
        shapes.check_proposal(self._where(name), msg, value, self.layout)
        density = log_density(fn, value, validate=self.validate)
        self._add(name, fn, value, _weighed(density, msg), self.layout)
        if is_angle(fn) and site.kind == "continuous" and not is_angle(site.fn):
            share = log_share_of_turns(site.fn, value)
            self._add(name, fn, value, share, site.layout)
        self.trace.guided = True
        msg["value"] = value.clone()

    def _observe(self, name: str, msg: Any) -> None:
        fn, value, missing = msg["fn"], msg["value"], None
        is_factor = Unit in type(core(fn)).__mro__  # isinstance is slow for Pyro's classes
        if self.guiding:
            if is_factor:
                raise ValueError(f"a guide cannot hold a factor, as it does at {self._where(name)}")
            return
        if self.step.simulating and not is_factor:
            return self._overrule(name, msg)
        if not is_factor:
            value = to_tensor(value)
        if value.dim() or not shapes.is_laid_out(msg, self.layout):
            sources = self.step.arguments, self.step.before.tensors
            shapes.check_observation(self._where(name), msg, value, self.layout, *sources)
        written, shown = msg["value"], _whole_mask(msg)
        if not is_factor:
            given, value = value, _as_observation(value, fn, self.layout.leading[0])
            msg["value"] = value if given.is_floating_point() else given.to(value.device)
            if shown is not True and value.is_floating_point():
                value = torch.where(_by_element(shown, fn, value), value, math.nan)
        suspect = not is_factor and value.is_floating_point() and may_be_nonfinite(value)
        if suspect:
            value = value.expand(torch.broadcast_shapes(value.shape, fn.event_shape))
            missing = value.isnan() if may_hold(value.isnan()) else None
        density = log_density(fn, value, missing, validate=self.validate)
        if suspect:
            density = torch.where(shapes.by_event(value.isinf(), fn), math.nan, density)
        if self.step.differentiable and self.step.pathwise and density.requires_grad:
            _warn_of_moving_edge(name, fn)
        total = shapes.sum_plates(self._cut(_weighed(density, msg)), self.layout)
        term = Potential(name, fn, value, total, True, shown)
        self.trace.add(term)
        if is_factor:
            self._flag_invalid_factor(term, _weighed(density, msg))
        self.trace.has_gaps |= missing is not None or shown is not True
        if missing is not None and not self._is_data(written) and may_hold(given.isnan()):
            self.trace.computed_observations.append(term)
        # A mask may differ between particles, and whether a hook acts must not depend on them.
        absent = missing if shown is True else None
        self.trace.note_observation(None if absent is None else shapes.by_event(~absent, fn))

    def _flag_invalid_factor(self, term: Potential, density: Tensor) -> None:
        """Where an invalid parameter gave a finite density, and the model has not replaced it."""
        for fn, value in tuple(self.scored):
            for parameter, constraint, invalid in invalid_parameters(fn):
                own = fn.log_prob(value) if isinstance(value, Tensor) else density
                broken = invalid.all() & own.isfinite().all() & density.isfinite()
                if own.shape == density.shape:
                    broken = broken | (invalid & own.isfinite() & (own == density))
                fault = f"the {parameter} of the {type(fn).__name__} in it breaks {constraint}"
                self.trace.flag(term, broken, fault)

    def _is_data(self, value: Any) -> bool:
        """Whether ``value`` was handed to the step, or is held by the model, as it is."""
        sources = (*self.step.arguments, *self.step.before.tensors)
        return any(value is source for source in sources) or is_part_of(value, sources)

    def _overrule(self, name: str, msg: Any) -> None:
        """Draw a site that was given an observation."""
        written = msg["value"]
        is_constant = any(written is held for held in self.step.before.tensors)
        is_data = self._is_data(written) and not is_constant
        if not is_data and holds(~to_tensor(written).isnan()):
            self.trace.overruled.append(name)
        msg["value"] = None
        self._draw(name, msg)

    def _add(
        self, name: str, fn: Distribution, value: Tensor, density: Tensor, layout: Layout
    ) -> None:
        total = shapes.sum_plates(self._cut(density), layout)
        self.trace.add(Potential(name, fn, value, total, False))

    def _where(self, name: str) -> str:
        return f"site {name!r} at {self.step.label}"


def _weighed(density: Tensor, msg: Any) -> Tensor:
    return scale_and_mask(density, msg["scale"], msg["mask"]) if _is_handled(msg) else density


def _is_handled(msg: Any) -> bool:
    """Whether a handler has scaled or masked the site."""
    return msg["mask"] is not None or type(msg["scale"]) not in (int, float) or msg["scale"] != 1


def _whole_mask(msg: Any) -> Any:
    """The handlers' mask and the distribution's own, aligned with the batch shape of its core."""
    fn, mask = msg["fn"], msg["mask"]
    return mask_of(fn if mask is None else MaskedDistribution(fn, mask))


def _by_element(mask: Tensor | bool, fn: Distribution, like: Tensor) -> Tensor:
    """A mask over the batch of the core of ``fn``, aligned with the elements of its values."""
    if isinstance(mask, bool):
        return torch.full((), mask, device=like.device)
    return mask.to(like.device).reshape(mask.shape + (1,) * len(core(fn).event_shape))


def _broken_where_shown(site: Site, shown: Tensor | bool, validate: bool) -> list[Tensor]:
    """Where a latent site has a bad draw or parameter that no mask hides."""
    fn, inner = site.fn, core(site.fn)
    masks = [mask for _, _, mask in invalid_parameters(inner)] if validate else []
    masks.append(shapes.by_event(~site.value.isfinite(), inner))
    spanned = len(inner.batch_shape) - len(fn.batch_shape)
    return [any_last(mask & shown, spanned) for mask in masks]


def _is_discounted(msg: Any) -> bool:
    is_scaled = _is_handled(msg) and not is_identically_one(msg["scale"])
    return is_scaled or _whole_mask(msg) is not True


def _warn_of_moving_edge(name: str, fn: Distribution) -> None:
    if supports.has_movable_support(fn) and not supports.is_discrete(fn):
        warn(
            f"the support of the observed site {name!r} has an edge that moves, and gradients "
            'through the draws cannot see it. Use gradient="score-function"; a parameter that '
            "sets the edge itself has no consistent gradient either way."
        )


def _as_observation(value: Tensor, fn: Distribution, particles: int) -> Tensor:
    """On the device and in the precision of the distribution's parameters."""
    fn = core(fn)
    like = first_float(fn)
    if like is None or (like.dtype == value.dtype and like.is_cpu) or is_delta(fn):
        return value
    if (
        value.is_floating_point()
        and value.dim() > len(fn.event_shape)
        and len(value) == particles > 1
    ):
        return value  # computed from the state, so it is the better guide to both
    return value.to(like.device if value.is_cpu else value.device, like.dtype)
