"""CD4 cell counts around seroconversion: the Multicenter AIDS Cohort Study (Zeger and Diggle 1994).

The data are ``aids`` in the R package catdata.
Columns: person, cd4, time, drugs, partners, packs, cesd, age.
Usage: python models/cd4.py [FILE]
FILE is catdata_1.2.5.tar.gz, aids.rda, or a cd4.csv with those columns.
Without one, aids.rda is downloaded.
"""

import sources
from published import read_table, show

import bayesmixed as bm

data = read_table(__doc__, sources.cd4, "aids.rda")
model = bm.Model("sqrt(cd4) ~ drugs + partners + s(time) + s(age) + s(cesd) + (1 | person)", data)
published = {"drugs": 0.547, "partners": 0.0595, "sigma": 4.261, "sd(Intercept)": 4.432}
fits = {"posterior": model.sample(seed=1), "REML": model.reml()}
show("Reithinger (2006), table 3.4, mixed model", published, fits, "person")
published = {"drugs": 0.521, "partners": 0.063, "sigma": 4.253, "sd(Intercept)": 4.387}
show(
    "The same table, boosting",
    published,
    {"boosting": model.boost(keep=["drugs", "partners"])},
    "person",
)

slopes = {"time": -0.221, "time ** 2": -0.016, "drugs": 0.013, "partners": 0.039}
slopes |= {"packs": 0.057, "cesd": -0.030, "age": 0.002}
published = {f"scale({name})": slope for name, slope in slopes.items()}
counts = bm.Model(f"cd4 ~ {' + '.join(published)} + (1 | person)", data, family="quasipoisson")
published |= {"sd(Intercept)": 0.3025, "phi": 66.8}
show(
    "Tutz and Groll, table 3, PQL",
    published,
    {"PQL": counts.pql(), "boosting": counts.boost()},
    "person",
)
