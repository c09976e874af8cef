"""Temperatures at 35 Canadian stations (Ramsay and Silverman): each scales one seasonal curve.

The data are ``CanadianWeather`` in the R package fda.
Columns: station, month (1 to 12), temp, prec.
Usage: python models/weather.py [FILE]
FILE is fda_6.3.0.tar.gz, CanadianWeather.rda, or a weather.csv with those columns.
Without one, CanadianWeather.rda is downloaded.
"""

import sources
from published import read_table, show

import bayesmixed as bm

model = bm.Model(
    "temp ~ s(prec) + s(month, k=12) + (1 + s(month) | station)",
    read_table(__doc__, sources.weather, "CanadianWeather.rda"),
)
published = {"sd(Intercept)": 30.18**0.5, "sd(s(month))": 0.0664**0.5, "correlation": -0.716}
fits = {"posterior": model.sample(seed=1), "REML": model.reml(), "boosting": model.boost()}
show("Reithinger (2006), table 4.6", published, fits, "station")
