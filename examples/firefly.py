"""A new search in a few lines, and the same search corrected."""

import torch

import pyro_pfx as pfx
from pyro_pfx.resamplers import Corrected, Search, gather


class Firefly(Search):
    """Each firefly looks at one other, and flies towards it if that one is brighter."""

    def __init__(self, iterations=5, attraction=1.0, absorption=1.0, wander=0.1):
        super().__init__()
        self.iterations, self.attraction = iterations, attraction
        self.absorption, self.wander = absorption, wander

    def search(self, positions, fitness, random):
        count, batch, _ = positions.shape
        spread = positions.std(0, correction=0) + 1e-12
        brightness = fitness.initial
        for _ in range(self.iterations):
            others = random.integers(count, count, batch)
            towards = gather(positions, others) - positions
            distance = (towards / spread).square().mean(-1)
            pull = self.attraction * torch.exp(-self.absorption * distance)
            pull = pull * (gather(brightness, others) > brightness)
            noise = self.wander * spread * random.normal(*positions.shape)
            positions = positions + pull.unsqueeze(-1) * towards + noise
            brightness = fitness(positions)
        return positions


def main(replicates=100):
    model, times = pfx.models.Growth(10.0, 0.1), torch.arange(30.0)
    methods = {"plain": "systematic", "firefly": Firefly(), "corrected": Corrected(Firefly())}
    grid = torch.linspace(-36, 36, 1201)
    table = pfx.compare(model, times, resamplers=methods, replicates=replicates, reference=grid)
    print(table)
    return table


if __name__ == "__main__":
    main()
