"""Finds which sites each site of a step depends on, by following tensors through the model."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.internals import leaves, whole
from ..core.population import Values
from ..distributions.supports import Distribution, is_delta
from ..program.program import Step
from ..program.source import Source
from ..program.state import Layout

Names = frozenset[str]
_ESCAPES = frozenset({"numpy", "tolist", "__array__"})
_SHAPE_ONLY = ("zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones")


def find_dependence(step: Step, parents: Values) -> dict[str, Names]:
    """For every latent and observed site, the latent sites that can change its distribution."""
    with _Flow() as flow:
        noting = _Noting(flow=flow)
        trace = step.rerun(parents, noting, step.layout.particles)
    observed = {term.name: flow.of(term.log_weights) for term in trace.potentials if term.observed}
    return noting.found | observed


class _Flow(TorchFunctionMode):
    """Marks the memory of each result with the sites that went into it."""

    def __init__(self) -> None:
        super().__init__()
        self._marks: dict[int, tuple[Tensor, Names]] = {}
        self._escaped: Names = frozenset()  # into NumPy, from where they may come back anywhere

    def of(self, value: Tensor) -> Names:
        return self._marks.get(id(whole(value)), (value, frozenset()))[1] | self._escaped

    def mark(self, value: Tensor, names: Names) -> None:
        self._marks[id(whole(value))] = whole(value), self.of(value) | names

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        given = _tensors([args, kwargs])
        names = frozenset().union(*map(self.of, given))
        if name in _ESCAPES:
            self._escaped |= names
        elif names and name not in _SHAPE_ONLY:
            is_in_place = (
                name == "__setitem__" or name.startswith("__i") or name[-1:] == "_" != name[:1]
            )
            read = set() if is_in_place else {id(whole(value)) for value in given}
            for value in _tensors(given[:1] if is_in_place else result):
                if id(whole(value)) not in read:  # a view holds nothing new
                    self.mark(value, names)
        return result


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(tree) if isinstance(leaf, Tensor)]


@dataclass(frozen=True)
class _Noting(Source):
    flow: _Flow = field(default_factory=_Flow)
    found: dict[str, Names] = field(default_factory=dict)

    def choose(self, name: str, fn: Distribution, layout: Layout) -> tuple[Tensor, Tensor | None]:
        value = super().choose(name, fn, layout)[0].clone()
        self.found[name] = self.flow.of(value)
        if not is_delta(fn):
            self.flow.mark(value, frozenset({name}))
        return value, None
