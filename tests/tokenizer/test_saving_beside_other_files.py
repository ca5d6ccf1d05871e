"""Saving warns of the files in the folder that would change how the tokenizer loads."""

import copy
import json
import warnings

import pytest
import transformers
from transformers import AutoTokenizer, PreTrainedTokenizerFast

from bytespan_hf import ByteSpanTrainer

TEXT = "The statement is executed"


def warnings_of_saving(tokenizer, folder):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tokenizer.save_pretrained(folder)
    return [str(warning.message) for warning in caught if warning.category is UserWarning]


def is_swapped(tokenizer, folder):
    try:
        loaded = AutoTokenizer.from_pretrained(folder)
    except Exception:
        return True
    assert loaded.encode(TEXT) == tokenizer.encode(TEXT)
    return False


@pytest.mark.parametrize("model_type", ["qwen2", "qwen3_5", "qwen3", "llama", "gpt2", "phi3", "roberta", "my_own"])
def test_saving_beside_a_model_warns_exactly_when_auto_tokenizer_would_stop(tokenizer, tmp_path, model_type):
    (tmp_path / "config.json").write_text(json.dumps({"model_type": model_type}))
    messages = warnings_of_saving(tokenizer, tmp_path)
    swapped = is_swapped(tokenizer, tmp_path)
    assert len(messages) == swapped
    assert all("PreTrainedTokenizerFast.from_pretrained" in each for each in messages)
    assert PreTrainedTokenizerFast.from_pretrained(tmp_path).encode(TEXT) == tokenizer.encode(TEXT)
    if model_type == "qwen2":
        assert swapped == (not transformers.__version__.startswith("4."))


@pytest.mark.parametrize("content", [b"", b"[]", b"{}", b"\xff", b'{"model_type": ["qwen2"]}'])
def test_a_config_that_names_no_model_is_ignored(tokenizer, tmp_path, content):
    (tmp_path / "config.json").write_bytes(content)
    assert warnings_of_saving(tokenizer, tmp_path) == []


def test_what_another_tokenizer_left_is_named_and_kept(tokenizer, tmp_path):
    left = ["additional_chat_templates/tools.jinja", "chat_template.jinja", "merges.txt", "tokenizer.model"]
    (tmp_path / "additional_chat_templates").mkdir()
    for name in [*left, "notes.txt"]:
        (tmp_path / name).write_text("theirs")
    (message,) = warnings_of_saving(tokenizer, tmp_path)
    assert f"also holds {', '.join(left)}, which" in message
    assert all((tmp_path / name).read_text() == "theirs" for name in left)


def test_a_tokenizers_own_chat_template_is_no_leftover(tokenizer, tmp_path, monkeypatch):
    monkeypatch.setattr(tokenizer, "chat_template", {"default": "{{ messages }}", "tools": "{{ tools }}"})
    assert warnings_of_saving(tokenizer, tmp_path) == warnings_of_saving(tokenizer, tmp_path) == []
    assert (tmp_path / "chat_template.jinja").exists()


def test_a_large_vocabulary_beside_a_mistral_config_warns_of_the_advice_of_transformers(tokenizer, tmp_path):
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "mistral"}))
    assert not any("fix_mistral_regex" in each for each in warnings_of_saving(tokenizer, tmp_path))
    large = copy.deepcopy(tokenizer)
    large.add_tokens([f"<{number}>" for number in range(100_000)])
    assert any("fix_mistral_regex=True. Ignore" in each for each in warnings_of_saving(large, tmp_path))


@pytest.mark.parametrize(
    ("template", "keys"),
    [(None, []), ("<s> $A", ["add_bos_token"]), ("<s> $A </s>", ["add_bos_token", "add_eos_token"]), ("</s> $A", [])],
)
def test_the_config_tells_other_loaders_what_the_template_adds(texts, tmp_path, template, keys):
    options = {"special_tokens": ["<s>", "</s>"], "template": template, "trim_offsets": True, "show_progress": False}
    (tmp_path / "a.txt").write_text(texts[0])
    trainer = ByteSpanTrainer(530, **options)
    trainer.train_to_folder(tmp_path / "a.txt", tmp_path / "command")
    trained = trainer.train(tmp_path / "a.txt")
    trained.save_pretrained(tmp_path / "saved")
    for folder in (tmp_path / "command", tmp_path / "saved"):
        config = json.loads((folder / "tokenizer_config.json").read_bytes())
        assert [key for key in ("add_bos_token", "add_eos_token") if config.get(key)] == keys
        loaded = AutoTokenizer.from_pretrained(folder)
        assert loaded("a b", "c", return_offsets_mapping=True) == trained("a b", "c", return_offsets_mapping=True)
