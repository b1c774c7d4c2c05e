"""Saves a filter as tensors and plain Python values, and loads it again."""

import copy
import weakref
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.internals import tree_map_only
from ..core.population import Population
from ..program.attributes import SCALARS, Path, Snapshot, assign, describe, follow
from ..program.inputs import Row, widest
from ..program.program import Step
from .carry import Carry
from .engine import Engine

FORMAT = "pyro_pfx.SMCFilter"
VERSION = 1
_TALLIES = ("key", "steps", "log_likelihood", "evaluations", "diagnostics")  # in a carry's order
_FIELDS = ("settings", *_TALLIES, "population", "attributes", "past")
_written_by_model: dict[int, dict[Path, None]] = {}


class Written:
    """Which attributes of the model, guide and resampler ``init`` and ``step`` have written."""

    def __init__(self, model: Any) -> None:
        self.baseline: Snapshot | None = None  # after init
        # Those that init sets are shared by all filters of a model, because from its second run
        # on it sets them to what they are already, which cannot be seen.
        self.paths: dict[Path, None] = {}
        with suppress(TypeError):  # it has slots
            if id(model) not in _written_by_model:
                weakref.finalize(model, _written_by_model.pop, id(model), None)
            self.paths = _written_by_model.setdefault(id(model), {})

    def start(self, before: Snapshot) -> None:
        self.baseline = Snapshot.of(before.roots, before)
        self.paths.update(dict.fromkeys(before.changes()))

    def read(self, roots: dict[str, Any]) -> dict[Path, Any]:
        assert self.baseline is not None
        changed = self.paths | dict.fromkeys(self.baseline.changes())
        inner = {path for path in changed for end in range(len(path)) if path[:end] in changed}
        return _read(roots, (path for path in changed if path not in inner))


def _settings(engine: Engine) -> dict[str, Any]:
    """What has to match for the checkpoint to mean the same thing."""
    model, guide, layout, *_ = engine.program
    return {
        "model": type(model).__name__,
        "guide": None if guide is None else type(guide).__name__,
        "resampler": type(engine.resampler).__name__,
        "lag": engine.resampler.lag,
        "num_particles": layout.particles,
        "batch_size": layout.batch_size,
        "max_plate_nesting": layout.plates,
        "ess_threshold": engine.settings.ess_threshold,
    }


def _resampler_arguments(resampler: Any, prefix: str = "resampler.") -> dict[str, Any]:
    found = {}
    for name, value in vars(resampler).items():
        if hasattr(value, "resample") or hasattr(value, "propose"):  # a hook, or a move
            found[prefix + name] = type(value).__name__
            found |= _resampler_arguments(value, f"{prefix}{name}.")
        elif type(value) in SCALARS:
            found[prefix + name] = value
    return found


def save(engine: Engine, carry: Carry, written: Written) -> dict[str, Any]:
    population, attributes = carry.population, written.read(engine.roots)
    changing = set(map(describe, attributes))
    arguments = _resampler_arguments(engine.resampler)
    parts = [population.state, population.log_weights, population.notes]
    return {
        "format": FORMAT,
        "version": VERSION,
        "settings": _settings(engine) | {k: v for k, v in arguments.items() if k not in changing},
        **{name: _plain(value, name) for name, value in zip(_TALLIES, carry[1:], strict=False)},
        "population": _plain(parts, "the state"),
        "attributes": attributes,
        "angles": _plain(sorted(carry.angles, key=repr), "the state's keys"),
        "past": [_save_step(step, list(attributes)) for step in carry.past],
    }


def _save_step(step: Step, paths: list[Path]) -> dict[str, Any]:
    with step.before.rewound():
        attributes = _read(step.before.roots, paths)
    arguments = _plain([step.args, step.kwargs, step.subsamples], f"the arguments of {step.label}")
    return {"number": step.number, "arguments": arguments, "attributes": attributes}


def _read(roots: dict[str, Any], paths: Iterable[Path]) -> dict[Path, Any]:
    values = {}
    for path in paths:
        with suppress(AttributeError, LookupError):  # not set yet
            values[path] = _plain(follow(roots, path), describe(path))
    return values


def _write(roots: dict[str, Any], attributes: dict[Path, Any]) -> None:
    for path, saved in attributes.items():
        try:
            assign(roots, path, _revived(saved))
        except (AttributeError, LookupError):
            message = f"the checkpoint sets {describe(path)}, which has no place here"
            raise ValueError(message) from None


def _plain(value: Any, what: str) -> Any:
    """A copy that ``torch.load(weights_only=True)`` accepts."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if type(value) in SCALARS:
        return value
    if isinstance(value, dict):
        return {_plain(key, what): _plain(item, what) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_plain(item, what) for item in value)
    if isinstance(value, deque):
        return {"__deque__": _plain(list(value), what), "maxlen": value.maxlen}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return {"__numpy__": torch.tensor(np.array(value)), "scalar": isinstance(value, np.generic)}
    raise TypeError(
        f"{what} holds a {type(value).__name__}, which a checkpoint cannot store. Use tensors, "
        "numbers, strings, lists and dictionaries, or make it in the model's constructor."
    )


def _revived(value: Any) -> Any:
    if isinstance(value, dict):
        if "__deque__" in value:
            return deque(_revived(value["__deque__"]), value["maxlen"])
        if "__numpy__" in value:
            array = value["__numpy__"].cpu().numpy().copy()
            return array[()] if value["scalar"] else array
        return {key: _revived(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_revived, value))
    return copy.deepcopy(value)


def _check(engine: Engine, saved: Any) -> None:
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise ValueError("this is not a checkpoint from SMCFilter.state_dict()")
    if saved.get("version") != VERSION:
        raise ValueError(
            f"the checkpoint has format version {saved.get('version')}, and this pyro_pfx reads "
            f"version {VERSION}; a newer checkpoint needs a newer pyro_pfx"
        )
    if absent := [name for name in _FIELDS if name not in saved]:
        raise ValueError(f"the checkpoint is incomplete: it lacks {absent}")
    here = _settings(engine) | _resampler_arguments(engine.resampler)
    differences = [
        f"{name} is {value!r} there and {here[name]!r} here"
        for name, value in saved["settings"].items()
        if name in here and here[name] != value
    ]
    if differences:
        raise ValueError(f"the checkpoint does not match this filter: {'; '.join(differences)}")


def _home(present: Carry, model: Snapshot) -> torch.device | None:
    """The device that the filter will run on, if anything shows it."""
    if present.number >= 0:
        return present.population.log_weights.device
    if (held := widest(model.tensors)) is not None:
        return next((value for value in model.tensors if not value.is_cpu), held).device
    default = torch.get_default_device()
    return None if default.type == "cpu" else default


def load(engine: Engine, saved: dict[str, Any], present: Carry, written: Written) -> Carry:
    _check(engine, saved)
    roots, past = engine.roots, []
    before = Snapshot(roots)
    source, target = saved["population"][1].device, _home(present, before)
    saved = tree_map_only(Tensor, lambda x: x.to(target) if x.device == source else x, saved)
    try:
        population = Population(*_revived(saved["population"]))
        for entry in saved["past"]:
            _write(roots, entry["attributes"])
            args, kwargs, subsamples = _revived(entry["arguments"])
            past.append(engine.program.step(entry["number"], Row(args, kwargs), Snapshot(roots)))
            past[-1].subsamples = subsamples
        _write(roots, saved["attributes"])
    except BaseException:
        before.restore()
        raise
    written.baseline = Snapshot(roots)
    written.paths.update(dict.fromkeys(saved["attributes"]))
    carry = Carry(population, *(_revived(saved[name]) for name in _TALLIES))
    return carry._replace(angles=frozenset(saved.get("angles", ())), past=tuple(past))
