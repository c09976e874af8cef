"""The blocks whose columns lie in the matrix, by their function in a formula."""

from collections.abc import Sequence

from bayesmixed.common import FormulaError
from bayesmixed.formula.records import Formula, SmoothSpec
from bayesmixed.latent.centring import fit_together
from bayesmixed.latent.known_covariance import KnownCovariance
from bayesmixed.latent.markov_field import MarkovField
from bayesmixed.latent.random_walk import RandomWalk
from bayesmixed.latent.smooth import Smooth, Supplied, Surroundings
from bayesmixed.latent.splines import Spline
from bayesmixed.terms.evaluate import Evaluator

BLOCKS: dict[str, type[Smooth]] = {
    "s": Spline,
    "te": Spline,
    "ti": Spline,
    "fs": Spline,
    "rw": RandomWalk,
    "mrf": MarkovField,
    "gr": KnownCovariance,
}


def fit_smooths(
    terms: Sequence[tuple[SmoothSpec, Surroundings]], evaluator: Evaluator
) -> list[Smooth]:
    return fit_together([(BLOCKS[spec.kind], spec, around) for spec, around in terms], evaluator)


def check_supplied(supplied: Supplied, formulas: Sequence[Formula]) -> None:
    used = {BLOCKS[spec.kind].reads for formula in formulas for spec in formula.smooths}
    for argument in supplied.keys() - used:
        examples = [f", such as {k.example}" for k in BLOCKS.values() if k.reads == argument]
        raise FormulaError(f"{argument} is given, but no term uses it{''.join(examples[:1])}.")
