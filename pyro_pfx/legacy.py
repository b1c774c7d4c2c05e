"""Opens what version 0.1 pickled, whose classes were in other modules."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from pkgutil import iter_modules
from types import ModuleType
from typing import Any

from .core.population import Population
from .engine.carry import Carry
from .engine.driver import Driver
from .resamplers.searches import __path__ as searches

_FOLDERS = {
    "core": "arguments memory population progress randomness tables tensors",
    "program": "failures inputs state",
    "engine": "recording",
    "inference": "simulation",
}
_MOVED = {
    **{name: f"{folder}.{name}" for folder, names in _FOLDERS.items() for name in names.split()},
    **{f"resamplers.{m.name}": f"resamplers.searches.{m.name}" for m in iter_modules(searches)},
    **{f"resamplers.{name}": f"core.{name}" for name in ("hook", "selection")},
    "scores": "comparison.scoring",
    "snapshot": "program.attributes",
    "stepping": "program.program",
}


class _OldNames:
    """An importer that gives a moved module under its old name, when something asks for it."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader) if package == __package__ and rest in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = _MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f".{moved}", __package__)


sys.meta_path.insert(0, _OldNames())


def upgrade_filter(saved: dict[str, Any]) -> dict[str, Any]:
    """The attributes of an ``SMCFilter`` that kept its carry in private ones."""
    if "_driver" in saved:
        return saved
    state = saved["state"]
    driver = Driver(state.layout, saved["model"], saved["_compiler"])
    population = Population(
        state.collect(), state.layout.inward(state.log_weights), saved["_notes"]
    )
    names = ("_key", "_steps", "_log_likelihood", "_evaluations", "_diagnostics")
    driver.state = state
    driver.kept = Carry(population, *map(saved.__getitem__, names))._replace(past=saved["_past"])
    driver.written.baseline, driver.written.paths = saved["_baseline"], saved["_written"]
    public = {
        name: value for name, value in saved.items() if name not in (*names, "_past", "state")
    }
    return {"circular": {}, "_driver": driver} | public
