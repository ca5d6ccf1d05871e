"""Pushes keep to the Hub's limits, outlast its refusals, and never show a reader part of a split."""

import time
from email.utils import formatdate
from fnmatch import fnmatchcase
from io import BytesIO
from pathlib import Path
from unittest.mock import patch

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from datasets import Dataset, load_dataset
from huggingface_hub import HfApi
from small_models import EchoLM
from stand_in_hub import against_hub
from stand_in_routes import OTHER_TOKEN, Refusal

from bytespan_hf import ByteSpanError, push_to_hub, score_dataset
from bytespan_hf.cards.readme import Card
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
    for config in Card.parse(commit.files.get("README.md", b"")).metadata.get("configs", [{"data_files": "*"}]):
        listed = config["data_files"]
        patterns += [listed] if isinstance(listed, str) else [entry["path"] for entry in listed]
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


def small_commits(files):
    return patch("bytespan_hf.hub.stats.COMMIT_FILES", files)


@against_hub
def test_130_shards_survive_rate_limits_and_dropped_connections(hub):
    old, new = shard_folder("old", 2), shard_folder("new", 130)
    push_to_hub("old", "me/stats")
    hub.limits |= {"requests": 10, "commits": 2, "page entries": 60}
    hub.requests.clear()
    hub.before_request = dropped = failing("PUT /lfs/", ConnectionError, 70)
    hub.before_reply = unanswered = failing("/commit/", ConnectionError, 2)
    with hub.skipping_waits():
        push_to_hub("new", "me/stats")

    assert hub.refusals["requests"] > 1 and hub.refusals["commits"] > 0 and dropped.seen > 70 and unanswered.seen > 2
    assert list(hub.arrivals.values()) == [1] * 132
    assert sum("/preupload/" in request for request in hub.requests) < 15
    assert [seen_at(commit) for commit in history(hub)] == [[], old, old, old, old, new]
    assert len(shards(history(hub)[-1])) == 130
    hub.limits["requests"] = 10_000
    assert loaded() == new


@against_hub
def test_an_unfinished_first_push_shows_nothing_and_is_resumed(hub):
    texts = shard_folder("new", 7)
    hub.before_request = failing("/commit/", ConnectionError, *range(3, 1000))
    with small_commits(4), hub.skipping_waits():
        with pytest.raises(ByteSpanError, match="same push again"):
            push_to_hub("new", "me/stats")
        assert len(shards(history(hub)[-1])) == 4
        with pytest.raises(FileNotFoundError):
            loaded()
        hub.before_request = lambda request: None
        report = push_to_hub("new", "me/stats")
        assert [commit.changed for commit in report.commits] == [False, False, True, True, True]
        assert not push_to_hub("new", "me/stats").changed
    assert list(hub.arrivals.values()) == [1] * 7 and len(history(hub)) == 6
    assert loaded() == texts and b"upload-in-progress" not in history(hub)[-1].files["README.md"]
    app(["train", "me/stats", "--vocab-size", "771", "--method", "frequency", "-o", "out"], standalone_mode=False)
    assert Path("out/tokenizer.json").exists()


@against_hub
def test_splits_of_any_size_replace_each_other_whole_and_leave_nothing(hub):
    versions = [[], shard_folder("first", 12)]
    push_to_hub("first", "me/stats")
    hub.limits |= {"commit files": 6, "folder entries": 14}
    with small_commits(6), patch("bytespan_hf.hub.shards.FOLDER_ENTRIES", 14):
        for name, count in [("few", 2), ("many", 16), ("more", 17), ("one", 1)]:
            versions.append(shard_folder(name, count))
            push_to_hub(name, "me/stats")
            assert seen_at(history(hub)[-1]) == versions[-1] and len(shards(history(hub)[-1])) == count
            if name == "many":
                assert loaded() == versions[-1]
    assert all(seen_at(commit) in versions for commit in history(hub))
    assert shards(history(hub)[-1]) == ["data/train-00000.parquet"]


@against_hub
def test_shards_that_are_already_there_keep_their_place_in_a_larger_split(hub):
    texts = shard_folder("new", 5)
    push_to_hub("new/part-0.parquet", "me/stats")
    with small_commits(4):
        planned = push_to_hub("new", "me/stats", dry_run=True)
        pushed = push_to_hub("new", "me/stats")
    assert seen_at(history(hub)[-1]) == texts
    assert [set(c.files) - {"README.md"} for c in planned.commits] == [
        set(c.files) - {"README.md"} for c in pushed.commits
    ]


@against_hub
def test_a_stream_is_scored_once_through_an_outage(hub):
    texts, lm = [f"text {number}" for number in range(9)], EchoLM()
    stream = score_dataset(Dataset.from_dict({"text": texts}).to_iterable_dataset(), lm)
    hub.before_request = failing("/preupload/", Refusal(429, "Slow down"), *range(2, 12))
    with (
        patch.multiple("bytespan_hf.hub.shards", SHARD_BYTES=1, ROW_GROUP_BYTES=1),
        patch("bytespan_hf.hub.shards.GROUP_BYTES", 1),
        hub.skipping_waits(),
    ):
        push_to_hub(stream, "me/stats")
    assert seen_at(history(hub)[-1]) == texts and lm.scored == len("".join(texts))


@against_hub
def test_the_wait_is_the_one_that_the_hub_asks_for(hub, tokenizer):
    cases = [
        (Refusal(429, "Busy", headers={"RateLimit": '"api";r=0;t=217'}), 218),
        (Refusal(429, "Busy", headers={"Retry-After": "90"}), 91),
        (Refusal(503, "Busy", headers={"Retry-After": formatdate(time.time() + 500, usegmt=True)}), 500),
        (Refusal(429, "You can retry this action in 44 minutes.", headers={"RateLimit": '"api";r=9;t=5'}), 2641),
        (Refusal(429, "You can retry this action in about 1 hour."), 3601),
        (Refusal(502, "Bad gateway"), 1),
    ]
    for refusal, seconds in cases:
        hub.reset()
        hub.before_request = failing("/commit/", refusal, 1)
        with hub.skipping_waits():
            tokenizer.push_to_hub("me/tok")
        assert hub.waits == [pytest.approx(seconds, rel=0.2 if refusal.status == 503 else 0)]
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
    hub.before_request = failing("/commit/", Refusal(400, "No"), 3)
    with small_commits(4):
        with pytest.raises(ByteSpanError, match="give revision='refs/pr/1'"):
            push_to_hub("new", "me/stats", create_pr=True, token=OTHER_TOKEN)
        push_to_hub("new", "me/stats", revision="refs/pr/1", token=OTHER_TOKEN)
    assert set(hub.repos["dataset", "me/stats"].refs) == {"main", "refs/pr/1"}
    assert (seen_at(history(hub)[-1]), seen_at(history(hub, "refs/pr/1")[-1])) == (old, new)


@against_hub
def test_shards_that_the_repository_ignores_do_not_replace_a_split(hub):
    old, _ = shard_folder("old", 1), shard_folder("new", 5)
    push_to_hub("old", "me/stats")
    hub.edit("me/stats", {".gitignore": b"*.parquet\n"}, "dataset")
    with small_commits(4), pytest.raises(ByteSpanError, match=r"\.gitignore of me/stats kept data/train/"):
        push_to_hub("new", "me/stats")
    assert seen_at(history(hub)[-1]) == old
