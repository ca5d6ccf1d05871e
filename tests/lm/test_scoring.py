import io
import json
import subprocess
import sys
from pathlib import Path

import datasets
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from datasets import ClassLabel, Dataset, DatasetDict, IterableDataset, IterableDatasetDict
from huggingface_hub import HfApi
from paths import FIXTURES
from sample_files import documents, refusal
from small_models import ENVIRONMENT, STORED_CHECKPOINT, TEXTS, EchoLM
from stand_in_hub import against_hub

from bytespan_hf import ByteSpanError, load_lm, score_dataset, score_files
from bytespan_hf.core.output import atomic_file
from bytespan_hf.corpus.files import read_files
from bytespan_hf.corpus.inputs import as_source
from bytespan_hf.corpus.provenance import read_provenance
from bytespan_hf.corpus.subsets import check_corpus
from bytespan_hf.lm.shards import StatsFolder

ORIGIN = {"format_version": 1, "lm": {"kind": "ngram", "name": "echo"}, "signals": ["surprisal"]}


@pytest.fixture
def dataset():
    columns = {"label": [0, 1, 1, 0], "text": ["café", None, "", "中"], "meta": [{"tags": ["a"]}] * 4}
    return Dataset.from_dict(columns).cast_column("label", ClassLabel(names=["no", "yes"]))


@pytest.fixture
def corpus(tmp_path):
    rows = [{"text": text, "id": number} for number, text in enumerate([None, *TEXTS[:20], "", *TEXTS[20:], ""])]
    (tmp_path / "text.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return str(tmp_path / "text.jsonl")


def score(data, lm=None, *arguments, **options):
    return score_dataset(data, lm or EchoLM(), *arguments, show_progress=False, **options)


def echoed(rows):
    return [{**row, "surprisal": list((row["text"] or "").encode())} for row in rows]


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def interrupt_after(size):
    def watch(scored):
        if scored > size:
            raise KeyboardInterrupt

    return EchoLM(watch=watch)


@pytest.mark.parametrize("streamed", [False, True])
def test_rows_columns_and_features_are_kept(dataset, tmp_path, streamed, capfd):
    shuffled = dataset.select([3, 1, 0, 2])
    capfd.readouterr()
    stats = score(shuffled, output=tmp_path if streamed else None)
    assert stats.to_list() == echoed(shuffled)
    assert stats.features == {**dataset.features, "surprisal": datasets.List(datasets.Value("float32"))}
    assert "surprisal" not in shuffled.features and read_provenance(shuffled) == {}
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("wrap", [list, iter, lambda texts: pa.table({"text": texts})])
def test_plain_text(wrap):
    assert score(wrap(TEXTS)).to_list() == echoed({"text": text} for text in TEXTS)


def test_every_split_is_scored(dataset, tmp_path):
    splits = DatasetDict(train=dataset, test=dataset.select([3]))
    for stats in (score(splits), score(splits, output=tmp_path)):
        assert isinstance(stats, DatasetDict)
        assert {name: stats[name].to_list() for name in stats} == {name: echoed(splits[name]) for name in splits}
    assert score(dataset.select([])).column_names == [*dataset.column_names, "surprisal"]


@pytest.mark.parametrize("as_first_released", [False, True])
def test_scored_splits_stay_apart(tmp_path, as_first_released):
    names = ["train", "test", "extra"]
    splits = DatasetDict({name: Dataset.from_dict({"text": [name]}) for name in names})
    score(splits, output=tmp_path)
    for name in names:
        shard = tmp_path / name / f"{name}-000000.parquet"
        shard.rename(shard.with_name("train-000000.parquet") if as_first_released else shard)
    assert documents(tmp_path) == ["train"]
    for name in names:
        assert documents(tmp_path, split=name) == documents(tmp_path / name) == [name]
    assert "'extra', 'test', 'train'" in refusal(tmp_path, split="dev")
    assert "has no 'train'" in refusal([tmp_path / "train", tmp_path / "test"], split="train")
    assert score(splits, interrupt_after(0), output=tmp_path)["test"].to_list() == echoed([{"text": "test"}])


def test_parts_that_are_not_splits_make_one_corpus(tmp_path):
    for job in "01":
        score([job], output=tmp_path / "jobs" / job)
    assert documents(tmp_path / "jobs") == documents(tmp_path / "jobs", split="train") == ["0", "1"]
    score(DatasetDict({name: Dataset.from_dict({"text": [name]}) for name in ("en", "fi")}), output=tmp_path / "d")
    assert (documents(tmp_path / "d"), documents(tmp_path / "d", split="fi")) == (["en", "fi"], ["fi"])


def test_a_single_split_names_its_shards(tmp_path):
    score(Dataset.from_dict({"text": ["a"]}, split="validation"), output=tmp_path / "a")
    score_files(tmp_path / "a", tmp_path / "b", EchoLM(), split="validation", show_progress=False)
    assert [shard.name for shard in tmp_path.glob("*/*.parquet")] == ["validation-000000.parquet"] * 2


def test_a_stream_is_scored_as_it_is_read(dataset):
    lm = EchoLM()
    stats = score(IterableDatasetDict(train=dataset.to_iterable_dataset(2)), lm)["train"]
    assert isinstance(stats, IterableDataset) and lm.scored == 0
    assert list(stats) == list(stats) == echoed(dataset)
    assert stats.features["label"].names == ["no", "yes"] and read_provenance(stats) == ORIGIN

    def endless():
        while True:
            yield {"body": "ab"}

    stats = score(IterableDataset.from_generator(endless), text_column="body")
    assert list(stats.take(2)) == echoed([{"text": "ab"}] * 2)


@pytest.mark.parametrize("wrap", [lambda data: data, Dataset.to_iterable_dataset])
def test_text_column_and_scoring_again(wrap):
    data = Dataset.from_dict({"body": ["a"], "surprisal": ["stale"]})
    stats = score(wrap(data), None, ["entropy", "surprisal"], text_column="body")
    assert list(stats) == [{"text": "a", "entropy": [98], "surprisal": [97]}]
    with pytest.raises(ByteSpanError, match=r'no "text" column.*body'):
        score(wrap(data.add_column("content", ["b"])))
    both = score(wrap(data.add_column("text", ["b"])), text_column="body")
    assert list(both) == [{"text": "a", "original_text": "b", "surprisal": [97]}]


def test_origin_survives_what_users_do_to_a_dataset(dataset, tmp_path):
    dataset = dataset.remove_columns("meta")
    dataset.info.description = "Mine."
    stats = score(score(dataset, EchoLM("earlier")))
    stats.shuffle(seed=0).select([0, 2]).filter(lambda row: True).save_to_disk(str(tmp_path))
    again = datasets.load_from_disk(str(tmp_path))
    assert read_provenance(again) == ORIGIN and again.info.description.startswith("Mine.\n")
    of_two_models = read_provenance(datasets.concatenate_datasets([stats, score(dataset, EchoLM("other"))]))
    assert of_two_models == {key: value for key, value in ORIGIN.items() if key != "lm"}


@against_hub
def test_a_hub_dataset_is_known_by_its_name(hub):
    plain = io.BytesIO()
    pq.write_table(pa.table({"text": ["a", "b"]}), plain)
    HfApi().upload_file(
        path_or_fileobj=plain.getvalue(),
        path_in_repo="test.parquet",
        repo_id=HfApi().create_repo("me/TinyTales", repo_type="dataset").repo_id,
        repo_type="dataset",
    )
    dataset = datasets.load_dataset("me/TinyTales", split="test").shuffle(seed=0).map(lambda row: row)
    score(dataset, output="stats")
    assert "source_datasets:\n- me/TinyTales" in Path("stats/README.md").read_text("utf-8")
    assert as_source(dataset).provenance() == {"dataset": "me/TinyTales", "config": "default", "split": "test"}
    local = datasets.load_dataset("parquet", data_files="stats/*.parquet", split="train")
    assert "dataset" not in as_source(local).provenance()


def test_a_large_result_is_mapped_from_disk(monkeypatch):
    monkeypatch.setattr("bytespan_hf.corpus.subsets._IN_MEMORY_BYTES", 100)
    monkeypatch.setattr("bytespan_hf.corpus.objects.TABLE_BYTES", 500)
    stats = score(TEXTS)
    assert len(stats.cache_files) == 1
    assert stats.to_list() == echoed({"text": text} for text in TEXTS)


def test_bad_input_is_found_before_any_scoring(monkeypatch):
    monkeypatch.setattr("bytespan_hf.corpus.objects.TABLE_BYTES", 500)
    lm = EchoLM()
    with pytest.raises(ByteSpanError, match="row 40"):
        score(iter([*TEXTS, "\ud800"]), lm)
    assert lm.scored == 0
    with pytest.raises(ByteSpanError, match="signal='Entropy'"):
        score(TEXTS, lm, "Entropy")
    with pytest.raises(ByteSpanError, match="lm is a dict"):
        score(TEXTS, {"model": 1})


def test_the_digest_follows_every_value_and_not_the_tables(monkeypatch):
    rows = [{"text": text, "id": number, "tags": [[0.5], None], "name": "x"} for number, text in enumerate(TEXTS)]
    changes = [{}, {"text": "a"}, {"id": None}, {"id": 7}, {"tags": [None, [0.5]]}, {"name": "y"}]
    tables = [pa.Table.from_pylist([*rows[:-1], rows[-1] | change]) for change in changes]
    digests = [check_corpus(as_source(table), digest=True).digest for table in tables]
    assert len(set(digests)) == len(changes)
    monkeypatch.setattr("bytespan_hf.corpus.objects.TABLE_BYTES", 100)
    assert [check_corpus(as_source(table), digest=True).digest for table in tables] == digests


def test_killed_scoring_goes_on_from_the_last_shard(corpus, tmp_path, run_cli, monkeypatch):
    command = ["score", corpus, "--lm", "echo", "--shard-bytes", "1000", "--quiet", "--output"]
    script = """
import os, signal, small_models, bytespan_hf.cli, bytespan_hf.lm.loading as loading
die = lambda scored: scored > 2500 and os.kill(os.getpid(), signal.SIGKILL)
loading.load_lm = lambda *arguments, **options: small_models.EchoLM(watch=die)
bytespan_hf.cli.main()
"""
    killed, unbroken = tmp_path / "killed", tmp_path / "unbroken"
    assert subprocess.run([sys.executable, "-c", script, *command, killed], env=ENVIRONMENT).returncode == -9
    with pytest.raises(ByteSpanError, match="partly scored"):
        read_files(killed)

    lm, done = EchoLM(), StatsFolder(killed, None).totals
    monkeypatch.setattr("bytespan_hf.lm.loading.load_lm", lambda *arguments, **options: lm)
    assert "(2 from an earlier run)" in run_cli(*command, str(killed)).out
    assert lm.scored == len("".join(TEXTS).encode()) - done.bytes
    assert run_cli(*command, str(unbroken)).code == 0
    assert contents(killed) == contents(unbroken)


@pytest.mark.parametrize("name", ["train-000000.parquet", "train-000009.parquet", "UNFINISHED.json"])
def test_nothing_that_a_killed_run_was_writing_outlives_the_next(tmp_path, monkeypatch, name):
    monkeypatch.setattr("bytespan_hf.lm.shards._SHARD_BYTES", 2000)
    with pytest.raises(KeyboardInterrupt):
        score(TEXTS, interrupt_after(2500), output=tmp_path)
    for _ in ("unfinished", "finished"):
        # As after a kill: a shard that was just renamed, one of a run with smaller shards, or the marker.
        with atomic_file(tmp_path / "probe") as file:
            workspace = file.parents[1].with_name(file.parents[1].name.replace("probe", name))
            file.touch()
        (tmp_path / "probe").unlink()
        (workspace / "new").mkdir(parents=True)
        (workspace / "new" / name).write_bytes(b"PAR1")
        score(TEXTS, output=tmp_path)
        assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("seed", range(6))
def test_any_interruptions_lose_and_repeat_nothing(tmp_path, monkeypatch, seed):
    random = np.random.default_rng(seed)
    texts = [None if size == 1 else f"{n}" * size for n, size in enumerate(random.choice([0, 1, 5, 20, 150], 30))]
    for attempt in range(100):
        monkeypatch.setattr("bytespan_hf.corpus.objects.TABLE_BYTES", int(random.integers(1, 900)))
        monkeypatch.setattr("bytespan_hf.lm.shards._SHARD_BYTES", int(random.integers(1, 300)))
        try:
            stats = score(texts, interrupt_after(random.integers(0, 600)), output=tmp_path)
            break
        except KeyboardInterrupt:
            assert (tmp_path / "UNFINISHED.json").exists(), attempt
    assert stats.to_list() == echoed({"text": text} for text in texts)
    assert all(any(pq.read_table(shard)["text"].to_pylist()) for shard in tmp_path.glob("*.parquet"))
    assert score(texts, interrupt_after(0), output=tmp_path).to_list() == stats.to_list()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((TEXTS, EchoLM("other")), "another model"),
        (([*TEXTS[:-1], "A new last row."],), "other input"),
        ((TEXTS, None, "entropy"), "other signals"),
    ],
)
def test_another_job_is_refused(tmp_path, monkeypatch, arguments, message):
    monkeypatch.setattr("bytespan_hf.lm.shards._SHARD_BYTES", 1000)
    with pytest.raises(KeyboardInterrupt):
        score(TEXTS, interrupt_after(2500), output=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ByteSpanError, match=message):
        score(*arguments, output=tmp_path)
    assert contents(tmp_path) == before


def test_damaged_and_missing_shards(tmp_path, monkeypatch):
    monkeypatch.setattr("bytespan_hf.lm.shards._SHARD_BYTES", 2000)
    score(TEXTS, output=tmp_path)
    before, (_, second, third) = contents(tmp_path), sorted(tmp_path.glob("*.parquet"))
    second.write_bytes(second.read_bytes()[:-9])
    with pytest.raises(ByteSpanError, match=r"000001\.parquet: it is damaged"):
        score(TEXTS, output=tmp_path)
    second.unlink()
    with pytest.raises(ByteSpanError, match="before it is missing"):
        score(TEXTS, output=tmp_path)
    third.unlink()
    score(TEXTS, output=tmp_path)
    assert contents(tmp_path) == before


def test_output_is_checked_before_the_input_is_read(corpus, tmp_path, run_cli):
    for output, message in [(f"{corpus}/stats", "Cannot write"), (str(tmp_path), "already holds text.jsonl")]:
        result = run_cli("score", str(tmp_path / "absent.txt"), "--output", output)
        assert result.code == 1 and message in result.err


def test_an_empty_corpus_writes_nothing(tmp_path):
    with pytest.raises(ByteSpanError, match="empty"):
        score(["", None], output=tmp_path / "stats")
    assert not list(tmp_path.iterdir())


def test_command_with_a_transformer(corpus, tmp_path, run_cli):
    flags = ["--lm", str(STORED_CHECKPOINT.parent), "--subfolder", STORED_CHECKPOINT.name, "--stride", "4"]
    output = tmp_path / "stats"
    result = run_cli("score", corpus, "-o", str(output), "--signal", "surprisal", "--signal", "entropy", *flags)
    rows = pq.read_table(output / "train-000000.parquet").to_pylist()
    assert [row["text"] for row in rows] == TEXTS and rows[20]["id"] == 22
    expected = load_lm(STORED_CHECKPOINT, stride=4).score(TEXTS[7], "entropy")
    np.testing.assert_allclose(rows[7]["entropy"], expected, atol=1e-5)
    bits = np.concatenate([row["surprisal"] for row in rows]).mean() / np.log(2)
    assert f"{bits:.3f} bits per byte" in result.out and "Empty rows skipped: 3" in result.out
    origin = read_files(output).provenance()
    assert origin["files"] == ["text.jsonl"] and origin["lm"]["stride"] == 4


def test_command_without_a_model_feeds_training(texts, tmp_path, run_cli):
    pq.write_table(pa.table({"text": texts}), tmp_path / "text.parquet")
    text, stats = str(tmp_path / "text.parquet"), str(tmp_path / "stats")
    assert run_cli("score", text, "--output", stats).code == 0
    assert "from an earlier run" in run_cli("score", text, "--output", stats).out
    for name, data in [("direct", text), ("scored", stats)]:
        assert run_cli("train", data, "--vocab-size", "1000", "--output", str(tmp_path / name)).code == 0
    assert contents(tmp_path / "direct")["tokenizer.json"] == contents(tmp_path / "scored")["tokenizer.json"]


def test_the_stored_stats_open():
    source = read_files(FIXTURES / "stats")
    rows = [row for rows in source.read() for row in rows.table.to_pylist()]
    assert [row["text"] for row in rows] == TEXTS[:3]
    assert all(len(row["surprisal"]) == len(row["entropy"]) == len(row["text"].encode()) for row in rows)
    assert source.provenance()["lm"]["kind"] == "transformer"


def test_a_lazily_scored_stream_can_be_read_by_a_spawned_worker(lm):
    from torch.utils.data import DataLoader

    stream = datasets.Dataset.from_dict({"body": ["one text", "café"]}).to_iterable_dataset()
    loader = DataLoader(score_dataset(stream, lm), batch_size=None, num_workers=1, multiprocessing_context="spawn")
    assert [(row["text"], len(row["surprisal"])) for row in loader] == [("one text", 8), ("café", 5)]
