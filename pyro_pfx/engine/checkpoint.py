"""Saves a filter as tensors and plain Python values, and loads it again."""

import copy
import weakref
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..core.population import Population
from ..program.attributes import SCALARS, Path, Snapshot, describe, namespace
from ..program.inputs import widest
from ..program.program import Step

if TYPE_CHECKING:
    from ..filter import SMCFilter

FORMAT = "pyro_pfx.SMCFilter"
VERSION = 1
_FIELDS = (
    "settings",
    "key",
    "steps",
    "log_likelihood",
    "evaluations",
    "diagnostics",
    "population",
    "attributes",
    "past",
)


_written_by_model: dict[int, dict[Path, None]] = {}


def written_attributes(model: Any) -> dict[Path, None]:
    """The paths that ``init`` has set on this model, shared by all its filters.

    From the second run on it sets them to what they are already, which cannot be seen.
    """
    if id(model) not in _written_by_model:
        try:
            weakref.finalize(model, _written_by_model.pop, id(model), None)
        except TypeError:  # it has slots
            return {}
    return _written_by_model.setdefault(id(model), {})


def _settings(smc: "SMCFilter") -> dict[str, Any]:
    """What has to match for the checkpoint to mean the same thing."""
    return {
        "model": type(smc.model).__name__,
        "guide": None if smc.guide is None else type(smc.guide).__name__,
        "resampler": type(smc.resampler).__name__,
        "lag": smc.resampler.lag,
        "num_particles": smc.num_particles,
        "batch_size": smc.batch_size,
        "max_plate_nesting": smc.max_plate_nesting,
        "ess_threshold": smc.ess_threshold,
    }


def _resampler_arguments(resampler: Any, prefix: str = "resampler.") -> dict[str, Any]:
    found = {}
    for name, value in vars(resampler).items():
        if hasattr(value, "resample"):
            found[prefix + name] = type(value).__name__
            found |= _resampler_arguments(value, f"{prefix}{name}.")
        elif type(value) in SCALARS:
            found[prefix + name] = value
    return found


def save(smc: "SMCFilter") -> dict[str, Any]:
    population = smc._population()
    attributes = _attributes(smc)
    fixed = {
        name: value
        for name, value in _resampler_arguments(smc.resampler).items()
        if name not in {describe(path) for path in attributes}
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "settings": _settings(smc) | fixed,
        "key": smc._key,
        "steps": smc._steps,
        "log_likelihood": _plain(smc._log_likelihood, "the log-likelihood"),
        "evaluations": smc._evaluations,
        "diagnostics": _plain(smc._diagnostics, "the diagnostics"),
        "population": _plain(
            [population.state, population.log_weights, population.notes], "the state"
        ),
        "attributes": attributes,
        "angles": _plain(sorted(smc._angles, key=repr), "the state's keys"),
        "past": [_save_step(step, list(attributes)) for step in smc._past],
    }


def _attributes(smc: "SMCFilter") -> dict[Path, Any]:
    """What ``init`` and ``step`` have written on the model, the guide and the resampler."""
    assert smc._baseline is not None
    changed = smc._written | dict.fromkeys(smc._baseline.changes())
    return _read(smc._roots, [path for path in changed if not _is_inside(path, changed)])


def _is_inside(path: Path, paths: Any) -> bool:
    return any(path[:length] in paths for length in range(1, len(path)))


def _save_step(step: Step, paths: list[Path]) -> dict[str, Any]:
    now = Snapshot(step.before.roots)
    step.before.restore()
    try:
        attributes = _read(step.before.roots, paths)
    finally:
        now.restore()
    arguments = _plain([step.args, step.kwargs, step.subsamples], f"the arguments of {step.label}")
    return {"number": step.number, "arguments": arguments, "attributes": attributes}


def _part(owner: Any, key: Any) -> Any:
    container = namespace(owner)
    is_slot = container is None or (container is not owner and key not in container)
    return getattr(owner, key) if is_slot else container[key]


def _follow(roots: dict[str, Any], path: Path) -> Any:
    owner: Any = roots
    for key in path:
        owner = _part(owner, key)
    return owner


def _read(roots: dict[str, Any], paths: list[Path]) -> dict[Path, Any]:
    values = {}
    for path in paths:
        try:
            value = _follow(roots, path)
        except (AttributeError, LookupError):
            continue  # not set yet
        values[path] = _plain(value, describe(path))
    return values


def _write(roots: dict[str, Any], attributes: dict[Path, Any]) -> None:
    for path, saved in attributes.items():
        try:
            owner = _follow(roots, path[:-1])
        except (AttributeError, LookupError):
            raise ValueError(
                f"the checkpoint sets {describe(path)}, which has no place here"
            ) from None
        container = namespace(owner)
        if container is None:
            setattr(owner, path[-1], _revived(saved))
        else:
            container[path[-1]] = _revived(saved)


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


def _check(smc: "SMCFilter", saved: Any) -> None:
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise ValueError("this is not a checkpoint from SMCFilter.state_dict()")
    if saved.get("version") != VERSION:
        raise ValueError(
            f"the checkpoint has format version {saved.get('version')}, and this pyro_pfx reads "
            f"version {VERSION}; a newer checkpoint needs a newer pyro_pfx"
        )
    if absent := [name for name in _FIELDS if name not in saved]:
        raise ValueError(f"the checkpoint is incomplete: it lacks {absent}")
    here = _settings(smc) | _resampler_arguments(smc.resampler)
    differences = [
        f"{name} is {value!r} there and {here[name]!r} here"
        for name, value in saved["settings"].items()
        if name in here and here[name] != value
    ]
    if differences:
        raise ValueError(f"the checkpoint does not match this filter: {'; '.join(differences)}")


def _home(smc: "SMCFilter", model: Snapshot) -> torch.device | None:
    """The device that the filter will run on, if anything shows it."""
    if smc._steps >= 0:
        return smc._like.device
    if (held := widest(model.tensors)) is not None:
        return next((value for value in model.tensors if not value.is_cpu), held).device
    default = torch.get_default_device()
    return None if default.type == "cpu" else default


def _moved(saved: Any, source: torch.device, target: torch.device | None) -> Any:
    """With the tensors that were on the old filter's device on the new one's."""
    if isinstance(saved, Tensor):
        return saved.to(target) if saved.device == source else saved
    if isinstance(saved, dict) and "__numpy__" not in saved:
        return {key: _moved(item, source, target) for key, item in saved.items()}
    if type(saved) in (list, tuple):
        return type(saved)(_moved(item, source, target) for item in saved)
    return saved


def load(smc: "SMCFilter", saved: dict[str, Any]) -> None:
    _check(smc, saved)
    before, past = Snapshot(smc._roots), []
    saved = _moved(saved, saved["population"][1].device, _home(smc, before))
    try:
        population = Population(*_revived(saved["population"]))
        for entry in saved["past"]:
            _write(smc._roots, entry["attributes"])
            args, kwargs, subsamples = _revived(entry["arguments"])
            past.append(smc._new_step(entry["number"], args, kwargs))
            past[-1].subsamples = subsamples
        _write(smc._roots, saved["attributes"])
    except BaseException:
        before.restore()
        raise
    smc._key, smc._steps, smc._past = saved["key"], saved["steps"], tuple(past)
    smc._log_likelihood = saved["log_likelihood"].clone()
    smc._evaluations, smc._diagnostics = saved["evaluations"], _revived(saved["diagnostics"])
    smc._baseline = Snapshot(smc._roots)
    smc._written.update(dict.fromkeys(saved["attributes"]))
    smc._angles = frozenset(saved.get("angles", ()))
    smc._install(population)
