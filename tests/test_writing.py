"""Every file is written whole or not at all, and stays the file that it was."""

import errno
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import adaptrand as ar
from adaptrand._writing import write_file
from adaptrand.cli import main

resource = pytest.importorskip("resource", reason="needs POSIX files")
NOBODY = 65534


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tmp_path.chmod(0o777)
    yield tmp_path
    tmp_path.chmod(0o700)


@pytest.fixture
def target():
    Path("out").write_bytes(b"earlier")
    return Path("out")


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@contextmanager
def bound_by_permissions():
    """Root is not."""
    user = os.geteuid()
    os.seteuid(user or NOBODY)
    try:
        yield
    finally:
        os.seteuid(user)


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize("suffix", ["csv", "json", "tex", "txt", "xlsx", "parquet"])
def test_a_failed_export_changes_nothing(suffix, exists, capsys):
    pytest.importorskip("pyarrow")
    ar.Experiment.create(ar.designs.Efron(), "t.db").assign(range(300))
    if exists:
        Path(f"log.{suffix}").write_text("earlier")
    before = contents()
    with files_limited_to(1000):
        status = main(["export", "t.db", "--output", f"log.{suffix}"])
    assert status == 2
    assert f"error: log.{suffix}: " in capsys.readouterr().err
    assert contents() == before


def test_a_failed_save_keeps_the_earlier_fit(target):
    results = ar.DifferenceInMeans(np.arange(400.0), [0, 1] * 200).fit()
    with files_limited_to(1000), pytest.raises(OSError, match="'out'"):
        results.save(target)
    assert contents() == {"out": b"earlier"}


def test_an_interrupt_leaves_no_draft(target, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_file(target, b"new")
    assert contents() == {"out": b"earlier"}


def test_the_file_keeps_its_mode_and_owner_but_not_its_time(target):
    target.chmod(0o640)
    os.utime(target, (0, 0))
    if os.geteuid() == 0:
        os.chown(target, NOBODY, NOBODY)
    before = target.stat()
    write_file(target, b"")
    after = target.stat()
    for kept in ("st_mode", "st_uid", "st_gid"):
        assert getattr(after, kept) == getattr(before, kept)
    assert after.st_mtime > 0


def test_a_new_file_has_the_usual_mode_and_may_have_the_longest_name(target):
    write_file("n" * 255, b"new")
    assert Path("n" * 255).stat().st_mode == target.stat().st_mode


@pytest.mark.parametrize("destination", ["out", "absent"])
def test_a_symbolic_link_is_followed(target, destination):
    Path("link").symlink_to(destination)
    write_file("link", b"new")
    assert Path("link").is_symlink()
    assert Path(destination).read_bytes() == b"new"


def test_a_loop_of_links_is_refused():
    Path("link").symlink_to("link")
    with pytest.raises(OSError, match="symbolic links"):
        write_file("link", b"new")


def test_a_hard_link_sees_the_new_content(target):
    os.link(target, "twin")
    write_file(target, b"new")
    assert contents() == {"out": b"new", "twin": b"new"}


def test_a_protected_file_is_refused(target):
    target.chmod(0o444)
    with bound_by_permissions(), pytest.raises(PermissionError, match="'out'"):
        write_file(target, b"new")
    assert contents() == {"out": b"earlier"}


def test_a_file_in_a_read_only_folder_is_written_or_kept(target, folder):
    target.chmod(0o666)
    folder.chmod(0o555)
    with bound_by_permissions():
        with files_limited_to(1000), pytest.raises(OSError, match="too large"):
            write_file(target, b"x" * 2000)
        assert contents() == {"out": b"earlier"}
        write_file(target, b"new")
    assert contents() == {"out": b"new"}


def test_a_file_that_is_mounted_in_place_is_written(target, monkeypatch):
    def busy(*_):
        raise OSError(errno.EBUSY, "Device or resource busy")

    monkeypatch.setattr(os, "replace", busy)
    write_file(target, b"new")
    assert contents() == {"out": b"new"}


def test_a_pipe_stays_a_pipe():
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file("pipe", b"new")
        assert reader.read() == b"new"


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1"])
def test_standard_output_reaches_the_file_that_the_shell_opened(target, name):
    script = f"from adaptrand._writing import write_file; write_file('{name}', b'new')"
    with target.open("w+b") as redirected:
        subprocess.run([sys.executable, "-c", script], stdout=redirected, check=True)
        redirected.seek(0)
        assert redirected.read() == b"new"
