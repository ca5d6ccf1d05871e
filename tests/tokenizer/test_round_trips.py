import json
import pickle
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain import awkward_texts
from tokenizers import AddedToken, Tokenizer
from tokenizers.decoders import DecodeStream
from tokenizers.pre_tokenizers import ByteLevel
from transformers import AutoTokenizer

from bytespan_hf import ByteSpanError, ByteSpanTrainer

pytestmark = pytest.mark.filterwarnings("ignore:The vocabulary has")
TRAPS = ["\n### Title", "####", "# a ## b", "hello !", "it 's", "中文" * 200, " " * 300, "a" * 5000, "", "\0\r\n"]
CORPUS = [f"### {n} a##b #### ' ab abab 中文中文 @@@x é {'#' * n}\n{' ' * n}x" for n in range(40)]


@cache
def trained(prefix="##", method="pruning", **settings):
    trainer = ByteSpanTrainer(900, continuing_subword_prefix=prefix, method=method, show_progress=False, **settings)
    return trainer.train_from_iterator(CORPUS)


@settings(max_examples=400)
@given(
    st.one_of(awkward_texts, st.sampled_from(TRAPS + CORPUS)),
    st.sampled_from(["##", "##", "##", "@@", "▁", "#", "a", "Ġ", "ä", "<", ".*", "\n", "", None]),
    st.sampled_from(["pruning", "seeding"]),
)
def test_every_string_comes_back(text, prefix, method):
    tokenizer = trained(prefix, method)
    ids = tokenizer.encode(text + "<|endoftext|>" + text)
    assert tokenizer.unk_token_id not in ids
    assert tokenizer.decode(ids) == text + "<|endoftext|>" + text


@given(awkward_texts)
def test_streaming_decode_and_offsets_cover_the_text(text):
    backend = trained().backend_tokenizer
    encoding, stream = backend.encode(text + "."), DecodeStream(skip_special_tokens=False)
    assert "".join(stream.step(backend, token) or "" for token in encoding.ids) == text + "."
    assert {index for start, end in encoding.offsets for index in range(start, end)} == set(range(len(text) + 1))


def test_offsets_give_each_tokens_text(tokenizer):
    text = "The unpicklable  object\n### x"
    encoded = tokenizer(text, return_offsets_mapping=True)
    pieces = [text[start:end] for start, end in encoded["offset_mapping"]]
    assert pieces == [tokenizer.decode([token]) for token in encoded["input_ids"]]


def test_the_saved_file_is_stock_and_reloads(tokenizer, texts, tmp_path):
    tokenizer.save_pretrained(tmp_path)
    saved = json.loads((tmp_path / "tokenizer.json").read_bytes())
    assert (saved["model"]["type"], saved["model"]["continuing_subword_prefix"]) == ("WordPiece", "##")
    assert json.loads((tmp_path / "tokenizer_config.json").read_bytes())["tokenizer_class"] == "PreTrainedTokenizerFast"
    reloaded, samples = AutoTokenizer.from_pretrained(tmp_path), [*texts[:10], *TRAPS]
    assert "bytespan" not in type(reloaded).__module__
    assert reloaded(samples) == tokenizer(samples) == pickle.loads(pickle.dumps(tokenizer))(samples)
    assert reloaded.batch_decode(reloaded(samples)["input_ids"]) == samples
    assert Tokenizer.from_file(str(tmp_path / "tokenizer.json")).encode(texts[0]).ids == tokenizer.encode(texts[0])


def test_padding_and_generation(tokenizer):
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=len(tokenizer), pad_token_id=0, eos_token_id=None, **sizes))
    batch = tokenizer(["a", "the for statement"], padding=True, padding_side="left", return_tensors="pt")
    assert batch["input_ids"][0, 0] == tokenizer.pad_token_id == 0
    assert model.generate(**batch, max_new_tokens=3).shape == (2, batch["input_ids"].shape[1] + 3)


def test_special_tokens_get_the_first_ids_and_their_roles():
    names = ("[PAD]", "<s>", AddedToken("[MASK]", lstrip=True), "<tool>", "<é>")
    tokenizer = trained(special_tokens=names, eos_token="<stop>")
    assert tokenizer.convert_ids_to_tokens(list(range(6))) == [*map(str, names), "<stop>"]
    assert (tokenizer.pad_token_id, tokenizer.bos_token_id, tokenizer.mask_token_id) == (0, 1, 2)
    assert (tokenizer.eos_token, tokenizer.unk_token) == ("<stop>", None)
    assert tokenizer.encode(" [MASK]") == [2]
    assert tokenizer.decode(tokenizer.encode("a<é>😀<tool>")) == "a<é>😀<tool>"
    assert tokenizer.decode(tokenizer.encode("a<é>😀<tool>"), skip_special_tokens=True) == "a😀"


def test_no_special_tokens_at_all():
    tokenizer = trained(special_tokens=())
    assert tokenizer.decode(tokenizer.encode("<|unk|>😀")) == "<|unk|>😀"
    assert tokenizer.all_special_ids == []


@pytest.mark.parametrize("name", ["Ġthe", "##s", "é"])
def test_a_special_token_that_spells_other_text_is_refused(name):
    with pytest.raises(ByteSpanError, match="Rename it"):
        ByteSpanTrainer(special_tokens=[name])


def test_a_prefix_space_is_added_once(tmp_path):
    trained(add_prefix_space=True).save_pretrained(tmp_path)
    for tokenizer in (trained(add_prefix_space=True), AutoTokenizer.from_pretrained(tmp_path)):
        assert tokenizer.tokenize("abab") == tokenizer.tokenize(" abab") == ["Ġabab"]
        assert tokenizer.decode(tokenizer.encode("ab,  ab\n  ab")) == " ab,  ab\n  ab"
        assert tokenizer("abab ab", return_offsets_mapping=True)["offset_mapping"] == [(0, 4), (4, 7)]
        assert tokenizer.encode("") == []


@pytest.mark.parametrize("method", ["frequency", "pruning"])
def test_the_initial_alphabet(method):
    assert (
        trained(method=method, initial_alphabet=tuple(ByteLevel.alphabet())).get_vocab()
        == trained(method=method).get_vocab()
    )
    tokenizer = trained(method=method, initial_alphabet=("語", "жук"))
    assert [len(tokenizer.tokenize(text)) for text in ("語", "語ж語", "у")] == [1, 3, 2]
