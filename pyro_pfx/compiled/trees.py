"""Takes nested containers apart and puts them together, with a hashable structure between."""

from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor
from torch.utils import _pytree as pytree

_LEAVES = frozenset({Tensor, int, float, type(None)})


def flatten(tree: Any) -> tuple[list[Any], Any]:
    """As torch's, which takes a tenth of a small step for the plain containers."""
    leaves: list[Any] = []
    return leaves, _describe(tree, leaves)


def unflatten(leaves: Iterable[Any], structure: Any) -> Any:
    return _build(iter(leaves), structure)


def _describe(tree: Any, leaves: list[Any]) -> Any:
    context: Any = None
    kind, children = type(tree), tree
    if kind is dict:
        context, children = tuple(tree), tree.values()
    elif kind is not tuple:
        if kind not in _LEAVES:
            children, specification = pytree.tree_flatten(tree, lambda part: part is not tree)
        if kind in _LEAVES or specification.is_leaf():
            return leaves.append(tree)
        context = _Specification(specification)
    return kind, context, tuple([_describe(child, leaves) for child in children])


def _build(leaves: Iterator[Any], structure: Any) -> Any:
    if structure is None:
        return next(leaves)
    kind, context, parts = structure
    children = [_build(leaves, part) for part in parts]
    if kind is dict:
        return dict(zip(context, children, strict=True))
    return tuple(children) if kind is tuple else pytree.tree_unflatten(children, context.held)


class _Specification:
    """Torch's own cannot be hashed in every release."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Specification) and self.held == other.held

    def __hash__(self) -> int:
        return hash(self.held.type)
