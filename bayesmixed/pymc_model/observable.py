"""A derived variable that ``pm.observe`` can take.

PyMC cannot find the density of a function of free variables. Here it is told that density, which
it uses only once the variable is observed. The free variables then reach nothing, and keep their
priors. So this is right only for a variable that is independent of all others a priori.
"""

from collections.abc import Callable
from typing import Any

from bayesmixed.interop.imports import import_quietly

_abstract = import_quietly("pymc.logprob.abstract")
_rewrites = import_quietly("pymc.logprob.rewriting").measurable_ir_rewrites_db
_node_rewriter = import_quietly("pytensor.graph.rewriting.basic").node_rewriter
OpFromGraph: Any = import_quietly("pytensor.compile.builders").OpFromGraph
MeasurableOp: Any = _abstract.MeasurableOp


class _Identity(OpFromGraph):
    log_density: Callable[[Any], Any]

    @classmethod
    def of(cls, variable: Any, log_density: Callable[[Any], Any]) -> Any:
        inner = variable.type()
        op = cls([inner], [inner.copy()], inline=True)
        op.log_density = log_density
        return op(variable)

    # Two of these differ in their densities, which PyTensor's own comparison cannot see.
    __eq__, __hash__ = object.__eq__, object.__hash__


class _Observed(MeasurableOp, _Identity):
    pass


def observable(variable: Any, log_density: Callable[[Any], Any]) -> Any:
    return _Identity.of(variable, log_density)


@_node_rewriter([_abstract.ValuedRV])
def _mark_observed(graph: Any, node: Any) -> list[Any] | None:
    variable, value = node.inputs
    if not (variable.owner and type(variable.owner.op) is _Identity):
        return None
    return [node.op(_Observed.of(variable.owner.inputs[0], variable.owner.op.log_density), value)]


@_abstract._logprob.register(_Observed)
def _log_density(op: _Observed, values: Any, *inputs: Any, **options: Any) -> Any:
    return op.log_density(*values)


# This touches no graph but those that hold the identity above.
_rewrites.register("bayesmixed_observed", _mark_observed, "basic")
