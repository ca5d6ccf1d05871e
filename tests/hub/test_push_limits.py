"""Pushes keep to the Hub's limits, outlast its refusals, and never show a reader part of a split."""

from fnmatch import fnmatchcase
from io import BytesIO
from pathlib import Path
from unittest.mock import patch

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from card_checks import metadata_of
from datasets import Dataset, load_dataset
from huggingface_hub import HfApi
from small_models import EchoLM
from stand_in_hub import against_hub
from stand_in_routes import OTHER_TOKEN, Refusal

from bytespan_hf import ByteSpanError, push_to_hub, score_dataset
from bytespan_hf.cli import app


def rows(texts):
    return {"text": texts, "surprisal": [[0.5] * len(text) for text in texts]}


def shard_folder(name, count):
    """A folder with one row in each shard. Returns their texts."""
    Path(name).mkdir()
    texts = [f"{name} {number}" for number in range(count)]
    for number, text in enumerate(texts):
        pq.write_table(pa.table(rows([text])), f"{name}/part-{number}.parquet")
    return texts


def history(hub, revision="main"):
    return hub.repos["dataset", "me/stats"].at(revision).history()[::-1]


def shards(commit):
    return sorted(path for path in commit.files if path.endswith(".parquet"))


def seen_at(commit):
    """The texts that a reader finds: those that the card lists, or all of them if it lists none."""
    patterns = []
    for config in metadata_of(commit.files.get("README.md", b"").decode()).get("configs", [{"data_files": "*"}]):
        listed = config["data_files"]
        patterns += [listed] if isinstance(listed, str) else [path for entry in listed for path in entry["path"]]
    paths = [path for path in shards(commit) if any(fnmatchcase(path, pattern) for pattern in patterns)]
    return [text for path in paths for text in pq.read_table(BytesIO(commit.files[path]))["text"].to_pylist()]


def loaded(revision="main", split="train"):
    return list(load_dataset("me/stats", split=split, revision=revision, cache_dir="empty-cache")["text"])


def failing(where, error, *turns):
    """A hook that raises at the given turns, counted from 1, of the requests that contain `where`."""

    def hook(request):
        if where in request:
            hook.seen += 1
            if hook.seen in turns:
                raise error

    hook.seen = 0
    return hook


def small_commits(hub, files):
    """For the rest of the test, every row gets a shard of its own, and the Hub takes few files at once."""
    hub.limits["commit files"] = files
    hub.cleanup.enter_context(patch("bytespan_hf.hub.remote.COMMIT_FILES", files))
    hub.cleanup.enter_context(patch("bytespan_hf.hub.shards.SHARD_BYTES", 1))


@against_hub
def test_a_large_split_survives_rate_limits_and_dropped_connections(hub):
    small_commits(hub, 10)
    old, new = shard_folder("old", 2), shard_folder("new", 25)
    push_to_hub("old", "me/stats")
    hub.limits |= {"requests": 20, "commits": 2, "page entries": 15}
    hub.before_request = dropped = failing("PUT /lfs/", ConnectionError, 7)
    hub.before_reply = unanswered = failing("/commit/", ConnectionError, 2)
    with hub.skipping_waits():
        push_to_hub("new", "me/stats")

    assert hub.refusals["requests"] > 1 and hub.refusals["commits"] > 0 and dropped.seen > 7 and unanswered.seen > 2
    assert list(hub.arrivals.values()) == [1] * 27
    assert [seen_at(commit) for commit in history(hub)] == [[], old, old, old, new]
    assert len(shards(history(hub)[-1])) == 25
    hub.limits["requests"] = 10_000
    assert loaded() == new


@against_hub
def test_an_unfinished_first_push_shows_nothing_and_is_resumed(hub):
    texts = shard_folder("new", 7)
    hub.before_request = failing("/commit/", ConnectionError, *range(3, 1000))
    small_commits(hub, 4)
    with hub.skipping_waits():
        with pytest.raises(ByteSpanError, match="same push again"):
            push_to_hub("new", "me/stats")
        assert len(shards(history(hub)[-1])) == 4
        with pytest.raises(FileNotFoundError):
            loaded()
        hub.before_request = lambda request: None
        push_to_hub("new", "me/stats")
        assert str(push_to_hub("new", "me/stats")).startswith("Nothing changed")
    assert list(hub.arrivals.values()) == [1] * 7 and len(history(hub)) == 5
    assert loaded() == texts and b"upload-in-progress" not in history(hub)[-1].files["README.md"]
    app(["train", "me/stats", "--vocab-size", "771", "--method", "frequency", "-o", "out"], standalone_mode=False)
    assert Path("out/tokenizer.json").exists()


@against_hub
def test_splits_of_any_size_replace_each_other_whole_and_leave_nothing(hub):
    small_commits(hub, 6)
    versions = [[]]
    for name, count in [("first", 4), ("few", 2), ("many", 13), ("five", 5), ("one", 1)]:
        versions.append(shard_folder(name, count))
        push_to_hub(name, "me/stats")
        assert seen_at(history(hub)[-1]) == versions[-1] and len(shards(history(hub)[-1])) == count
    assert all(seen_at(commit) in versions for commit in history(hub))


@against_hub
def test_a_stream_is_scored_once_through_an_outage(hub):
    texts, lm = [f"text {number}" for number in range(9)], EchoLM()
    stream = score_dataset(Dataset.from_dict({"text": texts}).to_iterable_dataset(), lm)
    hub.before_request = failing("/preupload/", Refusal(429, "Slow down"), *range(2, 12))
    small_commits(hub, 4)
    with hub.skipping_waits():
        push_to_hub(stream, "me/stats")
    assert seen_at(history(hub)[-1]) == texts and lm.scored == len("".join(texts))


@against_hub
def test_the_wait_is_the_one_that_the_hub_asks_for(hub, tokenizer):
    cases = [
        (Refusal(429, "Busy", headers={"RateLimit": '"api";r=0;t=217'}), 218),
        (Refusal(429, "Busy", headers={"Retry-After": "90"}), 91),
        (Refusal(429, "You can retry this action in 44 minutes.", headers={"RateLimit": '"api";r=9;t=5'}), 2641),
        (Refusal(429, "You can retry this action in about 1 hour."), 3601),
        (Refusal(502, "Bad gateway"), 1),
    ]
    for refusal, seconds in cases:
        hub.reset()
        hub.before_request = failing("/commit/", refusal, 1)
        with hub.skipping_waits():
            tokenizer.push_to_hub("me/tok")
        assert hub.waits == [seconds]
        assert "tokenizer.json" in hub.files("me/tok")


@against_hub
def test_what_waiting_cannot_help_fails_at_once(hub, tokenizer):
    cases = [
        ("/repos/create", Refusal(429, "You can retry this action in 1 day."), "in 1 day"),
        ("/commit/", Refusal(400, "Bad card"), "Bad card"),
        ("/", ConnectionError, "Check the network"),
    ]
    for where, error, message in cases:
        hub.reset()
        hub.before_request = failing(where, error, *range(100))
        with hub.skipping_waits(), pytest.raises(ByteSpanError, match=message):
            tokenizer.push_to_hub("me/tok")
        assert hub.waits == []


@against_hub
def test_a_refused_xet_transfer_is_tried_again(hub):
    refusals = [RuntimeError("CAS service error: HTTP status client error (429 Too Many Requests)")]
    upload = HfApi.preupload_lfs_files

    def refuse_once(*arguments, **options):
        if refusals:
            raise refusals.pop()
        return upload(*arguments, **options)

    texts = shard_folder("new", 1)
    with patch.object(HfApi, "preupload_lfs_files", refuse_once), hub.skipping_waits():
        push_to_hub("new", "me/stats")
    assert seen_at(history(hub)[-1]) == texts


@pytest.mark.parametrize("create_pr", [False, True])
@against_hub
def test_a_commit_whose_answer_is_lost_is_not_made_twice(hub, tokenizer, create_pr):
    hub.before_reply = failing("/commit/", ConnectionError, 1)
    with hub.skipping_waits():
        report = tokenizer.push_to_hub("me/tok", create_pr=create_pr)
    lengths = {name: len(tip.history()) for name, tip in hub.repos["model", "me/tok"].refs.items()}
    assert lengths == ({"main": 1, "refs/pr/1": 2} if create_pr else {"main": 2})
    assert str(report).startswith("Pushed") and report.url.endswith("/discussions/1") == create_pr


@against_hub
def test_a_large_push_makes_one_pull_request_and_can_finish_it_later(hub):
    old, new = shard_folder("old", 1), shard_folder("new", 5)
    push_to_hub("old", "me/stats")
    small_commits(hub, 4)
    hub.before_request = failing("/commit/", Refusal(400, "No"), 2)
    with pytest.raises(ByteSpanError, match="give revision='refs/pr/1'"):
        push_to_hub("new", "me/stats", create_pr=True, token=OTHER_TOKEN)
    push_to_hub("new", "me/stats", revision="refs/pr/1", token=OTHER_TOKEN)
    assert set(hub.repos["dataset", "me/stats"].refs) == {"main", "refs/pr/1"}
    assert (seen_at(history(hub)[-1]), seen_at(history(hub, "refs/pr/1")[-1])) == (old, new)


@against_hub
def test_the_repositorys_gitignore_keeps_no_part_of_a_push_out(hub):
    _, new = shard_folder("old", 1), shard_folder("new", 5)
    push_to_hub("old", "me/stats")
    hub.edit("me/stats", {".gitignore": b"*.parquet\n"}, "dataset")
    push_to_hub("new", "me/stats")
    assert seen_at(history(hub)[-1]) == new
