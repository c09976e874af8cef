"""What the case studies on published data share."""

import sys

import downloads
import pandas as pd
import sources


def named_file(usage):
    """The one on the command line, if any."""
    arguments = sys.argv[1:]
    if arguments[1:] or any(argument.startswith("-") for argument in arguments):
        sys.exit(usage)
    return arguments[0] if arguments else None


def read_table(usage, recipe, public):
    """That of the file on the command line, or else of the public file of this name."""
    return sources.read(named_file(usage) or downloads.fetch(public), recipe)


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
