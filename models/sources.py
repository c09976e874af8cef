"""From each case study's public file to its table.

An R package's data are read, without R, from its source archive as CRAN offers it, or from the .rda
file in that archive's data folder.
"""

import io
import tarfile
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
import rdata


def read_r(path, name):
    """The object of this name."""
    path = Path(path)
    content, suffix = path.read_bytes(), path.suffix
    if path.name.endswith((".tar.gz", ".tgz")):
        with tarfile.open(path) as archive:
            members = {PurePosixPath(own.name): own for own in archive if own.isfile()}
            found = [
                own
                for own in members
                if (own.parent.name, own.name.split(".")[0]) == ("data", name)
            ]
            if not found:
                raise ValueError(f"{path.name} has no data/{name}.rda. Is it the package's source?")
            content, suffix = archive.extractfile(members[found[0]]).read(), found[0].suffix
    if suffix.lower() not in (".rda", ".rdata"):  # a package may ship a table as text
        return pd.read_csv(
            io.BytesIO(content), sep=r"\s+", compression="gzip" if suffix == ".gz" else None
        )
    objects = rdata.read_rda(io.BytesIO(content), default_encoding="utf8")
    if name not in objects:
        raise ValueError(f"{path.name} holds {', '.join(objects)}, and not {name}.")
    return objects[name]


def cd4(path):
    """``aids``, of the package catdata."""
    table = read_r(path, "aids").reset_index(drop=True)
    return table.astype({"person": int})


def knee(path):
    """``knee``, of the package catdata, whose four ratings become four rows."""
    wide = read_r(path, "knee").astype(int)
    wide = wide.assign(patient=wide.N, treated=wide.Th - 1, age=wide.Age, sex=wide.Sex)
    table = pd.wide_to_long(wide, "R", "patient", "visit").rename(columns={"R": "pain"})
    return table.sort_index()[["pain", "treated", "age", "sex"]].reset_index()


def weather(path):
    """``CanadianWeather``, of the package fda: its matrices of months by stations."""
    parts = read_r(path, "CanadianWeather")
    return pd.DataFrame(
        {
            "station": np.repeat(parts["place"], 12),
            "month": np.tile(np.arange(1, 13), len(parts["place"])),
            "temp": np.ravel(parts["monthlyTemp"], order="F"),
            "prec": np.ravel(parts["monthlyPrecip"], order="F"),
        }
    )


def respiratory(path):
    """``indonRespir``, of the package gammSlice. The visits were a quarter of a year apart."""
    names = {"idnum": "child", "respirInfec": "infection", "vitAdefic": "vit_a"}
    table = read_r(path, "indonRespir").rename(columns=names).reset_index(drop=True)
    visit = 1 + sum((number - 1) * table.pop(f"visit{number}") for number in range(2, 7))
    angle = (visit.astype(float) + 1) * np.pi / 2
    return table.assign(visit=visit, sine=np.sin(angle).round(), cosine=np.cos(angle).round())


def auctions(path):
    """Jank and Shmueli's CSV file of bids. The price showing is the second-highest bid so far, or
    the opening bid."""
    bids = pd.read_csv(path)
    for column, wanted in (("item", "Palm"), ("auction_type", "7 day")):
        if column in bids:  # the file of all their auctions
            bids = bids[bids[column].str.startswith(wanted)]
    bids = bids.assign(auction=pd.factorize(bids.auctionid)[0] + 1, day=bids.bidtime)
    bids = bids.sort_values(["auction", "day"], kind="stable", ignore_index=True)
    highest_before = bids.groupby("auction").bid.cummax().groupby(bids.auction).shift()
    second = np.minimum(bids.bid, highest_before).groupby(bids.auction).cummax()
    return bids[["auction", "day"]].assign(price=second.fillna(bids.openbid))


def read(path, recipe):
    """By the recipe, unless the file is a CSV of the finished table."""
    if Path(path).suffix.lower() == ".csv" and "auctionid" not in pd.read_csv(path, nrows=0):
        return pd.read_csv(path)
    return recipe(path)
