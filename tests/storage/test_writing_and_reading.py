"""Saved fits open again, and a failure to save or to load harms nothing."""

import errno
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import h5netcdf
import pytest

import bayesmixed as bm
from tests.storage.writers.main_kinds import check, write
from tests.support.common import ROOT, sleep_model
from tests.support.saved_files import SAVED


@pytest.mark.parametrize("folder", sorted(SAVED.glob("version-*[0-9]")), ids=lambda path: path.name)
def test_every_format_version_still_opens(folder):
    check(folder, 1e-7)  # another machine's arithmetic rounds differently


def test_version_1_saved_again_gives_the_same_numbers(tmp_path):
    for path in (SAVED / "version-1").glob("*.nc"):
        bm.load(path).save(tmp_path / path.name)
    shutil.copy(SAVED / "version-1" / "expected.npz", tmp_path)
    check(tmp_path, 1e-7)


@pytest.mark.slow
def test_every_kind_of_fit_loads_in_a_new_process(tmp_path):
    write(tmp_path)
    code = f"""
import pathlib
from tests.storage.writers.main_kinds import check
check(pathlib.Path({str(tmp_path)!r}), 1e-12)
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_bad_files(tmp_path):
    path = tmp_path / "fit.nc"
    sleep_model().reml().save(path)
    whole = path.read_bytes()
    altered = whole.replace(b"Reaction", b"Reactiom")
    for content in (whole[: len(whole) // 2], altered, b"y,x\n1,2\n", b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged, or not a saved"):
            bm.load(path)
    with h5netcdf.File(path, "w") as file:
        file.attrs["title"] = "weather"
    with pytest.raises(ValueError, match="not a saved"):
        bm.load(path)
    path.write_bytes(whole)
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="newer format version 99"):
        bm.load(path)


def test_an_interrupted_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    sleep_model().reml().save(path)
    before = path.read_bytes()

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sleep_model().ml().save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_full_disk_raises_and_leaves_the_old_file_whole(tmp_path):
    pytest.importorskip("resource")
    path = tmp_path / "fit.nc"
    sleep_model().reml().save(path)
    before = path.read_bytes()
    code = f"""
import resource, pytest, bayesmixed as bm
fit = bm.load({str(path)!r})
for room in ({len(before) - 1}, {len(before) // 2}, 100, 0):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    with pytest.raises(OSError, match="Cannot save .*fit.nc.* older file is untouched"):
        fit.save({str(path)!r})
"""
    subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664, 0o400])
def test_saving_again_through_a_link_keeps_the_permissions(mode, tmp_path, monkeypatch):
    path, link = tmp_path / "fit.nc", tmp_path / "latest.nc"
    sleep_model().reml().save(path)
    path.chmod(mode)
    link.symlink_to(path)
    at_creation, real_open = [], os.open

    def watched_open(*arguments, **options):
        descriptor = real_open(*arguments, **options)
        at_creation.append(stat.S_IMODE(os.fstat(descriptor).st_mode))
        return descriptor

    fit = sleep_model().ml()
    monkeypatch.setattr(os, "open", watched_open)
    fit.save(link)
    assert at_creation == [0o600]
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert link.is_symlink()
    assert bm.load(path).loglik == fit.loglik


def test_a_new_file_has_the_usual_permissions(tmp_path):
    sleep_model().reml().save(tmp_path / "fit.nc")
    (tmp_path / "other").touch()
    assert (tmp_path / "fit.nc").stat().st_mode == (tmp_path / "other").stat().st_mode


def test_only_an_ordinary_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(OSError, match="not an ordinary file"):
            sleep_model().reml().save(path)
    assert (tmp_path / "pipe").is_fifo()


def test_a_locked_file_loads(tmp_path):
    fcntl, fit = pytest.importorskip("fcntl"), sleep_model().reml()
    fit.save(tmp_path / "fit.nc")
    with open(tmp_path / "fit.nc") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert bm.load(tmp_path / "fit.nc").loglik == fit.loglik


def test_an_unreadable_file_is_not_called_damaged(tmp_path, monkeypatch):
    def refuse(*arguments):  # permissions would not stop root
        raise OSError(errno.EACCES, "Permission denied")

    sleep_model().reml().save(tmp_path / "fit.nc")
    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(PermissionError, match=r"Cannot read .*fit\.nc: Permission denied"):
        bm.load(tmp_path / "fit.nc")
