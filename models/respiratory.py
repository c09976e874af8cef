"""Respiratory infections of Indonesian children (Zeger and Karim 1991): binary, with an age curve.

The data are ``indonRespir`` in the R package gammSlice. Export one row a visit, numbering the
visits from 1 to 6, and add the sine and cosine of (visit + 1)·π/2.
Columns: child, infection, age, vit_a, female, height, stunted, sine, cosine.
Usage: python models/respiratory.py respiratory.csv
"""

from published import read_argument, show

import bayesmixed as bm

data, names = read_argument(__doc__), ["vit_a", "sine", "cosine", "female", "height", "stunted"]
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
