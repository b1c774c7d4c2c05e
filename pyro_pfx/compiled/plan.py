"""Traces one step of a filter, and has it compiled."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.randomness import private_stream
from ..core.tensors import gather
from ..program.checks import warn_of_rounding
from . import graphs
from .fingerprint import Fingerprint, form_of
from .graphs import copies, signature
from .pullback import Pullback
from .reasons import Uncompilable
from .request import UNKNOWN_TENSOR, Parameters, Request, take_purely, unflatten
from .scan import Scan
from .transcript import transcribe


@dataclass
class Plan:
    """A compiled step. It returns the next carry, the log-likelihood's increment, and a record.

    If it has a backward pass, the carry that it was given comes last.
    """

    parameters: dict[str, Any]  # the names and signatures of the pyro.params that it reads
    columns: list[Any] = field(default_factory=list)
    evaluations: int = 0
    transcript: list[Any] | None = None  # of the step as it was traced
    transcribed: int = 0  # particles
    draws: dict[int, Tensor] = field(default_factory=dict)  # which later transcripts reuse
    angles: frozenset[Any] = frozenset()
    forward: Any = None
    # For gradients of the likelihood alone, and for those of the record too.
    backward: list[Pullback] = field(default_factory=list)
    wary: dict[Pullback, Pullback] = field(default_factory=dict)  # for when one has given NaN


def transcript_of(
    request: Request, model: Fingerprint, parameters: dict[str, Tensor], plan: Plan
) -> list[Any] | None:
    """Of the step from a few copies of the heaviest particle, or None if it raises."""
    population, row = unflatten(request.carry, request.structure), copies(request.row)
    heaviest = population.log_weights.argmax(0).expand(plan.transcribed, -1).contiguous()
    parents = {key: gather(value.detach(), heaviest) for key, value in population.state.items()}
    counts = copies(request.carry[len(request.particles) :])
    inputs = [*row, *counts, *model.tensors, *parameters.values()]
    log_weights = population.log_weights.new_zeros(heaviest.shape)
    try:
        with private_stream(0), Parameters(parameters), request.with_counts(model, counts):
            step = request.new_step(row)
            try:
                lines, trace = transcribe(step, parents, log_weights, inputs, plan.draws)
            finally:
                step.before.restore()
    except (Exception, Uncompilable):
        return None
    finally:
        model.restore()
    warn_of_rounding(trace)
    return lines


def make_plan(request: Request, parameters: dict[str, Tensor]) -> Plan:
    before = Fingerprint(request.roots)
    plan = Plan({name: form_of(value) for name, value in parameters.items()})
    key = torch.zeros(3, dtype=torch.int32, device=request.carry[0].device)
    inputs = [*request.carry, key, *request.row, *before.tensors, *parameters.values()]
    scan = Scan(len(request.carry), 1 + len(request.row))
    needs_gradient = request.engine.program.differentiable and any(x.requires_grad for x in inputs)

    def forward(taken: Request, *given: Tensor) -> list[Tensor]:
        outputs, info, record = take_purely(taken, before, parameters, scan, given)
        plan.columns, plan.evaluations = list(record), info.context.evaluations
        plan.angles = info.angles
        return copies([*outputs, *given[: scan.carried]] if needs_gradient else outputs)

    def transcript() -> list[Any] | None:
        return transcript_of(request, before, parameters, plan)

    module = graphs.trace(partial(forward, request), signature(inputs))
    if graphs.captures_tensors(module):
        raise Uncompilable(UNKNOWN_TENSOR)
    # The model may have the number of particles written into it.
    for plan.transcribed in (2, len(request.carry[0])):
        plan.draws.clear()
        plan.transcript = transcript()
        if plan.transcript is not None:
            break
    if plan.transcript != transcript():
        raise Uncompilable("the step reads something that changes by itself, such as a clock")
    outputs = [node.meta["val"] for node in module.graph.output_node().all_input_nodes]
    plan.forward = graphs.build(module, scan)
    if needs_gradient:
        ends = scan.carried + 1, -scan.carried
        program = request.engine.program._replace(wary=False)  # shields cost a third of the time
        bare = partial(forward, replace(request, engine=replace(request.engine, program=program)))
        plan.backward = [Pullback(bare, scan, inputs, outputs[:end]) for end in ends]
        _ = plan.backward[0].compiled  # now, while a failure can still mean running eagerly
    return plan
