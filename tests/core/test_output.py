"""Output is whole or absent, and an earlier result survives whatever goes wrong."""

import errno
import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from bytespan_hf import (
    ByteSpanError,
    ByteSpanTrainer,
    NgramLM,
    TransformerLM,
    audit,
    export,
    load_lm,
    score_dataset,
    score_files,
    tokenize_dataset,
    tokenize_files,
)
from bytespan_hf.evaluation import compare_lm

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, links and permissions")
EARLIER = {"out/config.json": b"old", "out/model.safetensors": b"old", "out/notes.txt": b"mine"}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Saved twice, so that its files are just what loading and saving it gives."""
    folder = tmp_path_factory.mktemp("saved") / "out"
    NgramLM.fit(["one text, and another"], show_progress=False).save_pretrained(folder)
    load_lm(folder).save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def model(saved):
    return load_lm(saved)


@pytest.fixture
def later(saved):
    return EARLIER | {f"out/{file.name}": file.read_bytes() for file in saved.iterdir()}


@pytest.fixture(autouse=True)
def _earlier_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()
    for name, content in EARLIER.items():
        Path(name).write_bytes(content)


def on_disk():
    return {file.as_posix(): file.read_bytes() for file in Path().rglob("*") if file.is_file()}


def save_in_another_process(saved, trouble):
    code = f"import os, sys, bytespan_hf; lm = bytespan_hf.load_lm(sys.argv[1]); {trouble}; lm.save_pretrained('out')"
    return subprocess.run([sys.executable, "-c", code, saved]).returncode


def test_other_files_are_kept(model, later):
    model.save_pretrained("out")
    assert on_disk() == later and len(os.listdir("out")) == len(later)


def test_the_current_directory_stays_the_current_directory(model, later, monkeypatch):
    monkeypatch.chdir("out")
    model.save_pretrained(".")
    assert {f"out/{name}" for name in on_disk()} == later.keys()


def test_missing_parents_appear_only_with_the_result(model):
    with pytest.raises(ByteSpanError, match="absent"):
        ByteSpanTrainer().train_to_folder("absent.txt", "x/y/z")
    assert os.listdir() == ["out"]
    model.save_pretrained("x/y/z")
    assert Path("x/y/z/config.json").exists()


@posix
def test_a_full_disk_leaves_the_earlier_result(model, tokenizer):
    import resource

    report = audit(tokenizer, ["some text"])
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for save in (lambda: model.save_pretrained("out"), lambda: report.save("out/tokens.csv")):
        with pytest.raises(ByteSpanError, match=r"Cannot write out.*Nothing there was changed"):
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
            try:
                save()
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert on_disk() == EARLIER


@posix
def test_a_kill_leaves_the_earlier_result_and_the_next_run_clears_up(model, saved, later):
    assert save_in_another_process(saved, "os.fsync = lambda file: os.kill(os.getpid(), 9)") == -signal.SIGKILL
    assert on_disk() != EARLIER == {name: content for name, content in on_disk().items() if "/." not in name}
    model.save_pretrained("out")
    assert on_disk() == later


@posix
def test_a_signal_between_two_renames_waits_for_the_last(saved, later):
    trouble = "os.replace = lambda *paths, replace=os.replace: (replace(*paths), os.kill(os.getpid(), 15))"
    assert save_in_another_process(saved, trouble) == -signal.SIGTERM
    assert {name: content for name, content in on_disk().items() if "/." not in name} == later


@pytest.mark.parametrize("failing", ["README.md", "config.json", "model.safetensors"])
def test_a_failed_rename_undoes_those_before_it(model, failing, monkeypatch):
    def replace(source, target, replace=os.replace):
        if Path(source).name == failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(ByteSpanError, match="No space left"):
        model.save_pretrained("out")
    assert on_disk() == EARLIER


@posix
def test_ctrl_c_while_tidying_up_leaves_nothing_hidden(model, later, monkeypatch):
    def rmdir(*arguments, rmdir=os.rmdir, **options):
        rmdir(*arguments, **options)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(os, "rmdir", rmdir)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        model.save_pretrained("out")
    signal.signal(signal.SIGINT, earlier)
    assert on_disk() == later and not list(Path().rglob(".*"))


def test_a_run_in_progress_is_not_cleared_away(model, later, monkeypatch):
    def save_meanwhile(*arguments, **options):
        patch.undo()
        model.save_pretrained("out")
        Path.write_text(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_text", save_meanwhile)
        model.save_pretrained("out")
    assert on_disk() == later


@posix
def test_permissions_follow_the_umask_or_the_file_replaced(model):
    os.chmod("out/config.json", 0o600)
    earlier = os.umask(0o027)
    try:
        model.save_pretrained("new")
        model.save_pretrained("out")
    finally:
        os.umask(earlier)
    names = ("new", "new/model.safetensors", "out/README.md", "out/config.json")
    assert [os.stat(name).st_mode & 0o777 for name in names] == [0o750, 0o640, 0o640, 0o600]


@posix
def test_links_and_devices_are_written_through(tokenizer):
    report = audit(tokenizer, ["some text"])
    for link, target in {"link.csv": "out/notes.txt", "null.csv": os.devnull}.items():
        os.symlink(target, link)
        report.save(link)
        assert os.path.islink(link)
    assert "token" in Path("out/notes.txt").read_text("utf-8") and Path("null.csv").is_char_device()


@pytest.mark.parametrize(
    ("command", "path", "cause"),
    [
        ("train", "out/config.json", "it is a file"),
        ("count", "out", "it is a folder"),
        ("train", "out/config.json/below", "Not a directory"),
        ("count", "new/" + "n" * 300, "too long"),
        ("train", "out/notes.txt/\x1b]0;x\x07\u202e 日本\u200c", "\\x1b]0;x\\x07\\u202e 日本\u200c"),
    ],
)
def test_a_path_that_cannot_be_written_is_reported_first(run_cli, command, path, cause):
    result = run_cli(command, "absent.txt", "--threshold", 1, "--output", path)
    assert result.code == 1 and cause in result.err
    assert on_disk() == EARLIER


def test_no_function_takes_an_empty_path_for_the_current_folder(model, tokenizer):
    from datasets import Dataset, DatasetDict

    splits = DatasetDict(train=Dataset.from_dict({"text": ["a"]}))
    trainer = ByteSpanTrainer(600, threshold=1, show_progress=False)
    for write in (
        model.save_pretrained,
        tokenizer.save_pretrained,
        trainer.count_text(["a b"], model).save,
        partial(trainer.train_to_folder, "absent.txt"),
        partial(score_files, "absent.txt"),
        partial(tokenize_files, tokenizer, "absent.txt"),
        partial(tokenize_dataset, tokenizer, ["a"]),
        partial(export, tokenizer, "tokenizers-1"),
        lambda path: score_dataset(splits, model, output=path),
        lambda path: TransformerLM.fit([], output=path),
        lambda path: compare_lm({"a": tokenizer}, [], [], output=path),
    ):
        with pytest.raises(ByteSpanError, match="path is empty"):
            write("")
    assert on_disk() == EARLIER


@pytest.mark.parametrize(
    "command",
    [
        "train a.txt -o",
        "count a.txt --threshold 1 -o",
        "demo -o",
        "export a --to gguf -o",
        "evaluate a --text a.txt --plots",
        "compare-lm a --train a.txt --text b.txt -o",
    ],
)
def test_no_command_takes_an_empty_path_for_the_current_folder(run_cli, command):
    result = run_cli(*command.split(), "")
    assert result.code == 1 and "path is empty" in result.err
    assert on_disk() == EARLIER


def test_a_folder_in_the_place_of_a_file_is_not_removed(model):
    Path("out/README.md").mkdir()
    with pytest.raises(ByteSpanError, match="in the way"):
        model.save_pretrained("out")
    assert on_disk() == EARLIER
