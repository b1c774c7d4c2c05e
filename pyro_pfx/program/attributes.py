"""Walks over what a model keeps on itself, such as a ``self.t`` counter, to undo or to save it."""

import functools
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from operator import is_
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from ..core.internals import version
from ..core.origins import is_framework, is_installed
from .varying import Varying

Path = tuple[Any, ...]
Parts = Iterable[tuple[Any, Any]]

SCALARS = frozenset({int, float, bool, str, bytes, complex, type(None)})
ABSENT = object()
_CODE = (type, FunctionType, BuiltinFunctionType, MethodType, ModuleType)
_PLUMBING = ("_parameters", "_buffers", "_modules")
_MODULE_INTERNALS = frozenset(vars(torch.nn.Module())) - {"training", *_PLUMBING}
# Classes by module. Their insides are their library's business, and may be anything.
_TABLES = {"pandas": "Series DataFrame Index", "pandas.api.extensions": "ExtensionArray"}
_TOOLS = {
    "logging": "Filterer LoggerAdapter",
    "matplotlib.artist": "Artist",
    "threading": "Thread Event Condition",
    "tqdm": "tqdm",
    "unittest": "TestCase",
    "unittest.mock": "NonCallableMock",
}
_LONGEST_SEARCHED = 64  # items of a container
_LARGEST_ARRAY = 2**12  # NumPy arrays have no version counter, so they are copied in every step
_LARGEST_TENSOR = 2**22
_REAL = (Tensor, type(None))  # a copy made during a trace holds no data


class Opaque:
    """Never looked into. A model may hold its own filter, whose progress is not its to undo."""


def _is_among(kind: type, classes: dict[str, str]) -> bool:
    """Without importing anything: a class of a module that is not loaded has no instances."""
    loaded = ((sys.modules.get(module), names) for module, names in classes.items())
    bases = (getattr(module, name, ()) for module, names in loaded for name in names.split())
    return issubclass(kind, tuple(bases))


def is_table(value: Any) -> bool:
    return not isinstance(value, np.ndarray | np.generic) and _is_among(type(value), _TABLES)


@functools.lru_cache(maxsize=1024)
def _is_closed(kind: type) -> bool:
    is_foreign = is_framework(kind.__module__) or is_installed(kind.__module__)
    closed = _TABLES | _TOOLS if is_foreign else _TABLES
    return issubclass(kind, (Opaque, *_CODE)) or _is_among(kind, closed)


def describe(path: Path) -> str:
    """``("model", "clock", "t")`` as ``model.clock.t``."""
    parts = (part for part in path if part not in (*_PLUMBING, "__class__"))
    return "".join(f".{part}" if isinstance(part, str) else f"[{part!r}]" for part in parts)[1:]


def namespace(owner: Any) -> Any:
    """The container in which ``owner`` keeps its parts, or None if it is not looked into."""
    if isinstance(owner, dict | list | tuple | deque | set):
        return owner
    kind: Any = type(owner)
    return None if _is_closed(kind) else getattr(owner, "__dict__", None)


def follow(roots: dict[str, Any], path: Path) -> Any:
    owner: Any = roots
    for key in path:
        container = namespace(owner)
        is_slot = container is None or (container is not owner and key not in container)
        owner = getattr(owner, key) if is_slot else container[key]
    return owner


def assign(roots: dict[str, Any], path: Path, value: Any) -> None:
    owner = follow(roots, path[:-1])
    if (container := namespace(owner)) is None:
        setattr(owner, path[-1], value)
    else:
        container[path[-1]] = value


class Walker:
    """Visits once each object that can be reached from some named ones, and lists the arrays."""

    def __init__(self, roots: dict[str, Any]) -> None:
        self.roots, self.arrays = roots, list[Tensor | np.ndarray]()
        self._seen: dict[int, tuple[Path, Any]] = {}  # which keeps each id its object's own
        self._walk()
        self._seen = {}

    def _walk(self) -> None:
        for name, root in self.roots.items():
            self._visit((name,), root)

    def _visit(self, path: Path, value: Any) -> None:
        if type(value) in SCALARS or id(value) in self._seen:
            return self._pass(path, value)
        self._seen[id(value)] = path, value
        if isinstance(value, Tensor | np.ndarray) and type(value) is not Varying:
            self.arrays.append(value)
            return self._keep_array(path, value)
        for key, part in self._parts(path, value):
            self._visit((*path, key), part)

    def _parts(self, path: Path, owner: Any) -> Parts:
        return self._contents(path, owner)

    def _contents(self, path: Path, owner: Any) -> Parts:
        container = namespace(owner)
        if container is not owner and hasattr(type(owner), "__slots__"):
            for name in _slots(owner):
                yield name, self._attribute(path, owner, name)
        if container is not None:
            self._keep_container(path, container)
            items: Any = container.items() if isinstance(container, dict) else enumerate(container)
            if isinstance(owner, torch.nn.Module):
                items = (item for item in items if item[0] not in _MODULE_INTERNALS)
            is_long = container is owner and len(container) > _LONGEST_SEARCHED
            yield from self._of_long(items) if is_long else items

    def _of_long(self, items: Parts) -> Parts:
        """The items of a long container that are visited: those last appended."""
        return deque(items, _LONGEST_SEARCHED)

    def _attribute(self, path: Path, owner: Any, name: str) -> Any:
        return getattr(owner, name, None)

    def _pass(self, path: Path, value: Any) -> None:
        """Meet a scalar, or an object for the second time."""

    def _keep_array(self, path: Path, array: Any) -> None:
        pass

    def _keep_container(self, path: Path, container: Any) -> None:
        pass


def _slots(owner: Any) -> list[str]:
    declared = (vars(kind).get("__slots__", ()) for kind in type(owner).__mro__)
    names = (name for group in declared for name in ([group] if isinstance(group, str) else group))
    return [name for name in names if not name.startswith("__")]


class Snapshot(Walker):
    """What the walk met, kept so that a change can be seen and undone."""

    # Slots, cells and globals: a path, how to read and to write each, and what it held.
    _places: Any = ()

    def __init__(self, roots: dict[str, Any], copies: dict[int, Any] | None = None) -> None:
        self.tensors: list[Tensor] = []
        self._containers: list[tuple[Path, Any, Any]] = []
        self._arrays: list[tuple[Path, Any, Any]] = []
        self._learned: list[Tensor] = []  # not copied, since they cannot be changed in place
        self._places, self._traced, self._copies = [], False, copies or {}
        super().__init__(roots)
        self._copies = {}

    @staticmethod
    def of(roots: dict[str, Any], earlier: "Snapshot | None") -> "Snapshot":
        """A snapshot of ``roots``, which is ``earlier`` itself if nothing has changed since."""
        if earlier is None:
            return Snapshot(roots)
        return earlier if earlier.describes(roots) else Snapshot(roots, earlier.copies())

    def copies(self) -> dict[int, Any]:
        """Those of the tensors, for a later snapshot to use where they are still right."""
        return {id(array): saved for _, array, saved in self._arrays}

    def describes(self, roots: dict[str, Any]) -> bool:
        return (roots is self.roots or identical(roots, self.roots)) and self.is_current()

    def is_current(self) -> bool:
        """Whether every attribute is the very object that it was, with the same contents."""
        for _, container, saved in self._containers:
            if not identical(container, saved):
                return False
        for _, read, _, saved in self._places:
            if read() is not saved:
                return False
        for _, array, saved in self._arrays:
            if _is_overwritten(array, saved):
                return False
        return not self._traced and all(value.requires_grad for value in self._learned)

    def restore(self) -> None:
        """Put every attribute back."""
        for _, container, saved in self._containers:
            if hasattr(container, "clear") and not identical(container, saved):
                container.clear()
                (container.update if isinstance(container, dict | set) else container.extend)(saved)
        for _, read, write, saved in self._places:
            if saved is not ABSENT and read() is not saved:
                write(saved)
        for path, array, saved in self._arrays:
            if not _is_overwritten(array, saved):
                continue
            if isinstance(array, np.ndarray):
                array[...] = saved
            elif saved[1] is None:
                raise RuntimeError(f"{describe(path)} is changed in place, and too large to undo")
            else:
                array.copy_(saved[1])

    @contextmanager
    def rewound(self) -> Iterator[None]:
        """Put every attribute back for a while."""
        now = self if self.is_current() else type(self)(self.roots, self.copies())
        if now is not self:
            self.restore()
        try:
            yield
        finally:
            now.restore()

    def changes(self) -> dict[Path, Any]:
        """The present value of every attribute that was added or has changed since."""
        found = {}
        for path, container, saved in self._containers:
            if isinstance(container, dict):
                for key, value in container.items():
                    if not _same(value, saved.get(key, ABSENT)):
                        found[(*path, key)] = value
            elif len(container) != len(saved) or not all(map(_same, container, saved)):
                found[path] = container
        found |= {path: read() for path, read, _, saved in self._places if not _same(read(), saved)}
        return found | {at: now for at, now, saved in self._arrays if _is_overwritten(now, saved)}

    def _parts(self, path: Path, owner: Any) -> Parts:
        # Distributions change nothing but their caches.
        return () if isinstance(owner, Distribution | Transform) else self._contents(path, owner)

    def _of_long(self, items: Parts) -> Parts:
        return ()  # the container is copied, but its items are taken to be data

    def _attribute(self, path: Path, owner: Any, name: str) -> Any:
        read = functools.partial(getattr, owner, name, ABSENT)
        write = functools.partial(setattr, owner, name)
        return self._place((*path, name), read, write)

    def _place(self, path: Path, read: Callable[[], Any], write: Callable[[Any], None]) -> Any:
        self._places.append((path, read, write, value := read()))
        return None if value is ABSENT else value

    def _keep_container(self, path: Path, container: Any) -> None:
        if not isinstance(container, tuple):
            saved = dict(container) if hasattr(container, "keys") else list(container)
            self._containers.append((path, container, saved))

    def _keep_array(self, path: Path, array: Any) -> None:
        if isinstance(array, np.ndarray):
            if array.size <= _LARGEST_ARRAY and array.flags.writeable:
                self._arrays.append((path, array, array.copy()))
            return
        self.tensors.append(array)
        if array.requires_grad:
            self._learned.append(array)
        elif not array.is_inference():
            saved = self._copies.get(id(array))
            if saved is None or saved[0] != version(array) or type(saved[1]) not in _REAL:
                saved = version(array), array.clone() if array.numel() <= _LARGEST_TENSOR else None
                self._traced |= type(saved[1]) not in _REAL
            self._arrays.append((path, array, saved))


def _is_overwritten(array: Any, saved: Any) -> bool:
    if type(saved) is tuple:
        return version(array) != saved[0]
    return array.tobytes() != saved.tobytes()


def identical(container: Any, saved: Any) -> bool:
    """Whether ``container`` holds the very objects that its copy does."""
    if len(container) != len(saved) or not all(map(is_, container, saved)):
        return False
    return not isinstance(saved, dict) or all(map(is_, container.values(), saved.values()))


def _same(one: Any, other: Any) -> bool:
    return one is other or (type(one) in SCALARS and type(one) is type(other) and one == other)
