"""The parameters being fitted, as one vector without constraints."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyro
import torch
from pyro.distributions.constraints import softplus_positive
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from ...distributions.supports import innermost, is_real

_INTERVALS = (constraints.interval, constraints.half_open_interval)


class _Part(NamedTuple):
    constraint: Any
    transform: Transform
    origin: Tensor  # the unconstrained start, in the parameter's precision
    free: Tensor  # the places in it that matter; above a Cholesky factor's diagonal none do


def stored() -> dict[str, Tensor]:
    """The tensors of the parameter store, which are what optimisers and modules hold."""
    return dict(pyro.get_param_store().named_parameters())


@contextmanager
def store_restored(always: bool) -> Iterator[None]:
    """Put the parameter store back as it was, if only after an error."""
    before, failed = {name: value.data for name, value in stored().items()}, False
    try:
        yield
    except Exception:
        failed = True
        raise
    finally:
        for name, value in stored().items() if failed or always else ():
            if name in before:
                value.data = before[name]
            else:
                del pyro.get_param_store()[name]


class StoreCopy(NamedTuple):
    """The parameter store as it was, whatever has since been cleared or fitted."""

    state: Any  # with the very tensors, which modules may hold
    values: dict[str, Tensor]

    @classmethod
    def take(cls) -> "StoreCopy":
        values = {name: value.detach().clone() for name, value in stored().items()}
        return cls(pyro.get_param_store().get_state(), values)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with pyro.get_param_store().scope(self.state.copy()), store_restored(always=True):
            for name, value in stored().items():
                value.data = self.values[name].clone()
            yield


class Space:
    """A point is a vector in float64, and points may be stacked to its left.

    Attributes:
        start: The values that the parameter store had.
        is_real: Which coordinates are a parameter itself, at least where it is large, and so have
            no natural scale.
        is_interval: Which are the logit of a share of an interval.
    """

    def __init__(self, names: list[str]) -> None:
        self._parts = {name: _part(name) for name in names}
        self.start = self.flatten({name: part.origin for name, part in self._parts.items()})
        kinds = {name: innermost(part.constraint) for name, part in self._parts.items()}
        linear = {name: is_real(kind) or kind is softplus_positive for name, kind in kinds.items()}
        self.is_real = self.by_name(linear).bool()
        bounded = {name: isinstance(kind, _INTERVALS) for name, kind in kinds.items()}
        self.is_interval = self.by_name(bounded).bool()

    def __len__(self) -> int:
        return len(self.start)

    @property
    def names(self) -> list[str]:
        return list(self._parts)

    @property
    def transforms(self) -> dict[str, Transform]:
        return {name: part.transform for name, part in self._parts.items()}

    def by_name(self, numbers: Mapping[str, float], default: float = 0.0) -> Tensor:
        """A vector in which each coordinate has the number of its parameter."""
        parts = self._parts.items()
        each = [numbers.get(name, default) for name, part in parts for _ in range(len(part.free))]
        return self.start.new_tensor(each)

    def flatten(self, unconstrained: Mapping[str, Tensor]) -> Tensor:
        rows = []
        for name, part in self._parts.items():
            value = unconstrained[name]
            flat = value.reshape(*value.shape[: value.dim() - part.origin.dim()], -1)
            rows.append(flat.index_select(-1, part.free).double())
        return torch.cat(rows, -1)

    def unflatten(self, points: Tensor) -> dict[str, Tensor]:
        """Unconstrained values by name, in float64."""
        pieces, found = points.split([len(part.free) for part in self._parts.values()], -1), {}
        for (name, part), piece in zip(self._parts.items(), pieces, strict=True):
            blank = piece.new_zeros(*piece.shape[:-1], part.origin.numel())
            flat = blank.index_copy(-1, part.free, piece)
            found[name] = flat.reshape(piece.shape[:-1] + part.origin.shape)
        return found

    def rounded(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """In the precision of each parameter."""
        return {name: value.to(self._parts[name].origin.dtype) for name, value in values.items()}

    def exact_values(self, points: Tensor) -> dict[str, Tensor]:
        return {name: self._parts[name].transform(x) for name, x in self.unflatten(points).items()}

    def slopes(self, name: str, point: Tensor) -> Tensor:
        """Of each element of a parameter, by coordinate."""
        return torch.autograd.functional.jacobian(lambda x: self.exact_values(x)[name], point)

    def values(self, points: Tensor) -> dict[str, Tensor]:
        """As the model sees them."""
        return self.rounded(self.exact_values(points))

    def locate(self, given: Any) -> Tensor:
        """The point with the given values by name, and otherwise those of the start."""
        if not isinstance(given, Mapping):
            raise TypeError(f"a start is a dictionary of values by name, not {given!r}")
        self.check_names("starts", given)
        found = self.unflatten(self.start)
        for name, value in given.items():
            part, value = self._parts[name], torch.as_tensor(value).detach().to(self.start)
            shape = part.transform.forward_shape(part.origin.shape)
            if value.shape not in (shape, ()):
                raise ValueError(f"{name!r} has shape {tuple(shape)}, not {tuple(value.shape)}")
            found[name] = _inside(name, value.expand(shape), part.constraint, part.transform)
        return self.flatten(found)

    def check_names(self, argument: str, names: Any) -> None:
        if unknown := [name for name in names if name not in self._parts]:
            raise ValueError(f"{argument} names {unknown}, but the parameters are {self.names}")

    def coordinate(self, name: str, index: tuple[int, ...]) -> int:
        """That of one element of a parameter."""
        self.check_names("profile", [name])
        part = self._parts[name]
        if innermost(part.constraint).event_dim:
            raise ValueError(f"the elements of {name!r} are tied together by {part.constraint}")
        if len(index) != part.origin.dim():
            shape = tuple(part.origin.shape)
            raise ValueError(f"{name!r} has shape {shape}, so index={index} names no one element")
        first = int(self.by_name({name: 1.0}).argmax())
        return first + int(part.free.view(part.origin.shape)[index])

    def as_stored(self, point: Tensor) -> dict[str, Tensor]:
        """As the parameter store keeps them, which is by another transform for a simplex."""
        found = self.unflatten(point)
        for name, part in self._parts.items():
            if (own := transform_to(part.constraint)) != part.transform:
                found[name] = own.inv(part.transform(found[name]))
        return self.rounded(found)

    def write(self, point: Tensor) -> None:
        # Not in place: worker processes may share the memory.
        for name, value in self.as_stored(point.detach()).items():
            stored()[name].data = value.clone()

    def describe(self, point: Tensor) -> str:
        values = self.values(point).items()
        return ", ".join(f"{k}={x.item():.4g}" if x.numel() == 1 else k for k, x in values)


def _part(name: str) -> _Part:
    store = pyro.get_param_store()
    constraint, value = store.get_state()["constraints"][name], store[name].detach()
    try:
        transform = biject_to(constraint)
    except NotImplementedError:
        transform = transform_to(constraint)
    is_own = transform == transform_to(constraint) and stored()[name].isfinite().all()
    origin = stored()[name].detach() if is_own else _inside(name, value, constraint, transform)
    free = torch.arange(origin.numel(), device=origin.device)
    if innermost(constraint).event_dim:
        slopes = torch.autograd.functional.jacobian(transform, torch.ones_like(origin).double() / 2)
        free = free[slopes.reshape(math.prod(value.shape), -1).any(0)]
    return _Part(constraint, transform, origin.clone(), free)


def _inside(name: str, value: Tensor, constraint: Any, transform: Transform) -> Tensor:
    if not (constraint.check(value).all() and transform.inv(value).isfinite().all()):
        raise ValueError(f"{name!r} has to start strictly inside {constraint}, not at {value}")
    return transform.inv(value)
