"""Stats datasets go up to the stand-in Hub and come back the same."""

import json
from io import BytesIO
from pathlib import Path
from unittest.mock import patch

import pyarrow.parquet as pq
import pytest
from card_checks import run_snippets
from datasets import Dataset, DatasetDict, Image, IterableDataset, load_dataset
from stand_in_hub import against_hub

from bytespan_hf import ByteSpanError, ByteSpanTrainer, push_to_hub, score_dataset
from bytespan_hf.cli import app


def small(*texts):
    return Dataset.from_dict({"text": texts, "surprisal": [[0.5] * len(text) for text in texts]})


def load(name, *config, **options):
    return load_dataset(name, *config, cache_dir="empty-cache", **options)


def bytespan(*arguments):
    app(list(arguments), standalone_mode=False)


def files(hub, revision="main"):
    return hub.files("me/stats", revision, "dataset")


def only_shard(hub):
    (content,) = (content for path, content in files(hub).items() if path.endswith(".parquet"))
    return pq.ParquetFile(BytesIO(content))


@against_hub
def test_dataset_comes_back_equal_with_its_origin(hub, texts, lm):
    scored = score_dataset(Dataset.from_dict({"text": texts[:33]}), lm, show_progress=False)
    stats = scored.shuffle(seed=0).select(range(30))
    push_to_hub(stats, "me/stats", private=True)
    assert len(hub.repos["dataset", "me/stats"].at("main").history()) == 2

    loaded, streamed = load("me/stats", split="train"), load("me/stats", split="train", streaming=True)
    assert loaded.features == stats.features == streamed.features
    assert loaded.to_list() == stats.to_list() == list(streamed)
    for each in (loaded, streamed):
        trainer = ByteSpanTrainer(800, method="frequency", show_progress=False)
        trainer.train_from_dataset(each).save_pretrained("out")
        assert json.loads(Path("out/bytespan.json").read_text())["data"]["lm"]["ngrams"] == lm.describe()["ngrams"]
    assert hub.other_hosts <= {"datasets-server.127.0.0.1"}


@against_hub
def test_card_snippet_runs(hub, stats):
    push_to_hub(stats.remove_columns("surprisal"), "me/stats", config_name="en", split="part_1")
    with pytest.warns(UserWarning):  # There is too little text for the snippet's vocabulary size.
        variables = run_snippets(files(hub)["README.md"].decode())
    assert len(variables["stats"]) == len(stats) and variables["trainer"].signal == "entropy"


@against_hub
def test_score_push_and_train_from_the_shell(hub, texts, lm):
    lm.save_pretrained("lm")
    Path("corpus.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts[:40]))
    bytespan("score", str(Path("corpus.jsonl").resolve()), "--lm", str(Path("lm").resolve()), "--output", "scored")
    push_to_hub(small("other text"), "me/stats")
    bytespan("push", "scored", "me/stats", "--config-name", "en", "--split", "part")
    assert not any(str(Path.cwd()).encode() in content for content in files(hub).values())

    train = ["train", "--vocab-size", "1000", "--method", "frequency", "--quiet", "--output"]
    bytespan(*train, "local", "scored")
    bytespan(*train, "remote", "me/stats", "--config-name", "en", "--split", "part")
    assert Path("remote/tokenizer.json").read_bytes() == Path("local/tokenizer.json").read_bytes()
    origin = json.loads(Path("remote/bytespan.json").read_text())["data"]
    assert (origin["dataset"], origin["config"], origin["split"]) == ("me/stats", "en", "part")
    assert origin["lm"]["kind"] == "ngram"


@against_hub
def test_one_repository_holds_configs_and_splits(hub):
    push_to_hub(DatasetDict(train=small("a", "b"), test=small("c")), "me/stats", config_name="en")
    push_to_hub(small("d").to_iterable_dataset(), "me/stats", config_name="en", split="extra")
    small("e").save_to_disk("saved")
    push_to_hub("saved", "me/stats", config_name="fr")
    small("f").push_to_hub("me/stats", config_name="fr", split="test")
    push_to_hub(small("g"), "me/stats", config_name="en", split="test")

    found = {config: {k: list(v["text"]) for k, v in load("me/stats", config).items()} for config in ("en", "fr")}
    assert found == {"en": {"train": ["a", "b"], "test": ["g"], "extra": ["d"]}, "fr": {"train": ["e"], "test": ["f"]}}
    assert files(hub)["README.md"].count(b"\n## Config ") == 4

    hub.requests.clear()
    with pytest.raises(ByteSpanError, match="same columns"):
        push_to_hub(small("h").add_column("language", ["en"]), "me/stats", config_name="en", split="other")
    assert all(request.startswith(("GET", "HEAD")) for request in hub.requests)


@against_hub
def test_shards_keep_their_order_and_old_ones_go(hub):
    texts = [str(number) for number in range(12)]
    with patch("bytespan_hf.hub.shards.SHARD_BYTES", 1):
        push_to_hub(small(*texts), "me/stats")
    assert sum(path.startswith("data/") for path in files(hub)) == 12
    assert list(load("me/stats", split="train")["text"]) == texts

    for number in (10, 2):
        small(str(number)).to_parquet(f"folder/part-{number}.parquet")
    push_to_hub("folder", "me/stats")
    assert sum(path.startswith("data/") for path in files(hub)) == 1
    assert list(load("me/stats", split="train")["text"]) == ["2", "10"]


@against_hub
def test_authors_layout_comes_back_equal(hub):
    rows = [{"input_ids": [222, 66, 1], "Surprisal": [1.0, 2.0, float("inf")], "language": "en"}]
    push_to_hub(Dataset.from_list(rows).with_format("numpy", columns=["Surprisal"]), "me/stats", revision="v2")
    assert load("me/stats", split="train", revision="v2").to_list() == rows
    assert list(files(hub)) == [".gitattributes"]


@against_hub
def test_edited_card_keeps_its_text_and_learns_of_new_configs(hub):
    push_to_hub(small("a"), "me/stats", config_name="en")
    edited = files(hub)["README.md"].replace(b"tags:", b"license: mit\ntags:") + b"\nMy notes.\n"
    hub.edit("me/stats", {"README.md": edited}, "dataset")
    with pytest.warns(UserWarning, match="has been edited"):
        push_to_hub(small("b"), "me/stats", config_name="fr")
    metadata, _, body = files(hub)["README.md"].partition(b"\n---\n")
    assert body == edited.partition(b"\n---\n")[2] and b"license: mit" in metadata
    assert list(load("me/stats", "fr", split="train")["text"]) == ["b"]


@against_hub
def test_files_that_no_card_lists_stay_loadable(hub):
    push_to_hub(small("a"), "me/stats")
    hub.edit("me/stats", {"README.md": b""}, "dataset")
    push_to_hub(small("b"), "me/stats", split="test")
    assert {name: list(split["text"]) for name, split in load("me/stats").items()} == {"train": ["a"], "test": ["b"]}


@against_hub
def test_a_push_that_lands_in_between_is_not_lost(hub):
    push_to_hub(small("a"), "me/stats", config_name="en")
    push_to_hub(small("b"), "me/stats", config_name="fr", create_pr=True)
    refs = hub.repos["dataset", "me/stats"].refs

    def merge_first(request):
        if "/commit/" in request and "refs/pr/1" in refs:
            refs["main"] = refs.pop("refs/pr/1")

    hub.before_request = merge_first
    push_to_hub(small("c"), "me/stats", config_name="de")
    assert [load("me/stats", config, split="train")[0]["text"] for config in ("en", "fr", "de")] == ["a", "b", "c"]


def texts_by_split():
    return {name: list(split["text"]) for name, split in load("me/stats").items()}


@pytest.mark.parametrize("all_named_train", [False, True])
@against_hub
def test_scored_folders_keep_their_splits(hub, lm, all_named_train):
    texts = {"train": ["a", "b"], "test": ["c"], "held_out": ["d"]}
    corpus = DatasetDict({name: Dataset.from_dict({"text": rows}) for name, rows in texts.items()})
    score_dataset(corpus, lm, output="d", show_progress=False)
    for name in texts:
        (shard,) = Path("d", name).glob("*.parquet")
        shard.rename(shard.with_name(f"{'train' if all_named_train else name}-000000.parquet"))
        bytespan("push", f"d/{name}", "me/stats")
    assert texts_by_split() == texts
    push_to_hub("d", "me/whole")
    assert hub.files("me/whole", kind="dataset").keys() == files(hub).keys()
    with pytest.raises(ByteSpanError, match=r"\['held_out', 'test', 'train'\], which would be mixed"):
        for name in ("test", "held_out"):
            next(Path("d", name).glob("*.parquet")).rename(f"d/train/{name}-000000.parquet")
        push_to_hub("d/train", "me/mixed")


@against_hub
def test_whatever_names_its_split_goes_there(hub, lm):
    def pushed_to(artifact, **options):
        (commit,) = push_to_hub(artifact, "me/stats", dry_run=True, **options).commits
        return [path.split("/")[1] for path in commit.files if path.startswith("data/")]

    for name in ("test.parquet", "x/dev-00000-of-00001.parquet", "test/part-0.parquet", "part-000000.parquet"):
        small("a").to_parquet(name)
    small("a").to_parquet("My_Test_Set.parquet")
    DatasetDict(train=small("a"), extra=small("b")).save_to_disk("saved")
    sliced = load_dataset("parquet", data_files={"test": "test.parquet"}, split="test[:1]", cache_dir="cache")
    push_to_hub("test.parquet", "me/source")
    lm.save_pretrained("lm")
    bytespan("score", "me/source", "--split", "test", "--lm", "lm", "--output", "scored")
    score_dataset(["a"], lm, output="plain", show_progress=False)
    cases = [("test.parquet", "test"), ("x", "dev"), ("test", "test"), ("saved/extra", "extra"), (sliced, "test")]
    cases += [("scored", "test"), ("plain", "train"), ("part-000000.parquet", "train"), ("My_Test_Set.parquet", "test")]
    cases += [("test/part-0.parquet", "test")]
    for artifact, split in cases:
        assert pushed_to(artifact) == [split], artifact
    assert pushed_to("scored", split="mine") == ["mine"]
    sources = dict.fromkeys(("train", "test"), "test.parquet")
    with pytest.raises(ByteSpanError, match="would be mixed"):
        pushed_to(load_dataset("parquet", data_files=sources, split="train+test", cache_dir="cache"))


@against_hub
def test_row_groups_keep_to_their_size_with_long_documents(hub):
    texts = [str(number % 10) * 2000 for number in range(90)]
    with patch("bytespan_hf.hub.shards.ROW_GROUP_BYTES", 200_000):
        push_to_hub(small(*texts), "me/stats")
    file = only_shard(hub)
    groups = [file.read_row_group(index) for index in range(file.num_row_groups)]
    assert [text for group in groups for text in group["text"].to_pylist()] == texts
    assert all(200_000 <= group.nbytes < 270_000 for group in groups[:-1]) and len(groups) > 5


@against_hub
def test_a_stream_whose_columns_vary(hub):
    def stream(*extras):
        return IterableDataset.from_generator(lambda: ({"text": "a", "surprisal": [1.0]} | row for row in extras))

    push_to_hub(stream(*[{"note": "x"}] * 256, *[{"note": None}] * 256, {}), "me/stats")
    with pytest.raises(ByteSpanError, match=r"do not fit the columns of its first.*'note'"):
        push_to_hub(stream(*[{}] * 256, {"note": "x"}), "me/stats")
    assert list(load("me/stats", split="train")["note"]) == ["x"] * 256 + [None] * 257


@against_hub
def test_a_picture_goes_up_as_its_content(hub):
    Path("page.png").write_bytes(b"picture")
    stats = small("a").add_column("page", [str(Path("page.png").resolve())])
    for form in (stats, stats.to_iterable_dataset()):
        push_to_hub(form.cast_column("page", Image(decode=False)), "me/stats")
        table = only_shard(hub).read()
        assert table["page"].to_pylist() == [{"bytes": b"picture", "path": "page.png"}]
