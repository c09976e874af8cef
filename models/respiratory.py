"""Respiratory infections of Indonesian children (Zeger and Karim 1991): binary, with an age curve.

The data are ``indonRespir`` in the R package gammSlice.
Columns: child, infection, age, vit_a, female, height, stunted, sine, cosine.
Usage: python models/respiratory.py [FILE]
FILE is gammSlice's archive, indonRespir.txt.gz, or a respiratory.csv with those columns.
Without one, indonRespir.txt.gz is downloaded.
"""

import sources
from published import read_table, show

import bayesmixed as bm

data = read_table(__doc__, sources.respiratory, "indonRespir.txt.gz")
names = ["vit_a", "sine", "cosine", "female", "height", "stunted"]
terms = f"infection ~ {' + '.join(names)} + s(age)"
model = bm.Model(f"{terms} + (1 | child)", data, family="bernoulli")
published = dict(
    zip(
        [*names, "sd(Intercept)"],
        [0.502, -0.152, -0.594, -0.521, -0.030, 0.424, 0.888],
        strict=True,
    )
)
fits = {"8 points": model.ml(points=8), "posterior": model.sample(seed=1)}
show("Tutz (2001), table 1, quadrature", published, fits, "child")

mixture = bm.Model(f"{terms} + (1 | gr(child, dist='mass', points=3))", data, family="bernoulli")
published = dict(zip(names, [0.545, -0.126, -0.575, -0.483, -0.043, 0.299], strict=True))
show("The same table, three mass points", published, {"ML": mixture.ml()}, "child")

published = [0.544, 0.214, 0.175, 0.251, 0.026, 0.465]
errors = fits["8 points"].robust("tutz").coef().se[names]
table = errors.to_frame("equation 15").assign(published=published)
print("The standard errors under quadrature", table.round(3), sep="\n", end="\n\n")

# The paper's basis, and its figure 2.
terms = terms.replace("s(age)", "s(age, k=21, degree=2, order=1, df='cv')")
chosen = bm.Model(f"{terms} + (1 | child)", data, family="bernoulli").ml(points=8)
print(f"Cross-validation gives age {chosen.edf['s(age)']:.1f} degrees of freedom. In 11 folds:")
print(chosen.smoothing_curves(folds=11).iloc[::6].round(2).to_string(index=False))
