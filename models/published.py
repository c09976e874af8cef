"""What the case studies on published data share."""

import sys

import pandas as pd
import sources


def read_argument(usage, recipe):
    """The table of the file named on the command line."""
    if len(sys.argv) != 2:
        sys.exit(usage)
    return sources.read(sys.argv[1], recipe)


def estimates(fit, group):
    covariance = fit.covariance(group)
    spread = {f"sd({effect})": covariance.loc[effect, effect] ** 0.5 for effect in covariance}
    if len(covariance) == 2:
        spread["correlation"] = (
            covariance.iloc[0, 1] / covariance.to_numpy().diagonal().prod() ** 0.5
        )
    return pd.concat([fit.coef().estimate, pd.Series(spread), fit.family_parameters().estimate])


def show(title, published, fits, group):
    """Print the fits' estimates beside the published ones."""
    ours = {name: estimates(fit, group) for name, fit in fits.items()}
    table = pd.DataFrame({"published": pd.Series(published), **ours}).loc[list(published)]
    print(title, table.round(4), sep="\n", end="\n\n")
