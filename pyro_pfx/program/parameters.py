"""What a ``pyro.param`` returns in a step whose particles each have a value of their own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyro.poutine.messenger import Messenger

from .state import State
from .varying import Binding


@dataclass(frozen=True)
class Parameter:
    """The state key that holds those values. A guide sees it, and so passes it on to a model."""

    name: str


class _StandingIn(Messenger):
    def __init__(self, binding: Binding) -> None:
        self.binding = binding

    def _pyro_post_param(self, msg: Any) -> None:
        if msg["name"] in self.binding.values:
            msg["value"] = self.binding.parameter(msg["name"])


@contextmanager
def by_particle(state: State, keys: list[Parameter]) -> Iterator[Binding]:
    """The series of a batch share their parameters."""
    is_batch = state.layout.batch_size is not None
    values = {key.name: state[key][:, 0] if is_batch else state[key] for key in keys}
    binding = Binding(values, state.step_number)
    with binding.active(), _StandingIn(binding):
        yield binding
