"""Finds which sites each site of a step depends on, by following tensors through the model."""

from dataclasses import dataclass, field

from torch import Tensor

from ..core.population import Values
from ..distributions.supports import Distribution, is_delta
from ..program.flow import Flow, Names
from ..program.program import Step
from ..program.source import Source
from ..program.state import Layout


def find_dependence(step: Step, parents: Values) -> dict[str, Names]:
    """For every latent and observed site, the latent sites that can change its distribution."""
    with Flow() as flow:
        noting = _Noting(flow=flow)
        trace = step.rerun(parents, noting, step.layout.particles)
    observed = {term.name: flow.of(term.log_weights) for term in trace.potentials if term.observed}
    return noting.found | observed


@dataclass(frozen=True)
class _Noting(Source):
    flow: Flow = field(default_factory=Flow)
    found: dict[str, Names] = field(default_factory=dict)

    def choose(self, name: str, fn: Distribution, layout: Layout) -> tuple[Tensor, Tensor | None]:
        value = super().choose(name, fn, layout)[0].clone()
        self.found[name] = self.flow.of(value)
        if not is_delta(fn):
            self.flow.mark(value, frozenset({name}))
        return value, None
