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

from bytespan_hf import ByteSpanError, ByteSpanTrainer, load_lm, score_dataset, score_files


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


def score_in_shards(files, output, lm=None, *arguments, shard_bytes=1000):
    return score_files(files, output, lm or EchoLM(), *arguments, shard_bytes=shard_bytes, show_progress=False)


def model_on_card(stats, folder):
    """The name of the model that a tokenizer of this dataset says it came from."""
    ByteSpanTrainer(600, show_progress=False).train_from_dataset(stats).save_pretrained(folder)
    manifest = (folder / "bytespan.json").read_text("utf-8")
    return [name for name in ("echo", "earlier", "other") if f'"name": "{name}"' in manifest]


def stored_rows(folder):
    return [row for shard in sorted(folder.glob("*.parquet")) for row in pq.read_table(shard).to_pylist()]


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
    assert "surprisal" not in shuffled.features and not shuffled.info.description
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
    assert stats.features["label"].names == ["no", "yes"] and "echo" in stats.info.description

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


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_origin_survives_what_users_do_to_a_dataset(tmp_path):
    dataset = Dataset.from_dict({"text": TEXTS})
    dataset.info.description = "Mine."
    stats = score(score(dataset, EchoLM("earlier")))
    stats.shuffle(seed=0).select(range(30)).filter(lambda row: True).save_to_disk(str(tmp_path / "stats"))
    again = datasets.load_from_disk(str(tmp_path / "stats"))
    assert model_on_card(again, tmp_path / "one") == ["echo"] and again.info.description.startswith("Mine.\n")
    of_two_models = datasets.concatenate_datasets([stats, score(dataset, EchoLM("other"))])
    assert model_on_card(of_two_models, tmp_path / "two") == []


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
    score(datasets.load_dataset("parquet", data_files="stats/*.parquet", split="train"), output="local")
    assert "- parquet" not in Path("local/README.md").read_text("utf-8")


def test_bad_input_is_found_before_any_scoring():
    lm = EchoLM()
    with pytest.raises(ByteSpanError, match="row 40"):
        score(iter([*["many words " * 20_000] * 40, "\ud800"]), lm)
    assert lm.scored == 0
    with pytest.raises(ByteSpanError, match="signal='Entropy'"):
        score(TEXTS, lm, "Entropy")
    with pytest.raises(ByteSpanError, match="lm is a dict"):
        score(TEXTS, {"model": 1})


def test_a_change_to_any_value_makes_other_input(tmp_path):
    rows = [{"text": text, "id": number, "tags": [[0.5], None], "name": "x"} for number, text in enumerate(TEXTS)]
    score(pa.Table.from_pylist(rows), output=tmp_path)
    for change in [{"text": "a"}, {"id": None}, {"id": 7}, {"tags": [None, [0.5]]}, {"name": "y"}]:
        with pytest.raises(ByteSpanError, match="other input"):
            score(pa.Table.from_pylist([*rows[:-1], rows[-1] | change]), output=tmp_path)
    in_pieces = pa.concat_tables(pa.Table.from_pylist(part) for part in (rows[:7], rows[7:]))
    assert score(in_pieces, interrupt_after(0), output=tmp_path).to_list() == echoed(rows)


def test_killed_scoring_goes_on_from_the_last_shard(corpus, tmp_path):
    script = """
import os, signal, sys, bytespan_hf, small_models
die = lambda scored: scored > 2500 and os.kill(os.getpid(), signal.SIGKILL)
bytespan_hf.score_files(*sys.argv[1:], small_models.EchoLM(watch=die), shard_bytes=1000, show_progress=False)
"""
    killed, unbroken = tmp_path / "killed", tmp_path / "unbroken"
    assert subprocess.run([sys.executable, "-c", script, corpus, killed], env=ENVIRONMENT).returncode == -9
    assert "partly scored" in refusal(killed)

    lm, done = EchoLM(), sum(len(row["surprisal"]) for row in stored_rows(killed))
    assert "(2 from an earlier run)" in score_in_shards(corpus, killed, lm)
    assert lm.scored == len("".join(TEXTS).encode()) - done
    score_in_shards(corpus, unbroken)
    assert contents(killed) == contents(unbroken)


def test_nothing_that_a_killed_run_was_writing_outlives_the_next(corpus, tmp_path):
    script = """
import os, signal, sys, bytespan_hf, small_models
replace = os.replace
die = lambda old, new: os.kill(os.getpid(), signal.SIGKILL) if "000003" in str(new) else replace(old, new)
os.replace = die
bytespan_hf.score_files(*sys.argv[1:], small_models.EchoLM(), shard_bytes=1000, show_progress=False)
"""
    output = tmp_path / "stats"
    assert subprocess.run([sys.executable, "-c", script, corpus, output], env=ENVIRONMENT).returncode == -9
    assert list(output.glob(".*/"))
    # With larger shards, this run never writes the one that was left half done.
    score_in_shards(corpus, output, shard_bytes=10**6)
    assert not list(output.glob(".*"))


@pytest.mark.parametrize("seed", range(3))
def test_any_interruptions_lose_and_repeat_nothing(tmp_path, seed):
    random = np.random.default_rng(seed)
    texts = [None if size == 1 else f"{n}" * size for n, size in enumerate(random.choice([0, 1, 5, 20, 150], 30))]
    file, output = tmp_path / "text.parquet", tmp_path / "stats"
    pq.write_table(pa.table({"text": texts}), file, row_group_size=7)
    for attempt in range(100):
        try:
            lm = interrupt_after(random.integers(0, 600))
            score_in_shards(file, output, lm, shard_bytes=int(random.integers(1, 300)))
            break
        except KeyboardInterrupt:
            assert (output / "UNFINISHED.json").exists(), attempt
    finished = contents(output)
    assert stored_rows(output) == echoed({"text": text} for text in texts if text)
    assert all(len(pq.read_table(shard)) for shard in output.glob("*.parquet"))
    score_in_shards(file, output, interrupt_after(0))
    assert contents(output) == finished


def test_another_job_is_refused(corpus, tmp_path):
    output = tmp_path / "stats"
    with pytest.raises(KeyboardInterrupt):
        score_in_shards(corpus, output, interrupt_after(2500))
    before = contents(output)
    with pytest.raises(ByteSpanError, match="another model"):
        score_in_shards(corpus, output, EchoLM("other"))
    with pytest.raises(ByteSpanError, match="other signals"):
        score_in_shards(corpus, output, None, "entropy")
    Path(corpus).write_text(Path(corpus).read_text().replace("Document 39", "Document 93"))
    with pytest.raises(ByteSpanError, match="other input"):
        score_in_shards(corpus, output)
    assert contents(output) == before


def test_damaged_and_missing_shards(corpus, tmp_path):
    output = tmp_path / "stats"
    score_in_shards(corpus, output, shard_bytes=2000)
    before, (_, second, third) = contents(output), sorted(output.glob("*.parquet"))
    second.write_bytes(second.read_bytes()[:-9])
    with pytest.raises(ByteSpanError, match=r"000001\.parquet: it is damaged"):
        score_in_shards(corpus, output)
    second.unlink()
    with pytest.raises(ByteSpanError, match="before it is missing"):
        score_in_shards(corpus, output)
    third.unlink()
    score_in_shards(corpus, output, shard_bytes=2000)
    assert contents(output) == before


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
    origin = json.loads(pq.read_schema(output / "train-000000.parquet").metadata[b"bytespan"])
    assert origin["files"] == ["text.jsonl"] and origin["lm"]["stride"] == 4


def test_command_without_a_model_feeds_training(texts, tmp_path, run_cli):
    pq.write_table(pa.table({"text": texts}), tmp_path / "text.parquet")
    text, stats = str(tmp_path / "text.parquet"), str(tmp_path / "stats")
    assert run_cli("score", text, "--output", stats).code == 0
    assert "from an earlier run" in run_cli("score", text, "--output", stats).out
    for name, data in [("direct", text), ("scored", stats)]:
        assert run_cli("train", data, "--vocab-size", "1000", "--output", str(tmp_path / name)).code == 0
    assert contents(tmp_path / "direct")["tokenizer.json"] == contents(tmp_path / "scored")["tokenizer.json"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_stored_stats_open(tmp_path):
    assert documents(FIXTURES / "stats") == TEXTS[:3]
    ByteSpanTrainer(600, signal="entropy", show_progress=False).train_to_folder(FIXTURES / "stats", tmp_path)
    assert '"kind": "transformer"' in (tmp_path / "bytespan.json").read_text("utf-8")


def test_a_lazily_scored_stream_can_be_read_by_a_spawned_worker(lm):
    from torch.utils.data import DataLoader

    stream = datasets.Dataset.from_dict({"body": ["one text", "café"]}).to_iterable_dataset()
    loader = DataLoader(score_dataset(stream, lm), batch_size=None, num_workers=1, multiprocessing_context="spawn")
    assert [(row["text"], len(row["surprisal"])) for row in loader] == [("one text", 8), ("café", 5)]
