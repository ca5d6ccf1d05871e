"""A push changes nothing outside its own place, and deletes only what an earlier push of its kind wrote."""

import copy
import json
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
from datasets import Dataset
from safetensors.numpy import save_file
from stand_in_hub import against_hub
from stand_in_routes import Refusal

from bytespan_hf import NgramLM, push_to_hub

PLACES = ["", "models", "models/fr", "model-small", "additional_chat_templates", "tokenizer"]
FOREIGN = ["notes.md", "model_ema.safetensors", "model.fp16.safetensors", "chat_template.jinja", "pytorch_model.bin"]


def save_model(folder, shards):
    folder.mkdir()
    (folder / "config.json").write_text(json.dumps({"model_type": "llama", "vocab_size": 258}))
    names = [f"model-{number + 1:05d}-of-{shards:05d}.safetensors" for number in range(shards)] or ["model.safetensors"]
    for name in names:
        save_file({name: np.zeros(1)}, folder / name)
    if shards:
        (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": {name: name for name in names}}))
    return folder


@against_hub
def test_a_push_changes_only_its_own_place(hub, tokenizer):
    with_template = copy.deepcopy(tokenizer)
    with_template.chat_template = {"default": "{{ messages }}", "tools": "{{ tools }}"}
    tokenizer.save_pretrained("plain")
    with_template.save_pretrained("chat")
    NgramLM.fit(["one café"], show_progress=False).save_pretrained("ngram")
    artifacts = ["plain", "chat", "ngram", *(save_model(Path(f"llama-{shards}"), shards) for shards in (0, 2, 3))]
    warnings.simplefilter("ignore")
    for seed in range(3):
        choose, name = random.Random(seed).choice, f"me/mixed-{seed}"
        # Each file's last writer: a kind of artifact and its place, or None for someone else.
        writers = {}
        for _ in range(8):
            artifact, place = choose(artifacts), choose([*PLACES, "", ""])
            writer = ("tokenizer" if artifact in ("plain", "chat") else "model", place)
            before = dict(hub.files(name)) if writers else {}
            (commit,) = push_to_hub(artifact, name, subfolder=place or None).commits
            after = hub.files(name)
            assert all(writers[path] == writer for path in before.keys() - after.keys() if "safetensors" not in path)
            assert all(writers[path][1] == place for path in before.keys() - after.keys())
            changed = {path for path in before.keys() & after.keys() if before[path] != after[path]}
            assert all(path.startswith(f"{place}/" if place else "") for path in changed)
            assert changed <= set(commit.files)
            writers |= dict.fromkeys(commit.files, writer)
            if (path := f"{choose(PLACES)}/{choose(FOREIGN)}".lstrip("/")) not in after:
                hub.edit(name, {path: b"theirs"})
                writers[path] = None


@against_hub
def test_models_in_folders_outlive_a_push_to_the_root(hub):
    model = save_model(Path("model"), shards=0)
    for place in ("models/fr", "model-small", None):
        push_to_hub(model, "me/lms", subfolder=place)
    weights = {path for path in hub.files("me/lms") if path.endswith(".safetensors")}
    assert weights == {"models/fr/model.safetensors", "model-small/model.safetensors", "model.safetensors"}


@against_hub
def test_our_own_stale_files_go_and_those_of_others_are_named(hub, tokenizer):
    push_to_hub(save_model(Path("sharded"), shards=2), "me/lm")
    push_to_hub(save_model(Path("single"), shards=0), "me/lm")
    assert [path for path in hub.files("me/lm") if "safetensors" in path] == ["model.safetensors"]

    with_template = copy.deepcopy(tokenizer)
    with_template.chat_template = "{{ messages }}"
    with_template.push_to_hub("me/tok")
    assert tokenizer.push_to_hub("me/tok").commits[0].deleted == ["chat_template.jinja"]
    hub.edit("me/tok", {"chat_template.jinja": b"added on the website"})
    with pytest.warns(UserWarning, match=r"also holds chat_template\.jinja.*were kept"):
        tokenizer.push_to_hub("me/tok")
    assert "chat_template.jinja" in hub.files("me/tok")


@against_hub
def test_a_split_replaces_only_its_own_shards(hub):
    from datasets import load_dataset

    def stats(text):
        return Dataset.from_dict({"text": [text], "surprisal": [[1.0] * len(text)]})

    stats("old").push_to_hub("me/stats")
    theirs = {"data/train-notes.md": b"notes", "data/train-extra/a.parquet": b"theirs", "data/train-v1.parquet": b"v1"}
    hub.edit("me/stats", theirs, kind="dataset")
    push_to_hub(stats("new"), "me/stats")
    files = hub.files("me/stats", kind="dataset")
    assert theirs.items() <= files.items() and "data/train-00000-of-00001.parquet" not in files
    assert list(load_dataset("me/stats", split="train", cache_dir="cache")["text"]) == ["new"]


@against_hub
def test_a_web_page_in_place_of_the_cards_validation_is_tried_again(hub, tokenizer):
    statuses = [429, 502, 504]

    def busy(request):
        if request.endswith("/validate-yaml") and statuses:
            raise Refusal(statuses.pop(), "<html>Busy</html>")

    hub.before_request = busy
    with hub.skipping_waits():
        tokenizer.push_to_hub("me/tok")
    assert not statuses and "tokenizer.json" in hub.files("me/tok")
