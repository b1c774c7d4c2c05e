"""Notices a change in anything that a trace has frozen, wherever the step reads it from.

The step is run eagerly on two particles, and every torch call and sample site is written down
with the Python values that it was given. A step that can be traced never branches on data, so its
transcript stays the same exactly as long as its trace would.
"""

import functools
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform
from torch.overrides import TorchFunctionMode

from ..core.origins import is_framework
from ..core.population import Values
from ..core.tensors import without_shortcuts
from ..program.attributes import SCALARS
from ..program.program import Step
from ..program.source import Source
from ..program.state import State
from ..program.trace import Potential, StepTrace
from ..program.weighing import WeightMessenger
from .numbers import Number, unwrap

_CACHES = frozenset({"_inv", "_cached_x_y", "_validate_args"})


def transcribe(
    step: Step, parents: Values, log_weights: Tensor, inputs: Iterable[Tensor]
) -> tuple[list[Any], StepTrace]:
    """The transcript of a step, in which the values of its ``inputs`` play no part."""
    transcript = _Transcript([*parents.values(), log_weights, *inputs])
    step.weigher, step.differentiable = functools.partial(_Listener, transcript), False
    with without_shortcuts(), transcript:
        trace = step.run(parents, particles=len(log_weights), log_weights=log_weights)
    return transcript.lines, trace


class _Transcript(TorchFunctionMode):
    """Tensors are numbered as they appear, so that it shows what flows where."""

    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.lines: list[Any] = []
        self.has_met_user_code = False
        self._numbers: dict[int, int] = {}
        self._alive: list[Any] = []  # so that no later tensor can get the same id
        self.number(inputs)

    def number(self, result: Any) -> bool:
        """Whether there was any tensor to number."""
        if issubclass(type(result), Tensor):
            self._numbers.setdefault(id(result), len(self._alive))
            self._alive.append(result)
            return True
        is_several = isinstance(result, tuple | list) and type(result) is not torch.Size
        return is_several and sum(map(self.number, result)) > 0

    def describe(self, value: Any) -> Any:
        kind = type(value)
        if kind in SCALARS:
            return repr(value)
        if (number := self._numbers.get(id(value.value if kind is Number else value))) is not None:
            return number
        if isinstance(value, tuple | list):
            return [self.describe(part) for part in value]
        if kind is dict:
            return [(name, self.describe(part)) for name, part in value.items()]
        if isinstance(value, torch.distributions.Distribution | Transform):
            self.has_met_user_code |= not is_framework(kind.__module__)
            parts = {name: part for name, part in vars(value).items() if name not in _CACHES}
            return kind.__qualname__, self.describe(parts)
        if isinstance(value, Tensor):  # from NumPy, or from nowhere that is known
            return value.dtype, value.shape, hash(repr(value.flatten().tolist()))
        if isinstance(value, np.ndarray | np.generic):
            return value.dtype, value.shape, hash(value.tobytes())
        return repr(value) if isinstance(value, slice | range | torch.dtype) else kind.__qualname__

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: unwrap(value) for name, value in kwargs.items()} if kwargs else {}
        result = func(*unwrap(args), **named)
        if result is None or isinstance(result, Tensor | tuple | list):
            line = getattr(func, "__name__", None), self.describe(args), self.describe(kwargs)
            if self.number(result) or result is None:
                self.lines.append(line)
        return result


class _Listener(WeightMessenger):
    """Writes each site down and draws it, but weighs nothing."""

    def __init__(
        self, transcript: _Transcript, step: Step, trace: StepTrace, given: Source, _: bool
    ) -> None:
        super().__init__(step, trace, given, validate=False)
        self._transcript = transcript

    def _process_message(self, msg: Any) -> None:
        if msg["type"] != "sample":
            return super()._process_message(msg)
        transcript, fn = self._transcript, msg["fn"]
        transcript.has_met_user_code = False
        with torch._C.DisableTorchFunction():
            site = [msg[part] for part in ("name", "fn", "value", "is_observed", "mask", "scale")]
            transcript.lines.append(transcript.describe(site))
            super()._process_message(msg)
        transcript.number(msg["value"])
        if transcript.has_met_user_code:  # its own methods may read anything
            with suppress(Exception):
                fn.log_prob(msg["value"])
            with suppress(Exception):
                fn.sample()

    def _observe(self, name: str, msg: Any) -> None:
        self.trace.potentials.append(
            Potential(name, msg["fn"], msg["value"], torch.zeros(()), True)
        )

    def _flag_broken_draw(self, *_: Any) -> None:
        pass

    def finish(self, state: State) -> None:
        self._transcript.lines.append(self._transcript.describe(dict(state)))
