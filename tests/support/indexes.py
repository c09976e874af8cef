"""Indexes of every kind that pandas has, each of `ROWS` labels."""

import datetime
import enum
import importlib.util
import uuid
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
from dateutil import relativedelta, tz

ROWS = 72  # more than a saved file's manifest holds inline
NUMBERS = list(range(ROWS))
TEXTS = [f"row {k}" for k in NUMBERS]
DAYS = [datetime.date(2020, 1, 1) + datetime.timedelta(k) for k in NUMBERS]


class Arm(enum.Enum):
    CONTROL = 0
    TREATED = 1


def objects(*values, name=None):
    """The values over and over, untouched by pandas' inference."""
    cycled = np.fromiter((values[k % len(values)] for k in NUMBERS), dtype=object)
    return pd.Index(cycled, dtype=object, name=name, tupleize_cols=False)


def hours(zone=None):
    """These include the hour that Paris lives through twice."""
    return pd.date_range("2020-10-24", periods=ROWS, freq="h", tz=zone)


def dates(freq):
    return pd.date_range("2020-01-01", periods=ROWS, freq=freq)


def arrow(values, kind):
    return pd.Index(pd.arrays.ArrowExtensionArray(pa.array([None, *values[1:]], kind)))


ZONES = {
    "UTC": "UTC",
    "named zone": "Europe/Paris",
    "zoneinfo": ZoneInfo("Europe/Paris"),
    "tzutc": tz.tzutc(),
    "tzfile": tz.gettz("Europe/Paris"),
    "tzoffset": tz.tzoffset("IST", 19800),
    "tzlocal": tz.tzlocal(),
    "fixed offset": datetime.timezone(-datetime.timedelta(hours=3, minutes=30)),
    "labelled offset": datetime.timezone(datetime.timedelta(hours=1), "CET"),
}
if importlib.util.find_spec("pytz"):
    import pytz

    ZONES |= {"pytz": pytz.timezone("Europe/Paris"), "pytz offset": pytz.FixedOffset(90)}

FLAT = {name: hours(zone) for name, zone in ZONES.items()} | {
    "range": pd.RangeIndex(300, 300 - 2 * ROWS, -2, name=0),
    "int8": pd.Index(NUMBERS, dtype="int8", name=("a", 1.0)),
    "uint64": pd.Index([2**63 + k for k in NUMBERS], dtype="uint64", name=DAYS[0]),
    "float32": pd.Index([np.nan, *NUMBERS[1:]], dtype="float32") / 3,
    "bool": pd.Index([True, False] * (ROWS // 2)),
    "complex": pd.Index(np.arange(ROWS) * 1j),
    "Int64": pd.Index([None, *(2**62 + k for k in NUMBERS[1:])], dtype="Int64"),
    "UInt8": pd.Index(NUMBERS, dtype="UInt8"),
    "Float32": pd.Index([None, *NUMBERS[1:]], dtype="Float32"),
    "boolean": pd.Index([True, False, None] * (ROWS // 3), dtype="boolean"),
    "text": pd.Index(TEXTS, name="id"),
    "text with a gap": pd.Index([None, *TEXTS[1:]]),
    "text as objects": objects(*TEXTS),
    "odd text": objects("", "a\0b", "a\0c", "\udc80", "é/,", *TEXTS),
    "string": pd.Index([None, *TEXTS[1:]], dtype="string[python]"),
    "string in Arrow": pd.Index(TEXTS, dtype="string[pyarrow]"),
    "Arrow int": arrow([2**62 + k for k in NUMBERS], pa.int64()),
    "Arrow float": arrow(NUMBERS, pa.float32()),
    "Arrow bool": arrow([k % 2 == 0 for k in NUMBERS], pa.bool_()),
    "Arrow text": arrow(TEXTS, pa.large_string()),
    "Arrow date": arrow(DAYS, pa.date32()),
    "Arrow time": arrow(NUMBERS, pa.timestamp("ns", "Asia/Tokyo")),
    "Arrow duration": arrow(NUMBERS, pa.duration("ms")),
    "Arrow decimal": arrow([Decimal(k) / 4 for k in NUMBERS], pa.decimal128(6, 2)),
    "Arrow dictionary": arrow(TEXTS, pa.dictionary(pa.int8(), pa.string())),
    "seconds": dates("D").as_unit("s"),
    "dates with a gap": dates("D").insert(0, pd.NaT)[:ROWS],
    "far dates": pd.Index(np.datetime64("1066-10-14", "s") + np.arange(ROWS) * 10**9),
    "quarters": dates("2QS-FEB"),
    "working days": dates(pd.offsets.CustomBusinessDay(holidays=["2020-01-06"])),
    "working hours": dates(pd.offsets.BusinessHour(start="08:00")),
    "second Mondays": dates(pd.DateOffset(months=1, day=1, weekday=relativedelta.MO(2))),
    "durations": pd.timedelta_range(0, periods=ROWS, freq="90min"),
    "periods": pd.period_range("2020", periods=ROWS, freq="Q-MAR"),
    "periods with a gap": pd.period_range("2020", periods=ROWS - 1, freq="M").insert(0, pd.NaT),
    "intervals": pd.interval_range(0, ROWS, closed="left"),
    "zoned intervals": pd.IntervalIndex.from_arrays(hours(tz.tzutc()), hours(tz.tzutc()).shift()),
    "categories": pd.CategoricalIndex(TEXTS, TEXTS[::-1], ordered=True),
    "categories of floats": pd.CategoricalIndex([np.nan, *map(float, NUMBERS[1:])]),
    "categories of dates": pd.CategoricalIndex(hours("Asia/Tokyo")),
    "categories of intervals": pd.CategoricalIndex(pd.cut(NUMBERS, ROWS)),
    "numbers as objects": objects(*NUMBERS),
    "huge numbers": objects(*(10**30 + k for k in NUMBERS)),
    "equal but different": objects(1, 1.0, True, "1", np.int8(1), Decimal("1.0"), Fraction(1)),
    "gaps": objects(None, np.nan, pd.NA, pd.NaT, "nan"),
    "mixed": objects(-1, "-1", 0.5, b"\xff", Path("a/b"), frozenset([2]), *TEXTS),
    "tuples": objects(*((k, ("a", day)) for k, day in enumerate(DAYS))),
    "days": objects(*DAYS),
    "decimals": objects(*(Decimal(k) / 8 for k in NUMBERS)),
    "UUIDs": objects(*(uuid.UUID(int=k) for k in NUMBERS)),
    "bytes": objects(*(bytes([k, 255]) for k in NUMBERS)),
    "times as objects": objects(
        *(hours(zone)[26] for zone in ZONES.values()),
        *(hours(zone)[27].to_pydatetime() for zone in ZONES.values()),
        *(datetime.datetime(1, 1, 1), datetime.time(8, 30), datetime.timedelta(-1, 5)),
        *(pd.Timedelta(1), pd.Period("2020-03"), pd.Interval(0.5, 1), np.datetime64("2020")),
    ),
}
NESTED = {
    "every level": pd.MultiIndex.from_arrays(
        [index for name, index in FLAT.items() if name != "Arrow dictionary"]
    ),
    "one level": pd.MultiIndex.from_arrays([TEXTS], names=["only"]),
    "unused levels": pd.MultiIndex.from_product([["b", "a"], dates("D")], names=[1, 0])[:ROWS],
}
INDEXES = FLAT | NESTED
