"""Decides whether a filter's next steps can run compiled, and runs them."""

import sys
from collections import OrderedDict
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

from ..core.origins import warn
from ..core.progress import stopwatch
from ..core.tensors import holds
from ..distributions.validation import wants_validation
from ..engine.carry import Carry
from ..engine.engine import Engine, Record
from ..engine.recording import INCREMENT
from ..program.inputs import Row, Series
from . import trees
from .counter_random import step_keys
from .counters import Counter, Uncounted, as_tensor, can_count, value_at, write_back
from .fingerprint import Fingerprint, form_of
from .graphs import signature
from .loop import Block, Differentiable
from .numbers import Number
from .plan import Plan, make_plan, transcript_of
from .reasons import Uncompilable, explain
from .rehearsal import Rehearsal, rehearse
from .request import DOUBTFUL, REPEATED, Request, flatten, unflatten

_BLOCK_STEPS = 1024
_BLOCK_PARTICLES = 2**24  # particle-steps between checks for a failure
_PATIENCE = 8  # steps in a row that may each need a new trace
_KEPT = 128
_UNCHECKED = 64  # online steps between transcripts, each of which costs about two of them
# A plan, or why there is none. Shared, since PMMH and SVI build their filters afresh.
_plans: OrderedDict[Any, Plan | tuple[str, str | None]] = OrderedDict()
# By the names of the classes of model and guide, the counters that their last plan had.
_counters: dict[tuple[str, ...], tuple[Counter, ...]] = {}


class _Found(NamedTuple):
    block: Block
    fixed: list[Tensor]  # the inputs that are the same in every step


class Compiler:
    """The compiled path of one filter. Its methods return None for a step to be taken eagerly."""

    _fingerprint: Fingerprint | None = None
    _checked: tuple[Any, int] = (None, 0)  # the transcript that was last confirmed, and when
    _given_up, _misses = False, 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fingerprint": None, "_checked": (None, 0)}

    def step(self, engine: Engine, carry: Carry, row: Row) -> tuple[Carry, Record] | None:
        if self._given_up:
            return None
        leaves, form = trees.flatten(tuple(row))
        columns = [leaf.unsqueeze(0) if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        return self._advance(engine, carry, columns, form, 1, row)

    def run(self, engine: Engine, carry: Carry, series: Series) -> tuple[Carry, Record] | None:
        row, size = carry.number, carry.population.log_weights.numel()
        if self._given_up:
            return None
        if series.is_ragged:
            return _warn(Uncompilable("the rows differ in shape")) if row == 0 else None
        length = min(series.length - row, _BLOCK_STEPS, 1 + _BLOCK_PARTICLES // size)
        if truncate := engine.settings.truncate:
            length = min(length, truncate - row % truncate)
        leaves, form = trees.flatten((series.positional, series.named))
        columns = [None if leaf is None else leaf[row : row + length] for leaf in leaves]
        return self._advance(engine, carry, columns, form, length, series.row(row))

    def _advance(
        self, engine: Engine, carry: Carry, leaves: list[Any], form: Any, length: int, first: Row
    ) -> tuple[Carry, Record] | None:
        device = carry.population.log_weights.device
        columns = [_column(leaf, device) for leaf in leaves if _is_input(leaf)]
        request = _request(engine, carry, leaves, form, columns, first)
        try:
            found = self._find_plan(request, form)
            return None if found is None else self._take(engine, *found, columns, length, first)
        except Uncompilable as cause:
            self._given_up = True
            return _warn(explain(cause, engine.program.model))

    def _take(
        self, engine: Engine, block: Block, held: Any, columns: Any, length: int, first: Row
    ) -> tuple[Carry, Record] | None:
        plan, request, _ = block
        carry, carried, device = request.start, len(request.carry), request.carry[0].device
        while True:
            keys = step_keys(carry.key, carry.number + 1, length, device)
            inputs = [*request.carry, keys, *columns, *held]
            try:
                outputs = (
                    Differentiable.apply(block, *inputs) if plan.backward else block.forward(inputs)
                )
            except (RuntimeError, IndexError):  # from a sampler or an index
                if length > 1:
                    length //= 2
                    columns = [column[:length] for column in columns]
                    continue
                # The eager step names the cause, or finds that only dead particles are to blame.
                outputs = plan.forward.scan.of_step(partial(block.eager_step, 0))(inputs)
            if (sure := _steps_beyond_doubt(plan, outputs, length)) < length:
                if sure == 0:
                    return None
                length, columns = sure, [column[:sure] for column in columns]
                continue
            failed = engine.settings.failures(outputs[carried])
            if failed is None:
                return _result(block, outputs, length)
            length = int(failed.any(1).int().argmax())
            if length == 0:
                engine.step(carry, first, outputs[carried][0].detach())
            columns = [column[:length] for column in columns]

    def _find_plan(self, request: Request, form: Any) -> _Found | None:
        if request.engine.resampler.lag != 1:
            raise Uncompilable(f"{request.engine.resampler!r} runs earlier steps again")
        model = self._fingerprint
        if model is None or not model.describes(request.roots):
            model = self._fingerprint = Fingerprint(request.roots)
        likely = _counters.get(_classes(request), ())
        if likely and all(can_count(value_at(request.roots, each.path)) for each in likely):
            request = request.counting(likely)
        plan, store = _plans.get(_key(request, model, form)), pyro.get_param_store()
        if isinstance(plan, tuple):
            raise Uncompilable(*plan)
        if plan is not None and all(name in store for name in plan.parameters):
            parameters = {name: pyro.param(name) for name in plan.parameters}
            forms = {name: form_of(value) for name, value in parameters.items()}
            if plan.parameters == forms and self._is_fresh(plan, request, model, parameters):
                self._misses = 0
                return _Found(Block(plan, request, model), [*model.tensors, *parameters.values()])

        self._misses += 1
        if self._misses > _PATIENCE and request.start.number >= _PATIENCE:
            raise Uncompilable(
                "the state's shapes, or Python values that the step reads, change in every step"
            )
        try:
            rehearsed = rehearse(request)
        except Exception:
            return None  # the eager step raises the model's own error, with everything undone
        if rehearsed is None:
            return None
        with stopwatch("compiling"):
            block = _new_plan(request, model, form, rehearsed)
        self._checked = block.plan.transcript, request.start.number
        return _Found(block, [*model.tensors, *rehearsed.parameters.values()])

    def _is_fresh(self, plan: Plan, request: Request, model: Any, parameters: Any) -> bool:
        """Whether the step still does what it did when it was traced."""
        transcript, since = self._checked[0], request.start.number - self._checked[1]
        is_same_run = transcript is plan.transcript and since > 0
        if is_same_run and since < _UNCHECKED:
            return True
        found = transcript_of(request, model, parameters, plan)
        if found is not None and found == plan.transcript:
            self._checked = plan.transcript, request.start.number
            return True
        if is_same_run and found is not None:
            warn(
                "a value that the compiled step had frozen has changed, and up to the last "
                f"{since - 1} steps used the old one; keep such values on the model"
            )
        return False

    def restart(self) -> None:
        """Have the next step checked against its trace."""
        self._checked = None, 0


def _new_plan(request: Request, model: Fingerprint, form: Any, rehearsed: Rehearsal) -> Block:
    parameters, counters = rehearsed
    request = request.counting(counters)
    _counters[_classes(request)], key = counters, _key(request, model, form)
    if len(_plans) >= _KEPT:
        _plans.popitem(last=False)
    try:
        plan = _plans[key] = make_plan(request, parameters)
    except Uncounted as more:
        return _new_plan(request, model, form, Rehearsal(parameters, counters + more.counters))
    except (Exception, Uncompilable) as error:
        reason = explain(error, request.engine.program.model)
        _plans[key] = str(reason), reason.line
        raise reason from error
    return Block(plan, request, model)


def _classes(request: Request) -> tuple[str, ...]:
    return tuple(type(root).__qualname__ for root in request.engine.roots.values())


def _key(request: Request, model: Fingerprint, form: Any) -> tuple[Any, ...]:
    """All that a trace depends on. ``form`` is that of the step's arguments."""
    numbers = zip(request.counters, request.counts, strict=True)
    return (
        model.key(tuple(each.path for each, count in numbers if not isinstance(count, Tensor))),
        request.counters,
        form,
        request.structure,
        signature(request.carry),
        any(value.requires_grad for value in request.carry),
        tuple(map(form_of, request.row)),
        request.engine.form,
        request.start.angles,
        wants_validation(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
    )


def _is_input(leaf: Any) -> bool:
    return isinstance(leaf, Tensor) or can_count(leaf)


def _column(leaf: Any, device: torch.device) -> Tensor:
    return leaf if isinstance(leaf, Tensor) else as_tensor(leaf, device)[None]


def _request(
    engine: Engine, start: Carry, leaves: list[Any], form: Any, columns: list[Tensor], first: Row
) -> Request:
    def make_row(row: list[Tensor] | None) -> Row:
        if row is None:
            return first
        filled, places = list(leaves), (at for at, leaf in enumerate(leaves) if _is_input(leaf))
        for at, value in zip(places, row, strict=True):
            is_tensor = isinstance(leaves[at], Tensor)
            filled[at] = value if is_tensor else Number(value, precision, leaves[at])
        return Row(*trees.unflatten(filled, form))

    precision = start.population.log_weights.dtype
    if engine.program.differentiable and not torch.is_grad_enabled():
        engine = replace(engine, program=engine.program._replace(differentiable=False))
    others = {
        sys.intern(f"arguments[{place}]"): type(leaf) if _is_input(leaf) else leaf
        for place, leaf in enumerate(leaves)
    }
    (carry, structure), row = flatten(start.population), [column[0] for column in columns]
    return Request(engine, start, make_row, engine.roots | others, structure, carry, row)


def _steps_beyond_doubt(plan: Plan, outputs: Any, length: int) -> int:
    if DOUBTFUL not in plan.columns:
        return length
    doubtful = outputs[plan.forward.scan.carried + 1 + plan.columns.index(DOUBTFUL)]
    return int(doubtful.int().argmax()) if holds(doubtful) else length


def _result(block: Block, outputs: Any, length: int) -> tuple[Carry, Record]:
    plan, request, model = block
    start, carried = request.start, len(request.carry)
    if request.counters:
        write_back(request.roots, request.counters, outputs[len(request.particles) : carried])
        for counter in request.counters:
            model.accept(counter.path)
    records = dict(zip(plan.columns, outputs[carried + 1 :], strict=True))
    records[INCREMENT] = outputs[carried]
    if length == 1:
        total = start.log_likelihood + outputs[carried][0]
    else:  # summed in order, so that the result does not depend on where the blocks end
        total = torch.cat([start.log_likelihood[None], outputs[carried].double()]).cumsum(0)[-1]
    records.pop(DOUBTFUL, None)
    diagnostics = {name: rows[-1] for (of, name), rows in records.items() if of == "diagnostics"}
    population = unflatten(outputs[:carried], request.structure)
    repeated = int(records.pop(REPEATED).sum()) if REPEATED in records else 0
    evaluations = start.evaluations + plan.evaluations * length + repeated
    tallies = total, evaluations, diagnostics, plan.angles
    following = Carry(population, start.key, start.number + length, *tallies)
    return following.truncated(request.engine.settings.truncate), records


def _warn(cause: Uncompilable) -> Any:
    line = "" if cause.line is None else f"\n  {cause.line}"
    warn(f"compile=True, but the filter runs eagerly: {cause}{line}")
