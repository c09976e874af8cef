"""Pain after knee injuries under two treatments (Tutz 2000): an ordinal response at four visits.

The data are ``knee`` in the R package catdata.
Columns: patient, visit (1 to 4), pain (1, none, to 5, severe), treated, age, sex.
Usage: python models/knee.py [FILE]
FILE is catdata_1.2.5.tar.gz, knee.rda, or a knee.csv with those columns.
Without one, knee.rda is downloaded.
"""

import sources
from published import read_table, show

import bayesmixed as bm

data = read_table(__doc__, sources.knee, "knee.rda")
# The paper's scale runs from severe to none, and its coefficients have the opposite sign to ours.
formula = "I(6 - pain) ~ C(visit) + treated + sex + s(age, degree=2, order=1) + (1 | patient)"
for family, row in {
    "cumulative": (1.997, -0.708, 8.897),
    "sequential": (2.047, -0.604, 8.509),
}.items():
    model = bm.Model(formula, data, family=family)
    published = dict(zip(["treated", "sex", "sd(Intercept)"], row, strict=True))
    fits = {"30 points": model.ml(points=30), "posterior": model.sample(seed=1)}
    show(f"Tutz (2001), table 3, {family}", published, fits, "patient")
