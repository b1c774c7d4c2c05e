"""Notices a change in anything that a trace has frozen, wherever the step reads it from.

The step is run eagerly on two particles, and every torch call and sample site is written down
with the Python values that it was given. A step that can be traced never branches on data, so its
transcript stays the same exactly as long as its trace would.
"""

import functools
import re
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from pyro.distributions.distribution import COERCIONS
from torch import Tensor
from torch.distributions import Transform
from torch.overrides import TorchFunctionMode

from ..core.origins import is_framework
from ..core.population import Values
from ..core.tensors import without_shortcuts
from ..distributions.supports import is_discrete
from ..program.attributes import SCALARS
from ..program.program import Step
from ..program.state import State
from ..program.trace import Potential, StepTrace
from ..program.varying import Varying, as_if_shared
from ..program.weighing import WeightMessenger
from .numbers import Number, Numbers, unwrap

_CACHES = frozenset({"_inv", "_cached_x_y", "_validate_args"})
_PLAIN = frozenset({Tensor, *SCALARS})
_SIMPLE = _PLAIN | {torch.Size}
_DIGITS = re.compile(r"-?\d[\d.]*")


def transcribe(
    step: Step, parents: Values, log_weights: Tensor, inputs: list[Tensor], draws: dict[int, Any]
) -> tuple[list[Any], StepTrace]:
    """The transcript of a step, in which the values of its ``inputs`` play no part.

    Nor do those of its draws, so the costly ones are kept in ``draws`` and serve again.
    """
    transcript = _Transcript([*parents.values(), log_weights, *inputs])
    step.weigher, step.differentiable = functools.partial(_Listener, transcript, draws), False
    COERCIONS.append(transcript.construct)
    try:
        with without_shortcuts(), transcript:
            trace = step.run(parents, particles=len(log_weights), log_weights=log_weights)
    finally:
        COERCIONS.remove(transcript.construct)
    return transcript.lines, trace


def _plain(value: Any) -> Any:
    return unwrap(as_if_shared(value))


class _Transcript(TorchFunctionMode):
    """Tensors are numbered as they appear, so that it shows what flows where.

    Its lines are strings, since a heap of small lists would keep the garbage collector busy.
    """

    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.lines: list[str] = []
        self.has_met_user_code = False
        self._numbers: dict[int, str] = {}
        self._alive: list[Any] = []  # so that no later tensor can get the same id
        self.number(inputs)

    def number(self, result: Any) -> bool:
        """Whether there was any tensor to number."""
        if issubclass(type(result), Tensor):
            self._numbers.setdefault(id(result), f"#{len(self._alive)}")
            self._alive.append(result)
            return True
        is_several = isinstance(result, tuple | list) and type(result) is not torch.Size
        return is_several and sum(map(self.number, result)) > 0

    def describe_all(self, values: Iterable[Any]) -> str:
        known = self._numbers.get
        return ",".join([known(id(value)) or self.describe(value) for value in values])

    def describe(self, value: Any) -> str:
        kind = type(value)
        if kind in SCALARS or kind is torch.Size:
            return repr(value)
        if number := self._numbers.get(id(value.value if kind in (Number, Numbers) else value)):
            return number
        if isinstance(value, tuple | list):
            return f"[{self.describe_all(value)}]"
        if kind is dict:
            return f"{list(value)}:{self.describe_all(value.values())}"
        if isinstance(value, torch.distributions.Distribution | Transform):
            self.has_met_user_code |= not is_framework(kind.__module__)
            parts = {name: part for name, part in vars(value).items() if name not in _CACHES}
            return f"{kind.__qualname__}({self.describe(parts)})"
        if (
            isinstance(value, Tensor) and kind is not Varying
        ):  # from NumPy, or from nowhere that is known
            return f"{value.dtype, value.shape, hash(repr(value.flatten().tolist()))}"
        if isinstance(value, np.ndarray | np.generic):
            return f"{value.dtype, value.shape, hash(value.tobytes())}"
        return repr(value) if isinstance(value, slice | range | torch.dtype) else kind.__qualname__

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.tensor and args and type(args[0]) in (Number, Numbers):
            func = torch.as_tensor  # which does not warn of being given a tensor
        named = {name: _plain(value) for name, value in kwargs.items()} if kwargs else {}
        result = func(*(args if _PLAIN.issuperset(map(type, args)) else _plain(args)), **named)
        if result is None or isinstance(result, Tensor | tuple | list):
            given = self.describe_all((*args, kwargs) if kwargs else args)
            if self.number(result) or result is None:
                self.lines.append(f"{getattr(func, '__name__', None)}({given})")
        return result

    def construct(self, kind: type, args: Any, kwargs: dict[str, Any]) -> Any:
        """One line for the making of a simple distribution, in place of a line for each call."""
        given = set(map(type, args))  # without a tensor, the default device would be lost
        if kwargs or Tensor not in given or given - _PLAIN or not is_framework(kind.__module__):
            return None
        if not torch._C._is_torch_function_mode_enabled():  # in a site, or in another thread
            return None
        with torch._C.DisableTorchFunction():
            fn = type.__call__(kind, *args)
            if not _SIMPLE.issuperset(map(type, vars(fn).values())):
                return None
            self.lines.append(f"{kind.__qualname__}({self.describe_all(args)})")
            self.number(list(vars(fn).values()))
        return fn


class _Listener(WeightMessenger):
    """Writes each site down and draws it, but weighs nothing."""

    def __init__(
        self,
        transcript: _Transcript,
        draws: dict[int, Any],
        step: Step,
        trace: StepTrace,
        *given: Any,
    ) -> None:
        super().__init__(step, trace, given[0], validate=False)
        self._transcript, self._draws = transcript, draws

    def _process_message(self, msg: Any) -> None:
        if msg["type"] != "sample":
            return super()._process_message(msg)
        transcript, fn = self._transcript, msg["fn"]
        transcript.has_met_user_code = False
        with torch._C.DisableTorchFunction():
            site = [msg[part] for part in ("fn", "value", "is_observed", "mask", "scale")]
            name = _DIGITS.sub("", msg["name"])  # it may hold a count
            transcript.lines.append(f"{name}~{transcript.describe_all(site)}")
            self._take(msg, place=len(transcript.lines))
        transcript.number(msg["value"])
        if transcript.has_met_user_code:  # its own methods may read anything
            with suppress(Exception):
                fn.log_prob(msg["value"])
            with suppress(Exception):
                fn.sample()

    def _take(self, msg: Any, place: int) -> None:
        """Counts are reused. Other draws are fresh, for the warning about rounding."""
        if msg["value"] is None and place in self._draws and threading.get_ident() == self.thread:
            msg["value"], msg["stop"] = self._draws[place].clone(), True
            return
        is_new = not self.guiding and msg["name"] not in self.unmatched and msg["value"] is None
        super()._process_message(msg)
        if is_new and msg["name"] in self.trace.sites and is_discrete(msg["fn"]):
            self._draws[place] = msg["value"].clone()

    def _observe(self, name: str, msg: Any) -> None:
        self.trace.potentials.append(
            Potential(name, msg["fn"], msg["value"], torch.zeros(()), True)
        )

    def _flag_broken_draw(self, *_: Any) -> None:
        pass

    def finish(self, state: State) -> None:
        self._transcript.lines.append(self._transcript.describe(dict(state)))
