"""Everything that a step can read apart from its arguments: attributes, closures and globals.

Tensors among it become inputs of the compiled step. All else is frozen into the trace, so a
trace is reused only while the fingerprint stays the same.
"""

import dis
import os
import random
import sys
import types
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from ..core.internals import forward_hooks
from ..core.origins import is_framework, is_installed
from ..program.attributes import ABSENT, SCALARS, Opaque, Parts, Path, Snapshot, namespace
from ..program.internals import ModuleCache

_STATEFUL = (Iterator, torch.Generator, np.random.Generator, np.random.RandomState, random.Random)


class Fingerprint(Snapshot):
    """A snapshot that follows code too, and knows tensors by their form alone.

    Attributes:
        held: The tensors met, in a fixed order, with their paths.
        sequences: The lists, tuples and NumPy arrays met, with their paths.
        stateful: The paths of iterators and random generators, which a trace would freeze.
    """

    def __init__(self, roots: dict[str, Any], copies: Any = None) -> None:
        self.values: list[tuple[Path, Any]] = []
        self.held: list[tuple[Path, Tensor]] = []
        self.stateful: list[Path] = []
        self._caches: list[Path] = []
        self._forms: list[tuple[Callable[[], Any], Any]] = []  # must stay equal, not identical
        self._own = {type(root).__module__.partition(".")[0] for root in roots.values()}
        self._names: dict[str, None] = {}  # that the code mentions
        self._modules: dict[ModuleType, tuple[Path, set[str]]] = {}  # and the names read in each
        self.sequences: list[tuple[Path, Any]] = []
        self._keys: dict[tuple[Path, ...], frozenset[Any]] = {}
        super().__init__(roots)

    def is_current(self) -> bool:
        """True only if a new fingerprint would be the same. Much faster than one."""
        return super().is_current() and all(read() == form for read, form in self._forms)

    def key(self, counters: tuple[Path, ...]) -> frozenset[Any]:
        """A hashable stand-in for everything met, but for the values of some numbers."""
        if counters not in self._keys:  # a frozenset, unlike a tuple, keeps its hash
            kept = (entry for entry in self.values if entry[0] not in counters)
            self._keys[counters] = frozenset(enumerate(kept))
        return self._keys[counters]

    def differences(self, other: "Fingerprint") -> Iterator[Path]:
        """Not counting what distributions and modules cache."""
        mine, theirs = dict(self.values), dict(other.values)
        identities = {path: id(tensor) for path, tensor in self.held}
        replaced = {path for path, tensor in other.held if identities.get(path) != id(tensor)}
        for path in theirs | mine:
            differs = mine.get(path) != theirs.get(path) or path in replaced
            if differs and not any(path[: len(cache)] == cache for cache in self._caches):
                yield path

    def texts(self) -> Iterator[tuple[str, bool]]:
        """The strings met, and whether each is a literal. Those of an ``init`` are left out."""
        for path, value in self.values:
            yield from ((part, False) for part in path[-2:] if isinstance(part, str))
            if isinstance(value, CodeType) and value.co_name not in ("init", "__init__"):
                yield from ((text, True) for text in _literals(value.co_consts))
            elif isinstance(value, str) and value[:1] in "'\"":
                yield value[1:-1], False

    def put(self, path: Path, value: Any) -> None:
        """Replace what was met at ``path``, if it can be replaced."""
        for at, _, write, _ in self._places:
            if at == path and not path[-1].startswith("__"):
                return write(value)
        for at, container, _ in self._containers:
            if at == path[:-1] and isinstance(container, dict):
                container[path[-1]] = value

    def accept(self, path: Path) -> None:
        """Stay current though a counter has moved on, since :meth:`key` leaves it out."""
        for at, container, saved in self._containers:
            if at == path[:-1] and type(container[path[-1]]) in SCALARS:
                saved[path[-1]] = container[path[-1]]

    def _visit(self, path: Path, value: Any) -> None:
        if type(value) in (list, tuple, np.ndarray):
            self.sequences.append((path, value))
        super()._visit(path, value)

    def _walk(self) -> None:
        """Any function may read from any module that was met, by a name that it mentions."""
        super()._walk()
        while waiting := [m for m in self._modules if len(self._modules[m][1]) < len(self._names)]:
            for module in waiting:
                path, done = self._modules[module]
                names = tuple(name for name in self._names if name not in done)
                done.update(names)
                for name, value in self._globals(path, vars(module), names):
                    self._visit((*path, name), value)

    def _pass(self, path: Path, value: Any) -> None:
        is_scalar = type(value) in SCALARS
        self.values.append((path, repr(value) if is_scalar else self._seen[id(value)][0]))

    def _watch(self, path: Path, read: Callable[[], Any]) -> None:
        self._forms.append((read, form := read()))
        self.values.append((path, form))

    def _keep_array(self, path: Path, array: Any) -> None:
        if isinstance(array, Tensor):
            self.tensors.append(array)
            self.held.append((path, array))
            return self._watch(path, partial(form_of, array))
        self.values.append((path, _contents(array)))
        self._arrays.append((path, array, array.copy()))

    def _of_long(self, items: Parts) -> Parts:
        return items

    def _parts(self, path: Path, owner: Any) -> Parts:
        if isinstance(owner, FunctionType):
            yield from self._of_function(path, owner)
        elif isinstance(owner, type):
            yield from self._of_class(path, owner)
        elif isinstance(owner, ModuleType):
            self.values.append((path, owner))
            self._meet_module(path, owner)
        elif owner is os.environ:
            stored = vars(owner).get("_data", owner)  # far faster to read
            self._watch(path, lambda: hash(frozenset(stored.items())))
        elif not isinstance(owner, Opaque):
            yield from self._of_object(path, owner)

    def _of_object(self, path: Path, owner: Any) -> Parts:
        if isinstance(owner, _STATEFUL):
            self.stateful.append(path)
        if isinstance(owner, Distribution | Transform | ModuleCache):
            self._caches.append(path)
        kind, parts = type(owner), [*_wrapped(owner).items(), *self._contents(path, owner)]
        if parts or namespace(owner) is not None:
            self.values.append((path, kind.__qualname__))
            if kind not in (dict, list, tuple):
                parts.append(("__class__", self._attribute(path, owner, "__class__")))
                self._attribute(path, owner, "__dict__")
        elif isinstance(owner, Hashable):
            self.values.append((path, (kind, owner)))
        else:
            self._watch(path, partial(_opaque, owner))
        return parts

    def _is_library(self, module: str | None) -> bool:
        is_own = (module or "").partition(".")[0] in self._own
        return is_framework(module) or (not is_own and is_installed(module))

    def _of_class(self, path: Path, kind: type) -> Parts:
        is_library = self._is_library(kind.__module__)
        self.values.append((path, kind if is_library else kind.__qualname__))
        if not is_library:
            self._keep_container(path, members := vars(kind))
            for name, value in list(members.items()):
                if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_")):
                    read = partial(members.get, name, ABSENT)
                    yield name, self._place((*path, name), read, partial(setattr, kind, name))
            yield "__bases__", self._attribute(path, kind, "__bases__")

    def _of_function(self, path: Path, function: FunctionType) -> Parts:
        code = function.__code__
        self.values.append((path, code))
        # The closure of a library's function too, which may be a decorator.
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            write = partial(setattr, cell, "cell_contents")
            yield name, self._place((*path, name), partial(_contents_of, cell), write)
        if self._is_library(function.__globals__.get("__name__")):
            return
        self._attribute(path, function, "__code__")
        for name in ("__defaults__", "__kwdefaults__", "__dict__"):
            yield name, self._attribute(path, function, name)
        self._names.update(dict.fromkeys(names := _names(code)))
        yield from self._globals(path, function.__globals__, names)
        for name in _imports(code):
            self._meet_module((*path, name), sys.modules.get(name))
        if "environ" in names or "getenv" in names:
            yield "environ", os.environ

    def _globals(self, path: Path, scope: dict[str, Any], names: tuple[str, ...]) -> Parts:
        present = [name for name in names if name in scope]
        self._forms.append((lambda: sum(map(scope.__contains__, names)), len(present)))
        for name in present:
            read, write = partial(scope.get, name, ABSENT), partial(scope.__setitem__, name)
            yield name, self._place((*path, name), read, write)

    def _meet_module(self, path: Path, module: ModuleType | None) -> None:
        if module is not None and not self._is_library(module.__name__):
            self._modules.setdefault(module, (path, set()))


def form_of(value: Tensor) -> tuple[Any, ...]:
    """What a trace knows of a tensor."""
    return value.shape, value.dtype, value.device, value.requires_grad


def _literals(constants: Any) -> Iterator[str]:
    for value in constants:
        if isinstance(value, str):
            yield value
        elif isinstance(value, CodeType | tuple | frozenset):
            yield from _literals(getattr(value, "co_consts", value))


def _contents_of(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it is empty
        return ABSENT


def _wrapped(value: Any) -> dict[str, Any]:
    """What an object holds outside the container that it is searched by."""
    if isinstance(value, MethodType):
        return {"__func__": value.__func__, "__self__": value.__self__}
    if isinstance(value, types.BuiltinMethodType | types.MethodWrapperType):
        owner = value.__self__
        is_bound = owner is not None and not isinstance(owner, ModuleType | type)
        return {"__name__": value.__name__, "__self__": owner} if is_bound else {}
    if isinstance(value, partial):
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, staticmethod | classmethod):
        return {"__func__": value.__func__}
    if isinstance(value, torch.nn.Module):
        return forward_hooks(value)
    if isinstance(value, dict | list | tuple) and getattr(value, "__dict__", None):
        return {"__dict__": vars(value)}
    return {"fget": value.fget} if isinstance(value, property) else {}


def _contents(array: Any) -> tuple[Any, ...]:
    """The bytes of an array of objects are addresses, which say nothing of them."""
    contents = repr(array.tolist()) if array.dtype == object else array.tobytes()
    return array.shape, array.dtype, hash(contents)


def _opaque(value: Any) -> Any:
    """Something unhashable that cannot be looked into: a pandas table, say."""
    if hasattr(value, "to_numpy"):
        labels = (tuple(axis) for axis in getattr(value, "axes", ()))
        return hash((_contents(value.to_numpy()), *labels))
    return repr(value)


@lru_cache(maxsize=4096)
def _names(code: CodeType) -> tuple[str, ...]:
    inner = (name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part))
    return tuple(dict.fromkeys((*code.co_names, *inner)))


@lru_cache(maxsize=4096)
def _imports(code: CodeType) -> tuple[str, ...]:
    """The modules that ``code`` imports as it runs."""
    found = [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]
    inner = (part for part in code.co_consts if isinstance(part, CodeType))
    return (*found, *(name for part in inner for name in _imports(part)))
