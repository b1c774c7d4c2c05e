"""Saves and restores what a model keeps on itself, such as a ``self.t`` counter."""

from collections import deque
from collections.abc import Iterator
from operator import is_
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

Path = tuple[Any, ...]

SCALARS = frozenset({int, float, bool, str, bytes, complex, type(None)})
_CODE = (type, FunctionType, BuiltinFunctionType, MethodType, ModuleType)
_MODULE_INTERNALS = frozenset(vars(torch.nn.Module())) - {
    "training",
    "_parameters",
    "_buffers",
    "_modules",
}
_FOREIGN = frozenset({"pandas", "logging", "matplotlib", "tqdm", "threading", "unittest"})
_LONGEST_SEARCHED = 64  # a longer container is copied, but its items are taken to be data
_LARGEST_ARRAY = 2**12  # NumPy arrays have no version counter, so they are copied in every step
_LARGEST_TENSOR = 2**22
_REAL = (Tensor, type(None))  # a copy made during a trace holds no data
_ABSENT = object()


def describe(path: Path) -> str:
    """``("model", "clock", "t")`` as ``model.clock.t``."""
    plumbing = ("_parameters", "_buffers", "_modules", "__class__")
    parts = (part for part in path if part not in plumbing)
    return "".join(f".{part}" if isinstance(part, str) else f"[{part!r}]" for part in parts)[1:]


def namespace(owner: Any) -> Any:
    """The container in which ``owner`` keeps its parts, or None if it is not looked into."""
    if isinstance(owner, dict | list | tuple | deque | set):
        return owner
    module = type(owner).__module__
    # A model may hold its own filter, whose progress is not the model's to undo.
    if (
        isinstance(owner, _CODE)
        or module == "pyro_pfx.filter"
        or module.partition(".")[0] in _FOREIGN
    ):
        return None
    return getattr(owner, "__dict__", None)


def entries(owner: Any, container: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(owner, torch.nn.Module):
        return (item for item in container.items() if item[0] not in _MODULE_INTERNALS)
    return iter(container.items()) if isinstance(container, dict) else enumerate(container)


def slots(owner: Any) -> list[str]:
    declared = (vars(kind).get("__slots__", ()) for kind in type(owner).__mro__)
    names = (name for group in declared for name in ([group] if isinstance(group, str) else group))
    return [name for name in names if not name.startswith("__")]


def refill(container: Any, contents: Any) -> None:
    container.clear()
    (container.update if isinstance(container, dict | set) else container.extend)(contents)


class Snapshot:
    """The attributes reachable from some named objects, as they are now."""

    def __init__(self, roots: dict[str, Any], earlier: "Snapshot | None" = None) -> None:
        """The copies that ``earlier`` made of tensors are reused where they are still right."""
        self.roots = roots
        self._copies = {id(array): saved for _, array, saved in earlier._arrays} if earlier else {}
        self.tensors: list[Tensor] = []
        self._containers: list[tuple[Path, Any, Any]] = []
        self._slots: list[tuple[Path, Any, Any]] = []
        self._arrays: list[tuple[Path, Any, Any]] = []
        self._traced = False
        self._learned: list[Tensor] = []  # not copied, since they cannot be changed in place
        seen: set[int] = set()
        for name, root in roots.items():
            if root is not None:
                self._visit((name,), root, seen)
        self._copies = {}

    @staticmethod
    def of(roots: dict[str, Any], earlier: "Snapshot | None") -> "Snapshot":
        """A snapshot of ``roots``, which is ``earlier`` itself if nothing has changed since."""
        if earlier is not None and identical(roots, earlier.roots) and earlier.is_current():
            return earlier
        return Snapshot(roots, earlier)

    def is_current(self) -> bool:
        """Whether every attribute is the very object that it was, with the same contents."""
        for _, container, saved in self._containers:
            if not identical(container, saved):
                return False
        for path, owner, saved in self._slots:
            if getattr(owner, path[-1], _ABSENT) is not saved:
                return False
        for _, array, saved in self._arrays:
            if _is_overwritten(array, saved):
                return False
        return not self._traced and all(value.requires_grad for value in self._learned)

    def _visit(self, path: Path, owner: Any, seen: set[int]) -> None:
        if id(owner) in seen:
            return
        seen.add(id(owner))
        if isinstance(owner, Tensor):
            self.tensors.append(owner)
            if owner.requires_grad:
                self._learned.append(owner)
            elif not owner.is_inference():
                saved = self._copies.get(id(owner))
                if saved is None or saved[0] != owner._version or type(saved[1]) not in _REAL:
                    saved = (
                        owner._version,
                        owner.clone() if owner.numel() <= _LARGEST_TENSOR else None,
                    )
                    self._traced |= type(saved[1]) not in _REAL
                self._arrays.append((path, owner, saved))
            return
        if isinstance(owner, np.ndarray):
            if owner.size <= _LARGEST_ARRAY and owner.flags.writeable:
                self._arrays.append((path, owner, owner.copy()))
            return
        if isinstance(owner, Distribution | Transform):
            return  # they change nothing but their caches
        container = namespace(owner)
        if container is not owner and hasattr(type(owner), "__slots__"):
            for name in slots(owner):
                self._slots.append(((*path, name), owner, getattr(owner, name, _ABSENT)))
        if container is None:
            return
        if not isinstance(container, tuple):
            saved = dict(container) if isinstance(container, dict) else list(container)
            self._containers.append((path, container, saved))
        if container is not owner or len(container) <= _LONGEST_SEARCHED:
            for key, value in entries(owner, container):
                if type(value) not in SCALARS:
                    self._visit((*path, key), value, seen)

    def restore(self) -> None:
        """Put every attribute back."""
        for _, container, saved in self._containers:
            refill(container, saved)
        for path, owner, value in self._slots:
            if value is not _ABSENT and getattr(owner, path[-1], _ABSENT) is not value:
                setattr(owner, path[-1], value)
        for path, array, saved in self._arrays:
            if isinstance(array, np.ndarray):
                array[...] = saved
            elif array._version != saved[0]:
                if saved[1] is None:
                    raise RuntimeError(
                        f"{describe(path)} is changed in place, and too large to undo"
                    )
                array.copy_(saved[1])

    def changes(self) -> dict[Path, Any]:
        """The present value of every attribute that was added or has changed since."""
        found = {}
        for path, container, saved in self._containers:
            if isinstance(container, dict):
                for key, value in container.items():
                    if not _same(value, saved.get(key, _ABSENT)):
                        found[(*path, key)] = value
            elif len(container) != len(saved) or not all(map(_same, container, saved)):
                found[path] = container
        for path, owner, saved in self._slots:
            if not _same(value := getattr(owner, path[-1], _ABSENT), saved):
                found[path] = value
        for path, array, saved in self._arrays:
            if _is_overwritten(array, saved):
                found[path] = array
        return found


def _is_overwritten(array: Any, saved: Any) -> bool:
    if type(saved) is tuple:
        return array._version != saved[0]
    return array.tobytes() != saved.tobytes()


def identical(container: Any, saved: Any) -> bool:
    """Whether ``container`` holds the very objects that its copy does."""
    if len(container) != len(saved) or not all(map(is_, container, saved)):
        return False
    return not isinstance(saved, dict) or all(map(is_, container.values(), saved.values()))


def _same(one: Any, other: Any) -> bool:
    return one is other or (type(one) in SCALARS and type(one) is type(other) and one == other)
