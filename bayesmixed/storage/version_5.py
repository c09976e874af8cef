"""The migration of format version 5, which differs from version 6 in two records.

In a boosting path, every term paid the same price to enter, and one learner fitted a smooth's whole
trend. And mass points carried an intercept alone, so their locations had no axis of effects.
"""

import numpy as np

from bayesmixed.storage.plain import Plain


def migrate_version_5(fit: Plain) -> Plain:
    result = dict(fit["result"])
    if result["kind"] == "boosting":
        result["path"] = _path(result["path"])
    else:
        key = "posterior" if result["kind"] == "sampling" else "estimate"
        if (population := result[key]["population"])["kind"] == "mass_points":
            population = population | {"locations": np.expand_dims(population["locations"], -1)}
            result[key] = result[key] | {"population": population}
    return fit | {"result": result}


def _path(path: Plain) -> Plain:
    steps = path["steps"]
    entered, entry_prices = set(path["kept_terms"]), np.zeros(len(steps["chosen"]))
    for step, chosen in enumerate(steps["chosen"]):
        if chosen >= 0 and (term := steps["learners"][chosen]["term"]) not in entered:
            entered.add(term)
            entry_prices[step] = path["price_of_term"]
    learners = [learner | {"degree": 0} for learner in steps["learners"]]
    steps = steps | {"learners": learners, "entry_prices": entry_prices}
    return path | {"steps": steps}
