"""The migration of format version 5, which differs from version 6 in a boosting path.

Every term paid the same price to enter, and one learner fitted a smooth's whole trend.
"""

import numpy as np

from bayesmixed.storage.plain import Plain


def migrate_version_5(fit: Plain) -> Plain:
    result = fit["result"]
    if result["kind"] != "boosting":
        return fit
    path, steps = result["path"], result["path"]["steps"]
    entered, entry_prices = set(path["kept_terms"]), np.zeros(len(steps["chosen"]))
    for step, chosen in enumerate(steps["chosen"]):
        if chosen >= 0 and (term := steps["learners"][chosen]["term"]) not in entered:
            entered.add(term)
            entry_prices[step] = path["price_of_term"]
    learners = [learner | {"degree": 0} for learner in steps["learners"]]
    steps = steps | {"learners": learners, "entry_prices": entry_prices}
    return fit | {"result": result | {"path": path | {"steps": steps}}}
