"""A saved tokenizer gives the right ids and the right EOS, or an error."""

import json
import shutil
import tracemalloc
from itertools import combinations

import pytest
import transformers
from paths import FIXTURES
from tokenizers import Regex, Tokenizer, normalizers
from transformers import AutoTokenizer, PreTrainedTokenizerFast

from bytespan_hf import ByteSpanError, ByteSpanTrainer, Encoder, export, tokenize_files

TEXT = "The statement ### is executed, naïvely"
ADVICE = "PreTrainedTokenizerFast.from_pretrained"
IS_VERSION_4 = transformers.__version__.startswith("4.")


def train(texts, **settings):
    return ByteSpanTrainer(800, show_progress=False, **settings).train_from_iterator(texts[:30])


@pytest.mark.parametrize("kind", ["Qwen2", "GPT2", "Roberta", "Llama", "Gemma", "Bert", "MPNet", "MBart50", "T5"])
@pytest.mark.parametrize("form", ["saved", "exported"])
def test_a_models_own_class_gives_the_right_ids_or_stops(tokenizer, tmp_path, kind, form):
    tokenizer.save_pretrained(tmp_path / "a") if form == "saved" else export(tokenizer, "tokenizers-1", tmp_path / "a")
    AutoTokenizer.from_pretrained(tmp_path / "a").save_pretrained(tmp_path / "again")
    for folder in ("a", "again"):
        try:
            loaded = getattr(transformers, f"{kind}TokenizerFast").from_pretrained(tmp_path / folder)
        except Exception as error:
            if folder == "a" and kind != "T5" and not IS_VERSION_4:
                assert ADVICE in f"{error} {error.__context__}"
        else:
            assert loaded.encode(TEXT, add_special_tokens=False) == tokenizer.encode(TEXT)
        assert PreTrainedTokenizerFast.from_pretrained(tmp_path / folder).encode(TEXT) == tokenizer.encode(TEXT)
    assert ADVICE in (tmp_path / "again/tokenizer_config.json").read_text()


@pytest.mark.skipif(IS_VERSION_4, reason="version 4 loads the file as it is")
def test_the_file_alone_stops_a_swap(run_cli, texts, tmp_path):
    (tmp_path / "a.txt").write_text(texts[0])
    run_cli("train", tmp_path / "a.txt", "--vocab-size", 520, "-qo", tmp_path / "out")
    (tmp_path / "out/tokenizer_config.json").unlink()
    (tmp_path / "out/config.json").write_text('{"model_type": "qwen2"}')
    with pytest.raises(Exception, match=ADVICE):
        AutoTokenizer.from_pretrained(tmp_path / "out")


@pytest.mark.parametrize(
    "settings",
    [
        {"superwords": True},
        {"pre_tokenizer": "none"},
        {"pre_tokenizer": "none", "continuing_subword_prefix": ""},
        {"pre_tokenizer": Regex(r"\S+")},
        {"pre_tokenizer": "none", "normalizer": normalizers.Lowercase(), "continuing_subword_prefix": ""},
        {"special_tokens": ["STOP", "__end__", "<|>", "<s>"]},
        {"special_tokens": ["STOP", "TOP", "<s>"], "pre_tokenizer": "cl100k", "continuing_subword_prefix": ""},
    ],
)
def test_a_special_tokens_name_can_be_kept_as_text(texts, tmp_path, settings):
    trained = train(texts, **settings)
    trained.save_pretrained(tmp_path)
    as_text, encoder = AutoTokenizer.from_pretrained(tmp_path, split_special_tokens=True), Encoder(tmp_path)
    for name, index in encoder.special_ids.items():
        for text in (name, f"the{name}of", f"a {name}{name} b", f".{name}\n", f"{'word ' * 300}{name}", name.upper()):
            ids = as_text.encode(text)
            assert not set(ids) & set(encoder.special_ids.values())
            assert as_text.decode(ids) == (text.lower() if "normalizer" in settings else text)
            assert encoder.encode_ordinary(text) == ids
            assert encoder.encode(text, allowed_special="all") == trained.encode(text)
        assert trained.encode(name) == [index]


@pytest.mark.parametrize(
    "settings", [{}, {"continuing_subword_prefix": ""}, {"continuing_subword_prefix": "@@"}, {"trim_offsets": True}]
)
def test_retraining_a_loaded_tokenizer_is_lossless_or_an_error(texts, tmp_path, settings):
    train(texts, **settings).save_pretrained(tmp_path)
    loaded = AutoTokenizer.from_pretrained(tmp_path)
    if not settings.get("trim_offsets"):
        with pytest.raises(ValueError, match="post processor"):
            loaded.train_new_from_iterator(texts[:9], 600, show_progress=False)
        return
    new = loaded.train_new_from_iterator(texts[:9], 600, show_progress=False)
    assert new.decode(new.encode(texts[0])) == texts[0]
    with pytest.raises(Exception, match="UNK"):
        new.encode("中文")


def test_many_choices_of_allowed_tokens_share_one_engine(texts):
    encoder = Encoder(train(texts, reserved_tokens=6))
    encoder.encode(TEXT)
    tracemalloc.start()
    for allowed in combinations(encoder.special_ids, 2):
        ids = encoder.encode("".join(encoder.special_ids), allowed_special=set(allowed), disallowed_special=())
        assert [name for name, index in encoder.special_ids.items() if index in ids] == list(allowed)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 10_000_000


@pytest.fixture(scope="module")
def chat(texts, tmp_path_factory):
    folder = tmp_path_factory.mktemp("chat")
    train(texts, eos_token="<|im_end|>", continuing_subword_prefix="").save_pretrained(folder)
    return folder


def test_the_eos_of_a_lone_file_is_not_guessed(chat, tmp_path, run_cli):
    lone, text = shutil.copy(chat / "tokenizer.json", tmp_path), tmp_path / "a.txt"
    text.write_text(TEXT)
    end = Encoder(chat).eot_token
    assert Encoder(chat).decode([end]) == "<|im_end|>" and Encoder(lone, eos_token="<|im_end|>").eot_token == end
    for given in (lone, Tokenizer.from_file(lone)):
        with pytest.raises(ByteSpanError, match=r"could be <\|endoftext\|> or <\|im_end\|>.*eos_token"):
            _ = Encoder(given).eot_token
    for name, command in {
        "ids": ["tokenize", lone, text],
        "one": ["export", lone, "--to", "tokenizers-1"],
        "v.gguf": ["export", lone, "--to", "gguf"],
    }.items():
        assert "--eos-token" in run_cli(*command, "-o", tmp_path / name).err and not (tmp_path / name).exists()
        assert run_cli(*command, "-o", tmp_path / name, "--eos-token", "<|im_end|>").code == 0
    assert json.loads((tmp_path / "ids/meta/manifest.json").read_bytes())["eos_token_id"] == end
    assert AutoTokenizer.from_pretrained(tmp_path / "one").eos_token_id == end


def test_a_lone_file_that_leaves_no_doubt_needs_no_option(tokenizer, tmp_path):
    tokenizer.backend_tokenizer.save(str(tmp_path / "ours.json"))
    (tmp_path / "a.txt").write_text(TEXT)
    summary = tokenize_files(tmp_path / "ours.json", tmp_path / "a.txt", tmp_path / "ids", show_progress=False)
    assert "followed by <|endoftext|>" in summary


def test_an_earlier_file_gets_the_guards_and_keeps_its_ids(texts, tmp_path):
    old = AutoTokenizer.from_pretrained(FIXTURES / "v1-tokenizer")
    settings = {"pre_tokenizer": "gpt2", "required_tokens": old, "show_progress": False}
    ByteSpanTrainer(len(old), **settings).train_from_iterator(texts[:2]).save_pretrained(tmp_path)
    assert AutoTokenizer.from_pretrained(tmp_path).get_vocab() == old.get_vocab()
    assert ADVICE in (tmp_path / "tokenizer.json").read_text("utf-8")
