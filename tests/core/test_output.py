"""Output is whole or absent, and an earlier result survives whatever goes wrong."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from bytespan_hf import ByteSpanError
from bytespan_hf.core.output import atomic_file, atomic_folder, check_writable, printable

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, links and permissions")
EARLIER = {"out/a.json": "old", "out/deep/b.json": "old", "out/notes.txt": "mine"}
LATER = {"out/a.json": "new", "out/c.json": "new", "out/deep/b.json": "new", "out/notes.txt": "mine"}


@pytest.fixture(autouse=True)
def _earlier_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out/deep").mkdir(parents=True)
    for name, text in EARLIER.items():
        Path(name).write_text(text)


def on_disk():
    return {file.as_posix(): file.read_text() for file in Path().rglob("*") if file.is_file()}


def save(path="out"):
    with atomic_folder(path) as folder:
        (folder / "deep").mkdir()
        for name in ("a.json", "c.json", "deep/b.json"):
            (folder / name).write_text("new")


def run(code):
    start = "import os, signal; from bytespan_hf.core.output import *\n"
    return subprocess.run([sys.executable, "-c", start + code], capture_output=True, text=True)


def test_other_files_are_kept():
    save()
    assert on_disk() == LATER
    assert sorted(os.listdir("out")) == ["a.json", "c.json", "deep", "notes.txt"]


def test_the_current_directory_stays_the_current_directory(monkeypatch):
    monkeypatch.chdir("out")
    save(".")
    assert {f"out/{name}": text for name, text in on_disk().items()} == LATER


def test_missing_parents_appear_only_with_the_result():
    check_writable("x/y/z", folder=True)
    with pytest.raises(KeyboardInterrupt), atomic_file("x/y/z.csv") as file:
        file.write_text("half")
        raise KeyboardInterrupt
    assert os.listdir() == ["out"]
    save("x/y/z")
    assert Path("x/y/z/deep/b.json").read_text() == "new"


@posix
@pytest.mark.parametrize("start", ["atomic_folder('out') as p: (p / 'a.json')", "atomic_file('out/a.json') as p: p"])
def test_a_full_disk_leaves_the_earlier_result(start):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    result = run(f"{limit}with {start}.write_text('x' * 1000)")
    assert "ByteSpanError: Cannot write out" in result.stderr and "Nothing there was changed" in result.stderr
    assert on_disk() == EARLIER


@posix
def test_a_kill_leaves_the_earlier_result_and_the_next_run_clears_up():
    result = run("with atomic_folder('out') as p: (p / 'a.json').write_text('ha'); os.kill(os.getpid(), 9)")
    assert result.returncode == -signal.SIGKILL
    assert {name: text for name, text in on_disk().items() if "/." not in name} == EARLIER
    save()
    assert on_disk() == LATER


@posix
def test_a_signal_between_two_renames_waits_for_the_last():
    result = run(
        "replace = os.replace\n"
        "os.replace = lambda *paths: (replace(*paths), os.kill(os.getpid(), signal.SIGTERM))\n"
        "with atomic_folder('out') as p: (p / 'a.json').write_text('new'); (p / 'c.json').write_text('new')"
    )
    assert result.returncode == -signal.SIGTERM
    assert [Path("out", name).read_text() for name in ("a.json", "c.json")] == ["new", "new"]


@pytest.mark.parametrize("failing", ["a.json", "c.json", "b.json"])
def test_a_failed_rename_undoes_those_before_it(failing, monkeypatch):
    def replace(source, target, replace=os.replace):
        if source.name == failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(ByteSpanError, match="No space left"):
        save()
    assert on_disk() == EARLIER


def test_a_run_in_progress_is_not_cleared_away():
    with atomic_folder("out") as folder:
        (folder / "d.json").write_text("also")
        save()
    assert on_disk() == LATER | {"out/d.json": "also"}


@posix
def test_permissions_follow_the_umask_or_the_file_replaced():
    earlier = os.umask(0o027)
    try:
        with atomic_folder("new") as folder:
            (folder / "private").touch(0o600)
        os.chmod("out/a.json", 0o600)
        save()
    finally:
        os.umask(earlier)
    modes = [os.stat(name).st_mode & 0o777 for name in ("new", "new/private", "out/c.json", "out/a.json")]
    assert modes == [0o750, 0o640, 0o640, 0o600]


@posix
def test_links_and_pipes_are_written_through():
    os.symlink("out/a.json", "link.csv")
    with atomic_file("link.csv") as file:
        assert file.suffix == ".csv"
        file.write_text("new")
    assert os.path.islink("link.csv") and Path("out/a.json").read_text() == "new"
    os.mkfifo("pipe")
    with atomic_file("pipe") as file:
        assert file.is_fifo()


@pytest.mark.parametrize(
    ("path", "folder", "cause"),
    [
        ("out/a.json", True, "it is a file"),
        ("out", False, "it is a folder"),
        ("out/a.json/below", True, "Not a directory"),
        ("new/" + "n" * 300, False, "too long"),
        ("", True, "empty"),
    ],
)
def test_a_path_that_cannot_be_written_is_reported(path, folder, cause):
    with pytest.raises(ByteSpanError, match=cause):
        check_writable(path, folder=folder)
    assert on_disk() == EARLIER


def test_a_folder_in_the_place_of_a_file_is_not_removed():
    Path("out/c.json").mkdir()
    with pytest.raises(ByteSpanError, match="in the way"):
        save()
    assert on_disk() == EARLIER


def test_printable():
    assert printable("\x1b]0;x\x07\r\x9b\u202e\udc80") == r"\x1b]0;x\x07\r\x9b\u202e\udc80"
    assert printable("naïve 日本 می\u200cروم") == "naïve 日本 می\u200cروم"


@posix
@pytest.mark.parametrize(("platform", "private"), [("win32", False), ("linux", True)])
def test_on_windows_output_is_not_made_in_a_private_folder(platform, private):
    """There, mode 0o700 gives a folder an access list that its files keep after a rename."""
    with (
        mock.patch("bytespan_hf.core.output.sys", platform=platform),
        mock.patch.object(Path, "mkdir", autospec=True, side_effect=Path.mkdir) as mkdir,
    ):
        save()
    assert any(call.args[1:] == (0o700,) for call in mkdir.call_args_list) == private
    assert on_disk() == LATER
