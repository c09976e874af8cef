"""What boosting finds among the other terms adds to a term's prior chance under select=True.

No fixed chance suits all data. Where many effects are weak, a small one shrinks them away, and
where a few are strong, a large one lets the noise in. So the chance follows the price that
boosting's default criterion would ask of the term, which is an empirical Bayes step. A term's own
worth is left out of it, so that its evidence does not count twice.
"""

import itertools
from collections import defaultdict

import numpy as np

from bayesmixed.boosting.criteria import choose_criterion
from bayesmixed.boosting.engine import boosting_design, run_boosting
from bayesmixed.boosting.learners import Learners
from bayesmixed.boosting.path import Path
from bayesmixed.common import DataError
from bayesmixed.design.design import Design

# At 5·exp(−price/2), the posterior and boosting want about the same evidence of a term.
_SCALE = 5.0
_MOST_STEPS = 1000


def added_chances(design: Design) -> dict[str, float]:
    """By term. There are none where boosting cannot fit the model, or has nothing to compare."""
    structure = design.structure
    is_boostable = design.population.is_normal and not structure.obstacle_to("boost()")
    if not is_boostable or structure.sparse_blocks or len(structure.term_columns) < 2:
        return {}
    design = boosting_design(design)
    learners = Learners.of(design, 1.0, ())
    criterion = choose_criterion(design, learners, "adaptive", None, None)
    try:
        with np.errstate(all="ignore"):
            worths = _worths(run_boosting(design, learners, criterion, _MOST_STEPS, "reml", False))
    except (DataError, np.linalg.LinAlgError):  # such data are why there are priors
        return {}
    chances = {}
    for term in learners.counts.keys() - set(learners.kept):
        others = [worth for other, worth in worths.items() if other != term]
        prices = [criterion.entry_price(learners, term, given) for given in (others, ())]
        eased, usual = _SCALE * np.exp(-(np.array(prices) + criterion.stopping) / 2)
        chances[term] = float(eased - usual)
    return chances


def _worths(path: Path) -> dict[str, float]:
    """What each term's steps gained, if its entry and its first degree of freedom were free."""
    price = path.criterion.stopping
    worths: dict[str, float] = defaultdict(lambda: price)
    for before, after in itertools.pairwise(path.stages):
        if after.learner and after.learner.term not in path.kept:
            added = after.freedom.sum() - before.freedom.sum()
            worths[after.learner.term] += 2 * (after.loglik - before.loglik) - price * added
    return worths
