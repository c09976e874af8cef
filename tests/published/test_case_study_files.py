"""The case studies' ways from public files to their tables.

The small files here have the public ones' layouts. Downloads come from a server on loopback.
"""

import functools
import gzip
import hashlib
import http.server
import os
import shutil
import subprocess
import sys
import tarfile
import threading

import numpy as np
import pandas as pd
import pytest
import rdata

from models import downloads, sources
from tests.support.common import ROOT, external, load


def archive(folder, name, value):
    rdata.write_rda(folder / f"{name}.rda", {name: value})
    with tarfile.open(folder / "package_1.0.tar.gz", "w:gz") as packed:
        packed.add(folder / f"{name}.rda", f"package/data/{name}.rda")
    return folder / "package_1.0.tar.gz"


def test_knee_ratings_become_rows(tmp_path):
    columns = ["N", "Th", "Age", "Sex", "R1", "R2", "R3", "R4"]
    wide = pd.DataFrame([[1, 1, 28, 1, 4, 3, 2, 1], [2, 2, 40, 0, 5, 5, 4, 4]], columns=columns)
    for path in (archive(tmp_path, "knee", wide), tmp_path / "knee.rda"):
        table = sources.read(path, sources.knee)
        assert table.pain.tolist() == [4, 3, 2, 1, 5, 5, 4, 4]
        expected = {"patient": 2, "visit": 3, "pain": 4, "treated": 1, "age": 40, "sex": 0}
        assert table.iloc[6].to_dict() == expected
        with pytest.raises(ValueError, match="aids"):
            sources.cd4(path)


def test_weather_matrices_become_rows(tmp_path):
    values = np.arange(12.0)[:, None] + [0, 100]
    parts = {"place": np.array(["A", "B"]), "monthlyTemp": values, "monthlyPrecip": -values}
    table = sources.weather(archive(tmp_path, "CanadianWeather", parts))
    assert table.iloc[14].to_dict() == {"station": "B", "month": 3, "temp": 102, "prec": -102}


def test_respiratory_visits_get_their_season(tmp_path):
    visits = pd.DataFrame(np.eye(6)[:, 1:], columns=[f"visit{k}" for k in range(2, 7)])
    wide = visits.assign(idnum=7, respirInfec=0, vitAdefic=1)
    (tmp_path / "indonRespir.txt.gz").write_bytes(
        gzip.compress(wide.to_csv(sep=" ", index=False).encode())
    )
    for path in (archive(tmp_path, "indonRespir", wide), tmp_path / "indonRespir.txt.gz"):
        table = sources.respiratory(path)
        assert table.sine.tolist() == [0, -1, 0, 1, 0, -1]
        assert table.cosine.tolist() == [-1, 0, 1, 0, -1, 0]
        assert {"child", "infection", "vit_a"} < set(table)


def test_bids_become_the_price_showing(tmp_path):
    bids = {
        "auctionid": [9, 9, 9, 9, 4, 5],
        "bid": [10, 12, 30, 15, 8, 1],
        "bidtime": [1, 3, 2, 4, 1, 1],
    }
    items = ["Palm Pilot M515 PDA"] * 5 + ["Cartier wristwatch"]
    pd.DataFrame(bids).assign(openbid=2, item=items).to_csv(tmp_path / "bids.csv", index=False)
    table = sources.read(tmp_path / "bids.csv", sources.auctions)
    assert table.to_numpy().tolist() == [[1, 1, 2], [1, 2, 10], [1, 3, 12], [1, 4, 15], [2, 1, 2]]
    table.to_csv(tmp_path / "auctions.csv", index=False)
    pd.testing.assert_frame_equal(sources.read(tmp_path / "auctions.csv", sources.auctions), table)


PUBLIC = {
    "cd4": "aids.rda",
    "knee": "knee.rda",
    "weather": "CanadianWeather.rda",
    "respiratory": "indonRespir.txt.gz",
}


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The folder that the mirror serves. The cache starts empty."""
    (folder := tmp_path / "served").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("BAYESMIXED_MIRROR", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("BAYESMIXED_SOURCES", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder
        server.shutdown()


def test_a_download_is_checked_and_kept(served, monkeypatch):
    monkeypatch.setitem(downloads.FILES, "a.rda", ("a/1", hashlib.sha256(b"right").hexdigest()))
    with pytest.raises(SystemExit, match=r"(?s)Could not get a.rda.*404.*as the argument"):
        downloads.fetch("a.rda")
    (served / "a.rda").write_bytes(b"wrong")
    with pytest.raises(SystemExit, match="SHA256"):
        downloads.fetch("a.rda")
    (served / "a.rda").write_bytes(b"right")
    downloads.fetch("a.rda").write_bytes(b"damaged in the cache")
    assert downloads.fetch("a.rda").read_bytes() == b"right"
    (served / "a.rda").unlink()
    assert downloads.fetch("a.rda").read_bytes() == b"right"
    monkeypatch.delenv("BAYESMIXED_MIRROR")
    assert downloads.address("a.rda") == "https://raw.githubusercontent.com/cran/a/1/data/a.rda"


@pytest.mark.parametrize(("study", "file"), PUBLIC.items())
def test_a_public_file_gives_the_table_behind_the_published_figures(study, file, served):
    shutil.copy(external(f"sources/{file}"), served)
    table, expected = getattr(sources, study)(downloads.fetch(file)), load(f"{study}.csv")
    pd.testing.assert_frame_equal(
        table, expected[table.columns], check_dtype=False, rtol=1e-4, atol=1e-4
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("study", "ending"),
    [
        ("cd4", "phi"),
        ("knee", "sd(Intercept)"),
        ("weather", "correlation"),
        ("respiratory", "s(age)"),
        ("auctions", "separate splines"),
    ],
)
def test_a_script_without_an_argument_ends_in_its_table(study, ending, served):
    if study in PUBLIC:
        shutil.copy(external(f"sources/{PUBLIC[study]}"), served)
    command = [sys.executable, ROOT / "models" / f"{study}.py"]
    options = {"env": os.environ | {"PYTHONPATH": str(ROOT)}, "text": True}
    printed = subprocess.run(command, capture_output=True, check=True, **options).stdout
    assert printed.splitlines()[-1 - printed.endswith("\n\n")].strip().startswith(ending)
    assert ("SIMULATED" in printed) == (study == "auctions")
