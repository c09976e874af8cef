"""The plain sampler's entry in the table, which must not import PyMC."""

from bayesmixed.design.design import Design
from bayesmixed.sampling import obstacles
from bayesmixed.sampling.protocol import Cost, Plan, Problem, Sampler
from bayesmixed.sampling.record import Settings
from bayesmixed.sampling.shaped.sampler import ShapedSampler
from bayesmixed.sampling.start.point import Start


class PlainSampler(Sampler):
    name = "plain"
    obstacles = (obstacles.rows_out_of_memory, obstacles.too_large_for_dense_algebra)
    tune = 1000
    is_last_resort = True

    def cost(self, design: Design) -> Cost:
        """The shaped sampler's gradients, along longer paths."""
        return ShapedSampler().cost(design)._replace(steps=100)

    def visited(self, starts: list[Start], settings: Settings) -> list[Start]:
        return starts[:1]

    def plan(self, problem: Problem, starts: list[Start]) -> Plan:
        from bayesmixed.sampling.from_pymc.plain import plain_plan  # imports PyMC

        return plain_plan(problem, starts[0])
