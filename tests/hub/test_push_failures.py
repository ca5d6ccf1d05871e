"""A push that cannot work says why and what to do, and loses nothing."""

import contextlib
import io
import json
import os
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from datasets import Dataset, DatasetDict
from paths import ROOT
from stand_in_hub import against_hub
from stand_in_routes import OTHER_TOKEN, READ_TOKEN, TOKEN, Refusal

from bytespan_hf import ByteSpanError, load_lm, push_to_hub

TINY_STATS = {"text": ["a"], "surprisal": [[1.0]]}


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@against_hub
def test_private_push_to_a_public_repository_sends_nothing(hub, tokenizer, lm):
    for artifact in (tokenizer, lm, Dataset.from_dict(TINY_STATS)):
        push_to_hub(artifact, "me/public")
        hub.requests.clear()
        with pytest.raises(ByteSpanError, match="me/public exists and is public, so nothing was sent"):
            push_to_hub(artifact, "public", private=True, revision="new-branch")
        assert hub.requests and all(request.startswith("GET") for request in hub.requests)


@against_hub
def test_private_repository_stays_private(hub, tokenizer):
    for private in (True, True, None, False):
        tokenizer.push_to_hub("me/tok", private=private)
        assert hub.repos["model", "me/tok"].private


@against_hub
def test_missing_token(hub, tokenizer):
    with (
        patch.dict(os.environ, HF_TOKEN=""),
        pytest.raises(ByteSpanError, match=r"no usable one was found.*hf auth login"),
    ):
        tokenizer.push_to_hub("me/tok")
    assert hub.requests == []


@against_hub
def test_wrong_token_is_not_repeated_in_the_message(hub, tokenizer):
    for token in ("hf_expired", "hf_expired\nline", "hf_expiréd"):
        with pytest.raises(ByteSpanError, match="hf auth login") as raised:
            tokenizer.push_to_hub("me/tok", token=token)
        assert "hf_expir" not in str(raised.value)
    assert hub.repos == {}


@against_hub
def test_denied_write(hub, tokenizer):
    for artifact in (tokenizer, Dataset.from_dict(TINY_STATS)):
        push_to_hub(artifact, "me/there")
        for name, token in [("me/there", READ_TOKEN), ("me/there", OTHER_TOKEN), ("other/new", TOKEN)]:
            with pytest.raises(ByteSpanError, match=f"{name} stopped .HTTP 403.*write access.*create_pr"):
                push_to_hub(artifact, name, token=token, tags=["new"], revision="v2" if token == READ_TOKEN else None)
    assert [len(repo.at("main").history()) for repo in hub.repos.values()] == [2, 2]


@pytest.mark.parametrize("where", ["/api/repos/create", "/preupload/", "PUT /lfs/", "/commit/"])
@against_hub
def test_dropped_connection_loses_nothing_and_the_next_push_finishes(hub, lm, where):
    lm.save_pretrained("lm")
    before, name = contents("lm"), "me/lm"

    def drop(request):
        if where in request:
            raise ConnectionError

    hub.before_request = drop
    with hub.skipping_waits(), pytest.raises(ByteSpanError, match=r"no connection.*same push again"):
        push_to_hub("lm", name)
    assert contents("lm") == before
    assert all(list(repo.at("main").files) == [".gitattributes"] for repo in hub.repos.values())

    hub.before_request = lambda request: None
    push_to_hub("lm", name)
    assert load_lm(name).fingerprint() == lm.fingerprint()


@against_hub
def test_interrupted_dataset_push_keeps_the_old_data_and_resends_only_what_is_missing(hub):
    push_to_hub(Dataset.from_dict(TINY_STATS), "me/stats")
    before = hub.files("me/stats", kind="dataset")
    stats = Dataset.from_dict({"text": ["b", "c", "d"], "surprisal": [[1.0]] * 3})

    def drop_last_shard(request):
        if request.startswith("PUT") and len(hub.large_files) == 3:
            raise ConnectionError

    with patch("bytespan_hf.hub.shards.SHARD_BYTES", 1):
        hub.before_request = drop_last_shard
        with hub.skipping_waits(), pytest.raises(ByteSpanError, match="no connection"):
            push_to_hub(stats, "me/stats")
        assert hub.files("me/stats", kind="dataset") == before
        hub.before_request, hub.requests = lambda request: None, []
        push_to_hub(stats, "me/stats")
    assert sum(request.startswith("PUT") for request in hub.requests) == 1
    assert sum(path.endswith(".parquet") for path in hub.files("me/stats", kind="dataset")) == 3


@pytest.mark.parametrize("status, advice", [(503, "same push again"), (412, "same push again"), (413, "Correct that")])
@against_hub
def test_the_hubs_reason_is_passed_on(hub, tokenizer, status, advice):
    def refuse(request):
        if "/commit/" in request:
            raise Refusal(status, "Its own words")

    hub.before_request = refuse
    with hub.skipping_waits(), pytest.raises(ByteSpanError, match=f"HTTP {status}: Its own words.*{advice}"):
        tokenizer.push_to_hub("me/tok")


@against_hub
def test_dry_run_lists_what_a_push_sends_and_makes_no_request(hub, tokenizer, lm, stats):
    for artifact, options in [(tokenizer, {"subfolder": "2k"}), (lm, {"revision": "v2"}), (stats, {"split": "a"})]:
        hub.reset()
        with patch.dict(os.environ, HF_TOKEN=""), contextlib.redirect_stdout(io.StringIO()) as out:
            (planned,) = push_to_hub(artifact, "me/new", dry_run=True, **options).commits
        assert hub.requests == []
        push_to_hub(artifact, "me/new", **options)
        (repo,) = hub.repos.values()
        sent = {path: len(data) for path, data in repo.at(planned.revision).files.items() if path != ".gitattributes"}
        assert planned.files == sent
        assert all(f"{path}  ({size:,} bytes)" in out.getvalue() for path, size in sent.items())


@against_hub
def test_bad_arguments_are_refused_before_any_request(hub, tokenizer):
    stats = Dataset.from_dict(TINY_STATS)
    cases = [
        (tokenizer, {"repo_id": "https://example.org/me/tok"}, "owner/name"),
        ("me/tok", {"repo_id": tokenizer}, "after what to push"),
        (tokenizer, {"subfolder": "../up"}, "relative path"),
        (tokenizer, {"subfolder": "/home/me"}, "relative path"),
        (tokenizer, {"revision": "two words"}, "branch name"),
        (tokenizer, {"revision": "refs/pr/1", "create_pr": True}, "pull request already"),
        (tokenizer, {"privat": True}, "no option 'privat'. It has: private"),
        (tokenizer, {"private": "yes"}, "True or False"),
        (tokenizer, {"split": "train"}, "Use subfolder"),
        (tokenizer, {"evaluation": "results.json"}, "the dict that `evaluate` returns"),
        (stats, {"subfolder": "en"}, "Use config_name"),
        (stats, {"config_name": "data"}, "reserved"),
        (stats, {"split": "a-b"}, "letters, digits"),
        (DatasetDict(train=stats), {"split": "test"}, "To send one split"),
        (DatasetDict(), {}, "needs splits"),
        (stats.select([]), {}, "no rows"),
        (stats.remove_columns("surprisal"), {}, "score_dataset"),
        (["some text"], {}, "A list cannot be pushed"),
        ("missing", {}, "nothing that can be pushed"),
        (".", {}, "Give a folder that holds"),
    ]
    for artifact, options, message in cases:
        with pytest.raises(ByteSpanError, match=message):
            push_to_hub(artifact, **{"repo_id": "me/new"} | options)
    assert hub.requests == []


@against_hub
def test_damaged_folders_are_refused_before_any_request(hub, tokenizer, lm):
    def cut(path):
        return path.read_bytes()[:-20]

    def save_stats(folder):
        Dataset.from_dict(TINY_STATS).to_parquet(f"{folder}/train.parquet")

    cases = [
        (tokenizer.save_pretrained, "tokenizer.json", cut, "tokenizer.json is not a JSON object"),
        (tokenizer.save_pretrained, "bytespan.json", cut, "bytespan.json is damaged"),
        (tokenizer.save_pretrained, "bytespan.json", lambda _: b'{"format_version": 2}', "later release"),
        (tokenizer.save_pretrained, "config.json", lambda _: b"{}", "no model.safetensors"),
        (lm.save_pretrained, "model.safetensors", cut, "model.safetensors is damaged"),
        (save_stats, "train.parquet", cut, "cannot be read"),
        (save_stats, "test-0.parquet", lambda path: path.with_name("train.parquet").read_bytes(), "would be mixed"),
        (save_stats, "UNFINISHED.json", lambda _: b"{}", "only partly scored"),
    ]
    for folder, (save, name, change, message) in enumerate(cases):
        save(str(folder))
        path = Path(str(folder), name)
        path.write_bytes(change(path))
        with pytest.raises(ByteSpanError, match=message):
            push_to_hub(str(folder), "me/new")

    lm.save_pretrained("subword")
    tokenizer.save_pretrained("subword")
    Path("subword/config.json").write_text(json.dumps({"model_type": "llama", "vocab_size": 2000}))
    with pytest.raises(ByteSpanError, match="not byte-level"):
        push_to_hub("subword", "me/new")
    assert hub.requests == []


@against_hub
def test_a_row_that_no_parquet_page_holds_is_refused_before_any_request(hub):
    texts = ["a"] * 300 + ["b" * 51]
    stats = Dataset.from_dict({"text": texts, "surprisal": [np.ones(len(text), np.float32) for text in texts]})
    stats.to_parquet("stats.parquet")
    with patch("bytespan_hf.core.limits.MAX_SCORED_BYTES", 50):
        for artifact in (stats, "stats.parquet", DatasetDict(train=stats.take(1), test=stats)):
            with pytest.raises(ByteSpanError, match="51 values of 'surprisal', and a Parquet page holds 50"):
                push_to_hub(artifact, "me/stats")
        assert hub.requests == []
        # A stream is read once, so its row is found later.
        with pytest.raises(ByteSpanError, match="Parquet page"):
            push_to_hub(stats.to_iterable_dataset(), "me/stats")
    assert list(hub.files("me/stats", kind="dataset")) == [".gitattributes"]


@against_hub
def test_a_busy_hub_is_not_taken_to_lack_a_models_tokenizer(hub):
    push_to_hub(ROOT / "tests/compat/fixtures/transformer_run/checkpoint-20", "me/busy")

    def refuse(request):
        if request.endswith(("tokenizer.json", "tokenizer_config.json")):
            raise Refusal(429, "Slow down")

    hub.before_request = refuse
    with hub.skipping_waits(), pytest.raises(ByteSpanError, match=r"HTTP 429.*tokenizer_config\.json"):
        load_lm("me/busy")
