"""Tokenizers, models and checkpoints go up to the stand-in Hub and come back the same."""

import hashlib
import json
import os
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from card_checks import run_snippets
from stand_in_hub import against_hub
from stand_in_routes import OTHER_TOKEN, PART_BYTES

from bytespan_hf import ByteSpanError, load_lm, push_to_hub
from bytespan_hf.evaluation import write_report

TEXT = "### Unstable molécules evaporate , 分子 !\n"
TOKENIZER_FILES = {"README.md", "bytespan.json", "tokenizer.json", "tokenizer_config.json"}


def load_tokenizer(name, **options):
    from transformers import AutoTokenizer

    return AutoTokenizer.from_pretrained(name, cache_dir="empty-cache", **options)


@against_hub
def test_tokenizer_comes_back_equal(hub, tokenizer):
    report = tokenizer.push_to_hub("me/tok", commit_message="First", evaluation={"fertility": 1.25}, tags=["en"])
    loaded = load_tokenizer("me/tok")
    assert loaded.backend_tokenizer.to_str() == tokenizer.backend_tokenizer.to_str()
    assert dict(loaded(TEXT)) == dict(tokenizer(TEXT))
    assert loaded.special_tokens_map == tokenizer.special_tokens_map

    newest = hub.repos["model", "me/tok"].at("main")
    assert (newest.title, len(newest.history())) == ("First", 2)
    assert report.url == f"{hub.url}/me/tok/commit/{newest.sha}"
    assert set(newest.files) == {".gitattributes", *TOKENIZER_FILES}
    card = newest.files["README.md"].decode()
    assert "| Fertility (lower is better) | 1.25 |" in card and "\n- en\n" in card
    assert run_snippets(card)["tokenizer"].name_or_path == "me/tok"
    assert hub.other_hosts == set()


@against_hub
def test_folder_and_object_send_the_same_files(hub, tokenizer):
    tokenizer.save_pretrained("out", push_to_hub=True, repo_id="me/tok", private=True)
    from_object = hub.files("me/tok")
    assert hub.repos["model", "me/tok"].private
    Path("out/notes.txt").write_text("not for the Hub")
    hub.reset()
    push_to_hub("out", "tok")
    assert hub.files("me/tok") == from_object
    local = Path("out/README.md").read_text().replace(" Then, from inside this folder:", "").replace('"."', '"me/tok"')
    assert local.splitlines()[:-1] == from_object["README.md"].decode().splitlines()[:-1]


@against_hub
def test_tokenizer_loaded_by_transformers_is_sent_in_the_portable_form(hub, tokenizer):
    tokenizer.save_pretrained("out")
    push_to_hub(load_tokenizer(str(Path("out").resolve())), "me/tok")
    files = hub.files("me/tok")
    assert json.loads(files["tokenizer_config.json"])["tokenizer_class"] == "PreTrainedTokenizerFast"
    assert not any(str(Path.cwd()).encode() in content for content in files.values())
    assert b"ByteSpan" not in files["README.md"]
    assert load_tokenizer("me/tok")(TEXT) == tokenizer(TEXT)


@against_hub
def test_one_repository_holds_a_family(hub, tokenizer, lm):
    tokenizer.push_to_hub("me/family", subfolder="en/2k")
    tokenizer.add_tokens(["brandnew"])
    tokenizer.push_to_hub("me/family", subfolder="larger/")
    push_to_hub(lm, "me/family", subfolder="lm")
    files = hub.files("me/family")
    assert len(run_snippets(files["en/2k/README.md"].decode())["tokenizer"]) == len(tokenizer) - 1
    assert len(load_tokenizer("me/family", subfolder="larger")) == len(tokenizer)
    assert run_snippets(files["lm/README.md"].decode())["lm"].fingerprint() == lm.fingerprint()


@against_hub
def test_tokenizers_of_several_sizes_go_to_a_subfolder_each(hub, tokenizer):
    for name in ("16000", "8000", "scratch"):
        tokenizer.save_pretrained(f"out/{name}")
    push_to_hub("out", "me/family", subfolder="en")
    expected = {f"en/{size}/{name}" for size in (8000, 16000) for name in TOKENIZER_FILES}
    assert set(hub.files("me/family")) == {".gitattributes", *expected}
    assert load_tokenizer("me/family", subfolder="en/8000")(TEXT) == tokenizer(TEXT)


@against_hub
def test_branches_and_pull_requests_leave_main_alone(hub, tokenizer):
    tokenizer.push_to_hub("me/tok", revision="drafts/v2")
    assert 'revision="drafts/v2"' in hub.files("me/tok", "drafts/v2")["README.md"].decode()
    report = tokenizer.push_to_hub("me/tok", create_pr=True, token=OTHER_TOKEN)
    assert report.url == f"{hub.url}/me/tok/discussions/1"
    tokenizer.push_to_hub("me/tok", revision="refs/pr/1", subfolder="more", token=OTHER_TOKEN)
    assert {"tokenizer.json", "more/tokenizer.json"} <= set(hub.files("me/tok", "refs/pr/1"))
    assert list(hub.files("me/tok")) == [".gitattributes"]
    assert load_tokenizer("me/tok", revision="refs/pr/1")(TEXT) == tokenizer(TEXT)


@against_hub
def test_stale_tokenizer_files_go_and_other_files_stay(hub, tokenizer):
    tokenizer.push_to_hub("me/tok")
    others = {"model.safetensors": b"weights", "old/added_tokens.json": b"{}"}
    hub.edit("me/tok", others | {"added_tokens.json": b"{}"})
    report = tokenizer.push_to_hub("me/tok")
    assert report.commits[0].deleted == ["added_tokens.json"]
    assert set(hub.files("me/tok")) == {".gitattributes", *TOKENIZER_FILES, *others}


@against_hub
def test_edited_readmes_are_kept(hub, tokenizer):
    tokenizer.push_to_hub("me/tok")
    tokenizer.push_to_hub("me/tok", evaluation={"fertility": 1.5})
    card = hub.files("me/tok")["README.md"]
    assert b"| Fertility (lower is better) | 1.5 |" in card
    edited = card.replace(b"tags:", b"license: mit\ntags:")
    hub.edit("me/tok", {"README.md": edited})
    with pytest.warns(UserWarning, match="has been edited"):
        tokenizer.push_to_hub("me/tok")
    assert hub.files("me/tok")["README.md"] == edited

    tokenizer.save_pretrained("out")
    Path("out/README.md").write_bytes(b"# Mine\n")
    push_to_hub("out", "me/second")
    assert hub.files("me/second")["README.md"] == b"# Mine\n"


@against_hub
def test_ngram_model_comes_back_equal_by_multipart_upload(hub, lm):
    push_to_hub(lm, "me/ngram", private=True)
    assert len(hub.files("me/ngram")["model.safetensors"]) > PART_BYTES and len(hub.parts) > 1
    loaded = load_lm("me/ngram")
    assert loaded.fingerprint() == lm.fingerprint()
    np.testing.assert_array_equal(loaded.score(TEXT), lm.score(TEXT))


def train_transformer(texts, output):
    from bytespan_hf import TransformerLM

    sizes = {"num_layers": 1, "hidden_size": 16, "intermediate_size": 16, "context": 32, "eval_bytes": 64}
    return TransformerLM.fit(
        texts[:20], preset="tiny", max_steps=10, checkpoint_steps=5, output=output, show_progress=False, **sizes
    )


def assert_same_weights(name, folder, **options):
    from transformers import AutoModelForCausalLM

    loaded = AutoModelForCausalLM.from_pretrained(name, cache_dir="empty-cache", **options).state_dict()
    expected = AutoModelForCausalLM.from_pretrained(folder).state_dict()
    assert loaded.keys() == expected.keys() and all(loaded[key].equal(expected[key]) for key in expected)


@against_hub
def test_transformer_comes_back_equal(hub, texts):
    lm = train_transformer(texts, "run")
    push_to_hub(lm, "me/llama", subfolder="tiny")
    assert_same_weights("me/llama", "run/checkpoint-10", subfolder="tiny")
    variables = run_snippets(hub.files("me/llama")["tiny/README.md"].decode())
    np.testing.assert_array_equal(variables["lm"].score(TEXT), lm.score(TEXT))
    assert len(load_tokenizer("me/llama", subfolder="tiny").encode("Unstable")) == len("Unstable")


@against_hub
def test_checkpoints_get_a_branch_each_and_an_interrupted_push_is_finished(hub, texts):
    train_transformer(texts, "run")
    config = Path("run/checkpoint-5/config.json")
    config.write_text(json.dumps(json.loads(config.read_text()) | {"_name_or_path": str(config.resolve())}))

    def drop_second_step(request):
        if request.endswith("/commit/step-10"):
            raise ConnectionError

    hub.before_request = drop_second_step
    with hub.skipping_waits(), pytest.raises(ByteSpanError, match="same push again"):
        push_to_hub("run", "me/run")
    hub.before_request, hub.requests = lambda request: None, []
    report = push_to_hub("run", "me/run")
    assert not any(request.startswith("PUT") for request in hub.requests)

    assert [commit.revision for commit in report.commits] == ["step-5", "step-10", "main"]
    for revision, step in [("step-5", 5), ("step-10", 10), ("main", 10)]:
        assert_same_weights("me/run", f"run/checkpoint-{step}", revision=revision)
        assert len(hub.repos["model", "me/run"].at(revision).history()) == 2
        files = hub.files("me/run", revision)
        assert "optimizer.safetensors" not in files
        assert not any(str(Path.cwd()).encode() in content for content in files.values())
        assert f"| Steps | {step} |".encode() in files["README.md"]
    assert b"`step-5`, `step-10`" in hub.files("me/run")["README.md"]
    early = run_snippets(hub.files("me/run", "step-5")["README.md"].decode())["lm"]
    np.testing.assert_array_equal(early.score(TEXT), load_lm("run/checkpoint-5").score(TEXT))


@against_hub
def test_checkpoints_in_a_pull_request_get_a_commit_each(hub, texts):
    train_transformer(texts, "run")
    push_to_hub("run", "me/run", create_pr=True)
    refs = hub.repos["model", "me/run"].refs
    assert set(refs) == {"main", "refs/pr/1"} and refs["main"].parent is None
    first = refs["refs/pr/1"].history()[-2]
    assert first.title == "Upload model (step 5)"
    assert_same_weights("me/run", "run/checkpoint-5", revision=first.sha)
    assert_same_weights("me/run", "run/checkpoint-10", revision="refs/pr/1")


@against_hub
def test_command(hub, tokenizer):
    tokenizer.save_pretrained("my tokenizer")
    write_report("results.json", {"BPE": {"fertility": 1.75}, "./my tokenizer/": {"fertility": 1.5}})
    command = [sys.executable, "-m", "bytespan_hf", "push", "my tokenizer", "me/tok", "--evaluation", "results.json"]
    done = subprocess.run([*command, "--subfolder", "2k", "--quiet"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "2k/tokenizer.json" in done.stdout and f"{hub.url}/me/tok/commit/" in done.stdout
    assert b"| Fertility (lower is better) | 1.5 |" in hub.files("me/tok")["2k/README.md"]

    refused = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"HF_HUB_OFFLINE": "1"})
    assert refused.returncode == 1
    assert refused.stderr == "error: Offline mode is on, so nothing can be pushed. Unset HF_HUB_OFFLINE.\n"


@pytest.mark.parametrize(
    "report, message",
    [('{"tokenizers": {"BPE": {}}}', "has results for ['BPE'], not for"), ("{}", 'no "tokenizers"'), ("a,b", "line 1")],
)
def test_command_refuses_results_that_are_not_this_tokenizers(run_cli, tokenizer, tmp_path, report, message):
    tokenizer.save_pretrained(tmp_path)
    (tmp_path / "results.json").write_text(report)
    result = run_cli("push", tmp_path, "me/tok", "--dry-run", "--evaluation", tmp_path / "results.json")
    assert result.code == 1 and message in result.err


@pytest.mark.parametrize("objects", ["sha1", "sha256"])
@against_hub
def test_a_push_that_changes_nothing_says_so(hub, tokenizer, lm, stats, objects):
    hub.git_hash, stats = getattr(hashlib, objects), stats.take(3)
    for name, artifact in {"me/tok": tokenizer, "me/lm": lm, "me/stats": stats}.items():
        first = push_to_hub(artifact, name)
        again, proposed = push_to_hub(artifact, name), push_to_hub(artifact, name, create_pr=True)
        assert str(again).startswith("Nothing changed") and again.url == first.url
        assert str(proposed).endswith("No pull request was opened.") and proposed.url is None
    assert [[len(tip.history()) for tip in repo.refs.values()] for repo in hub.repos.values()] == [[2]] * 3


@against_hub
def test_a_pull_request_makes_no_branch(hub, tokenizer, lm):
    push_to_hub(lm, "me/tok", revision="drafts/v1")
    with pytest.raises(ByteSpanError, match=r"HTTP 404.*v2"):
        tokenizer.push_to_hub("me/tok", revision="v2", create_pr=True)
    tokenizer.push_to_hub("me/tok", revision="drafts/v1", create_pr=True, token=OTHER_TOKEN)
    refs = hub.repos["model", "me/tok"].refs
    assert set(refs) == {"main", "drafts/v1", "refs/pr/1"} and refs["refs/pr/1"].parent is refs["drafts/v1"]


@against_hub
def test_a_tokenizer_pushed_beside_a_config_warns_exactly_if_it_then_loads_wrongly(hub, tokenizer):
    tokenizer.push_to_hub("me/model")
    configs = {"qwen": b'{"model_type": "qwen2"}', "llama": b'{"model_type": "llama"}'}
    hub.edit("me/model", {f"{name}/config.json": config for name, config in (configs | {"cut": b"{"}).items()})
    for name in (*configs, "cut", "alone"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tokenizer.push_to_hub("me/model", subfolder=name)
        try:
            wrong = name in configs and load_tokenizer("me/model", subfolder=name).encode(TEXT) != tokenizer.encode(
                TEXT
            )
        except Exception as error:
            wrong = "PreTrainedTokenizerFast.from_pretrained" in str(error)
        assert any("PreTrainedTokenizerFast.from_pretrained" in str(each.message) for each in caught) == wrong, name
        assert wrong == (name == "qwen" and int(version("transformers").split(".")[0]) >= 5)
