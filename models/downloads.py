"""The case studies' public files, which are downloaded once and checked against their checksums.

Each is a file of an R package, in CRAN's read-only mirror on GitHub. They are kept in the folder
that BAYESMIXED_SOURCES names, or else in your user's cache. To get them from another server, which
has them by their bare names, set BAYESMIXED_MIRROR to its address.
"""

import os
from pathlib import Path

import pooch

CRAN = "https://raw.githubusercontent.com/cran"
CATDATA = "catdata/a49574995cb09d6e2604aa487233dbe70ab45a6b"
# By name: the package at a commit, and the file's SHA-256.
FILES = {
    "aids.rda": (CATDATA, "eca31196eae415bd0512ee3ac0f4f3e91853496d7fe9ab96d97213cdc2960ce5"),
    "knee.rda": (CATDATA, "b0729113d4de423282f44f133cd157e60db4bc0542c833f7477a7b3240e7f9b5"),
    "indonRespir.txt.gz": (
        "gammSlice/3e54fa29e38bed390556594a4eb2ff6d18631e62",
        "7a108e6cf10dee7caa54af1aa83a410712fb1878b0f51431f38ee2c1f034a66e",
    ),
    "CanadianWeather.rda": (
        "fda/b21dd5c1e007887bfe15b1bc4f21ee8f6b7040a7",
        "ab141788e5267cbb84fde9e107d59bf8c8e1c1230aecbe6bce61d30ac3771b75",
    ),
}


def address(name):
    if mirror := os.environ.get("BAYESMIXED_MIRROR"):
        return f"{mirror.rstrip('/')}/{name}"
    return f"{CRAN}/{FILES[name][0]}/data/{name}"


def fetch(name):
    folder = os.environ.get("BAYESMIXED_SOURCES") or pooch.os_cache("bayesmixed")
    try:
        return Path(pooch.retrieve(address(name), FILES[name][1], name, folder))
    except (OSError, ValueError) as error:  # no connection, or other content
        raise SystemExit(
            f"Could not get {name} from {address(name)}: {error}\n"
            "Get the file in another way, and give its path as the argument."
        ) from None
