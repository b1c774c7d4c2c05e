"""Everything that a step can read apart from its arguments: attributes, closures and globals.

Tensors among it become inputs of the compiled step. All else is frozen into the trace, so a
trace is reused only while the fingerprint stays the same.
"""

import dis
import functools
import operator
import os
import random
import sys
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MethodType,
    MethodWrapperType,
    ModuleType,
)
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from ..program.attributes import (
    SCALARS,
    Path,
    describe,
    entries,
    identical,
    namespace,
    refill,
    slots,
)

_STATEFUL = (Iterator, torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_LIBRARIES = sys.stdlib_module_names | {"torch", "pyro", "numpy", "pyro_pfx"}


class Fingerprint:
    """The values reachable from some named objects.

    Attributes:
        values: A hashable stand-in for the value at each path.
        tensors: The tensors met, in a fixed order, with their paths.
        stateful: The paths of iterators and random generators, which a trace would freeze.
    """

    def __init__(self, roots: dict[str, Any], undoable: bool = False) -> None:
        self.values: list[tuple[Path, Any]] = []
        self.tensors: list[tuple[Path, Tensor]] = []
        self.stateful: list[Path] = []
        self._caches: list[Path] = []
        self._guards: list[Callable[[], bool]] = []  # all true while nothing has changed
        self._undo: list[Callable[[], None]] | None = [] if undoable else None
        self._seen: dict[int, int] = {}
        self._alive: list[Any] = []
        self._own = {type(root).__module__.partition(".")[0] for root in roots.values()}
        self._roots = roots
        self._modules: dict[
            ModuleType, tuple[Path, set[str]]
        ] = {}  # and the names looked up in each
        self._names: dict[str, None] = {}  # that the code mentions
        for name, root in roots.items():
            self._visit((name,), root)
        self._visit_modules()
        self.key = frozenset(enumerate(self.values))  # which, unlike a tuple, keeps its hash

    def describes(self, roots: dict[str, Any], undoable: bool = False) -> bool:
        """True only if a new fingerprint of ``roots`` would be the same. Much faster than one."""
        if undoable and self._undo is None:
            return False
        return identical(roots, self._roots) and all(map(operator.call, self._guards))

    def _guard_value(self, read: Callable[[], Any]) -> Any:
        value = read()
        self._guards.append(lambda: read() == value)
        return value

    def _guard_contents(self, container: Any) -> None:
        if not isinstance(container, tuple):
            saved = dict(container) if hasattr(container, "keys") else list(container)
            self._guards.append(functools.partial(identical, container, saved))

    def _guard_attributes(self, owner: Any, *names: str) -> None:
        saved = [getattr(owner, name, None) for name in names]
        self._guards.append(lambda: identical([getattr(owner, n, None) for n in names], saved))

    def restore(self) -> None:
        for undo in self._undo or ():
            undo()

    def first_difference(self, other: "Fingerprint") -> str | None:
        """The name of something that differs, not counting what distributions and modules cache."""
        mine, theirs = dict(self.values), dict(other.values)
        identities = {path: id(tensor) for path, tensor in self.tensors}
        replaced = {path for path, tensor in other.tensors if identities.get(path) != id(tensor)}
        for path in theirs | mine:
            differs = mine.get(path) != theirs.get(path) or path in replaced
            if differs and not any(path[: len(cache)] == cache for cache in self._caches):
                return describe(path)
        return None

    def _visit(self, path: Path, value: Any) -> None:
        self._alive.append(value)  # so that no later object can get the same id
        if type(value) in SCALARS:
            self.values.append((path, repr(value)))
            return
        if id(value) in self._seen:
            self.values.append((path, self.values[self._seen[id(value)]][0]))
            return
        self._seen[id(value)] = len(self.values)
        if isinstance(value, Tensor):
            self.values.append((path, self._guard_value(lambda: form_of(value))))
            self.tensors.append((path, value))
        elif isinstance(value, np.ndarray | np.generic):
            form = self._guard_value(lambda: _contents(value))
            self.values.append((path, form))
            if self._undo is not None and isinstance(value, np.ndarray) and value.flags.writeable:
                self._undo.append(functools.partial(np.copyto, value, value.copy()))
        elif isinstance(value, FunctionType):
            self._visit_function(path, value)
        elif isinstance(value, ModuleType):
            self.values.append((path, value))
            self._meet_module(path, value)
        elif value is os.environ:
            self._visit_environment(path)
        elif isinstance(value, type):
            self._visit_class(path, value)
        else:
            self._visit_object(path, value)

    def _visit_object(self, path: Path, value: Any) -> None:
        kind, container = type(value), namespace(value)
        if isinstance(value, _STATEFUL):
            self.stateful.append(path)
        if isinstance(value, Distribution | Transform):
            self._caches.append(path)
        parts = _wrapped(value)
        names = slots(value) if container is not value else []
        if kind.__module__ == "pyro_pfx.filter":
            self.values.append((path, None))
            return
        if (kind.__module__, kind.__name__) == ("pyro.nn.module", "_Context"):
            self._caches.append(path)  # a PyroModule's, which holds the values of its PyroSamples
        if container is None and not parts and not names:
            is_hashable = isinstance(value, Hashable)
            form = value if is_hashable else self._guard_value(lambda: _opaque(value))
            self.values.append((path, form))
            return
        self.values.append((path, kind.__qualname__))
        if isinstance(value, torch.nn.Module):
            self._guard_contents(value._forward_pre_hooks)
            self._guard_contents(value._forward_hooks)
        if kind not in (dict, list, tuple):
            self._guard_attributes(value, "__class__", "__dict__", *names)
            if container is value and hasattr(value, "__dict__"):
                self._guard_contents(vars(value))
            self._visit((*path, "__class__"), kind)
        for name, part in parts.items():
            self._visit((*path, name), part)
        for name in names:
            self._visit_attribute((*path, name), value, name)
        if container is not None:
            self._guard_contents(container)
            if self._undo is not None and isinstance(container, dict | list | set | deque):
                self._undo.append(functools.partial(refill, container, container.copy()))
            for key, part in entries(value, container):
                self._visit((*path, key), part)

    def _visit_attribute(self, path: Path, owner: Any, name: str) -> None:
        try:
            value = vars(owner)[name] if isinstance(owner, type) else getattr(owner, name)
        except (AttributeError, ValueError):  # an unset slot or an empty cell
            return
        if self._undo is not None:
            self._undo.append(functools.partial(setattr, owner, name, value))
        self._visit(path, value)

    def _is_library(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        return package in _LIBRARIES or (package not in self._own and _is_installed(package))

    def _visit_class(self, path: Path, kind: type) -> None:
        if self._is_library(kind.__module__):
            self.values.append((path, kind))
            return
        self.values.append((path, kind.__qualname__))
        self._guard_contents(vars(kind))
        self._guard_attributes(kind, "__bases__")
        for name, value in list(vars(kind).items()):
            if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_")):
                self._visit_attribute((*path, name), kind, name)
        for place, base in enumerate(kind.__bases__):
            self._visit((*path, "__bases__", place), base)

    def _visit_function(self, path: Path, function: FunctionType) -> None:
        is_library = self._is_library(function.__globals__.get("__name__"))
        self.values.append((path, function.__code__))
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for name, cell in cells:  # of a library's too, which may be a decorator
            self._guard_value(functools.partial(_identity_in, cell))
            self._visit_attribute((*path, name), cell, "cell_contents")
        if is_library:
            return
        self._guard_attributes(function, "__code__", "__defaults__", "__kwdefaults__")
        self._visit((*path, "__defaults__"), function.__defaults__)
        self._visit((*path, "__kwdefaults__"), function.__kwdefaults__)
        self._visit((*path, "__dict__"), vars(function))
        names = _names(function.__code__)
        self._names.update(dict.fromkeys(names))
        self._visit_globals(path, function.__globals__, names)
        for name in _imports(function.__code__):
            self._meet_module((*path, name), sys.modules.get(name))
        if "environ" in names or "getenv" in names:
            self._visit_environment((*path, "environ"))

    def _visit_environment(self, path: Path) -> None:
        stored = getattr(os.environ, "_data", os.environ)  # far faster to read
        self._guard_contents(stored)
        self.values.append((path, hash(frozenset(stored.items()))))

    def _visit_globals(self, path: Path, scope: dict[str, Any], names: tuple[str, ...]) -> None:
        found = list(map(scope.get, names))
        self._guards.append(lambda: all(map(operator.is_, map(scope.get, names), found)))
        for name in filter(scope.__contains__, names):
            value = scope[name]
            if isinstance(value, ModuleType):
                self._meet_module((*path, name), value)
                continue
            if self._undo is not None:
                self._undo.append(functools.partial(scope.__setitem__, name, value))
            self._visit((*path, name), value)

    def _meet_module(self, path: Path, module: ModuleType | None) -> None:
        if module is not None and not self._is_library(module.__name__):
            self._modules.setdefault(module, (path, set()))

    def _visit_modules(self) -> None:
        """Any function may read from any module that was met, by a name that it mentions."""
        while waiting := [
            m for m, (_, done) in self._modules.items() if len(done) < len(self._names)
        ]:
            for module in waiting:
                path, done = self._modules[module]
                names = tuple(name for name in self._names if name not in done)
                done.update(names)
                self._visit_globals(path, vars(module), names)


def form_of(value: Tensor) -> tuple[Any, ...]:
    """What a trace knows of a tensor."""
    return value.shape, value.dtype, value.device, value.requires_grad


def _identity_in(cell: CellType) -> int | None:
    try:
        return id(cell.cell_contents)
    except ValueError:  # it is empty
        return None


def _wrapped(value: Any) -> dict[str, Any]:
    """What an object holds outside the container that it is searched by."""
    if isinstance(value, MethodType):
        return {"__func__": value.__func__, "__self__": value.__self__}
    if isinstance(value, BuiltinMethodType | MethodWrapperType):
        owner = value.__self__
        is_bound = owner is not None and not isinstance(owner, ModuleType | type)
        return {"__name__": value.__name__, "__self__": owner} if is_bound else {}
    if isinstance(value, functools.partial):
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, staticmethod | classmethod):
        return {"__func__": value.__func__}
    if isinstance(value, torch.nn.Module):
        return {"hooks": [*value._forward_pre_hooks.values(), *value._forward_hooks.values()]}
    if isinstance(value, dict | list | tuple) and getattr(value, "__dict__", None):
        return {"__dict__": vars(value)}
    return {"fget": value.fget} if isinstance(value, property) else {}


def _contents(array: Any) -> tuple[Any, ...]:
    """The bytes of an array of objects are addresses, which say nothing of them."""
    return (
        array.shape,
        array.dtype,
        hash(repr(array.tolist()) if array.dtype == object else array.tobytes()),
    )


def _opaque(value: Any) -> Any:
    """Something unhashable that cannot be looked into: a pandas table, say."""
    if hasattr(value, "to_numpy"):
        labels = (tuple(axis) for axis in getattr(value, "axes", ()))
        return hash((_contents(value.to_numpy()), *labels))
    return repr(value)


@functools.lru_cache(maxsize=4096)
def _names(code: CodeType) -> tuple[str, ...]:
    inner = (name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part))
    return tuple(dict.fromkeys((*code.co_names, *inner)))


@functools.lru_cache(maxsize=4096)
def _imports(code: CodeType) -> tuple[str, ...]:
    """The modules that ``code`` imports as it runs."""
    found = [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]
    inner = (part for part in code.co_consts if isinstance(part, CodeType))
    return (*found, *(name for part in inner for name in _imports(part)))


@functools.lru_cache(maxsize=256)
def _is_installed(package: str) -> bool:
    return "-packages" in (getattr(sys.modules.get(package), "__file__", None) or "")
