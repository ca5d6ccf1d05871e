"""Which files a folder, a glob or a name stands for."""

import json
import os
import shutil
from pathlib import Path

import datasets
import pyarrow as pa
import pytest
from sample_files import account, as_parquet, documents, refusal, write

from bytespan_hf import read_files
from bytespan_hf.corpus.origin import mark_description, mark_schema

ORIGIN = {"lm": {"model_type": "bytespan_ngram"}, "dataset": "me/corpus", "split": "train"}
READING = {"files": 2, "formats": {"parquet": 2}, "fields": ["text"]}


@pytest.fixture(autouse=True)
def _in_tmp_path_and_offline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def unreachable(name, *args, **options):
        raise ConnectionError(f"asked the Hub for {name}")

    monkeypatch.setattr(datasets, "load_dataset", unreachable)


def shard(name, text):
    return write(name, as_parquet(pa.table({"text": [text]})))


def test_a_folder_is_read_in_order_of_name_without_its_litter():
    for name in ("b.txt", "a/é z.md", "README.md", "c/test.py", ".git/config", "__pycache__/a.pyc", "Thumbs.db"):
        write(f"my corpus/{name}", name)
    os.symlink("..", "my corpus/a/loop")
    assert documents(Path("my corpus")) == ["README.md", "a/é z.md", "b.txt", "c/test.py"]
    assert documents("my corpus/.git/config") == [".git/config"]


def test_formats_mix_and_files_about_the_data_are_left_out():
    shard("data/a.parquet", "a")
    write("data/b.jsonl", '{"content": "b"}')
    write("data/c.txt", "c")
    shard("data/license-texts.parquet", "d")
    write("data/notice_2020.jsonl", '{"text": "e"}')
    for name in ("README.md", "LICENSE", "LICENSE.txt", "_SUCCESS"):
        write(f"data/{name}", "about")
    assert documents("data") == ["a", "b", "c", "d", "e"]
    assert read_files(Path("data").resolve()).origin().as_json()["files"][:3] == ["a.parquet", "b.jsonl", "c.txt"]


def test_globs():
    for name in ("a.txt", "b.md", "deep/c.txt", "notes [1].txt"):
        write(f"data/{name}", name)
    assert documents("data/*.txt") == ["a.txt", "notes [1].txt"]
    assert documents("data/**") == ["a.txt", "b.md", "deep/c.txt", "notes [1].txt"]
    assert documents(["data/notes [1].txt", "data/**/c.*"]) == ["notes [1].txt", "deep/c.txt"]
    assert "No file matches" in refusal("data/*.csv")


def test_a_mistyped_path_is_not_sought_on_the_hub():
    write("data/train.txt", "a")
    assert "Did you mean 'data/train.txt'?" in refusal("data/trian.txt")
    for path in ("data/trian", "dta/train.txt", "corpus", "./a/b", "/a/b", "a/b/c", "", Path("me/corpus")):
        assert refusal(path).startswith("There is no file or folder")
        assert "the Hub" not in refusal(path)
    assert refusal("me/corpus").startswith(f"There is no file or folder 'me/corpus' in {os.getcwd()}. Check the path.")
    write("corpora/english/a.txt", "a")
    for path, options in [("copora/english", {}), ("copora/englsh", {}), ("copora", {"split": "train"})]:
        assert "Did you mean 'corpora" in refusal(path, **options) and "Hub" not in refusal(path, **options)


def test_arguments_that_cannot_apply():
    write("a.txt", "a")
    os.mkdir("empty")
    assert "split (--split) applies to" in refusal("a.txt", split="train")
    assert "no configuration 'en'" in refusal(".", config_name="en")
    assert "format='xml' is not known" in refusal("a.txt", format="xml")
    assert "No files" in refusal([])
    assert "not as int" in refusal([3])
    assert "holds no data" in refusal("empty")


def test_save_to_disk():
    train = datasets.Dataset.from_dict({"text": list("abcdef")})
    train.info.description = mark_description("", ORIGIN)
    splits = datasets.DatasetDict(train=train.select([5, 0, 3]), test=train.select([1]))
    splits.save_to_disk("saved", num_shards={"train": 2, "test": 1})
    # `map` on a loaded dataset leaves such files beside the data.
    write("saved/train/cache-0.arrow", Path("saved/test/data-00000-of-00001.arrow").read_bytes())
    assert documents("saved") == documents("saved/train") == documents(".") == ["f", "a", "d"]
    assert documents("saved", split="test") == ["b"]
    assert "'test', 'train'" in refusal("saved", split="dev")
    assert ORIGIN.items() <= read_files("saved").origin().as_json().items()
    assert documents(shutil.make_archive("saved", "zip", "saved"), split="test") == ["b"]
    write("saved/train/state.json", json.dumps({"_data_files": [{"filename": "../test/x.arrow"}]}))
    assert "list of splits cannot be read" in refusal("saved")


def test_provenance_is_what_all_shards_agree_on():
    table = pa.table({"text": ["a"]})
    for name, model in (("a", ORIGIN["lm"]), ("b", ORIGIN["lm"]), ("c", {"model_type": "llama"})):
        write(f"{name}.parquet", as_parquet(table.cast(mark_schema(table.schema, ORIGIN | {"lm": model}))))
    assert read_files("[ab].parquet").origin().as_json() == ORIGIN | {"reading": READING}
    assert "lm" not in read_files("*.parquet").origin().as_json()


def test_an_unfinished_folder_is_refused_however_it_is_named():
    shard("stats/a.parquet", "a")
    write("stats/UNFINISHED.json", "{}")
    for path in ("stats", ".", "stats/*.parquet"):
        assert "only partly scored" in refusal(path)


CARD = """---
configs:
- config_name: en
  data_files:
  - {split: train, path: en/a-*}
  - {split: held_out, path: [en/b-*]}
- config_name: fr
  data_files: fr/**
- config_name: de
  data_dir: de
---
"""


def test_a_repository_is_read_as_its_card_says():
    write("repo/README.md", CARD)
    for name in ("en/a-0", "en/a-1", "en/b-0", "fr/deep/c", "de/train", "de/test"):
        shard(f"repo/{name}.parquet", name)
    assert "Give config_name (--config-name) one of: 'en', 'fr', 'de'" in refusal("repo")
    assert documents("repo", config_name="en") == ["en/a-0", "en/a-1"]
    assert documents("repo", config_name="en", split="held_out") == ["en/b-0"]
    assert documents("repo", config_name="fr") == ["fr/deep/c"]
    assert documents("repo", config_name="de") == ["de/train"]
    write("repo/README.md", "---\nconfigs: [1]\n---\n")
    assert "list of splits cannot be read" in refusal("repo")


def test_a_repository_without_configs_gives_its_train_split():
    write("repo/README.md", "---\ntask_categories: [text-generation]\n---\nAbout")
    for name in ("data/train-0.txt", "data/dev-0.txt", "data/test-0.txt", "loader.py", "figure.png", ".gitattributes"):
        write(f"repo/{name}", name)
    assert documents("repo") == ["data/train-0.txt"]
    assert documents("repo", split="validation") == ["data/dev-0.txt"]
    assert documents("repo/data") == ["data/train-0.txt"]


def test_a_licence_in_the_front_matter_does_not_make_prose_a_dataset():
    names = ["README.md", "dev-setup.md", "evaluation.md", "intro.md", "robots.txt", "testing.md"]
    for name in names:
        write(f"book/{name}", "---\nlicense: mit\n---\n" if name == "README.md" else name)
    assert documents("book")[1:] == names[1:]
    for name in ("train", "test"):
        shard(f"book/data/{name}.parquet", name)
    assert documents("book") == ["train"]
    assert account("book")["left_out"] == {"files beside the data": 6, "files outside the split": 1}


def test_splits_of_a_folder_without_a_card():
    for name in ("wiki.train.raw", "wiki.test.raw", "held_out/a.raw"):
        write(f"data [1]/{name}", name)
    for split, expected in {"train": "wiki.train.raw", "test": "wiki.test.raw", "held_out": "held_out/a.raw"}.items():
        assert documents("data [1]", split=split) == [expected]
    write("repo/README.md", "---\npretty_name: Mine\n---\n")
    for name in ("corpus", "test"):
        shard(f"repo/{name}.parquet", name)
    assert documents("repo") == ["corpus"]
