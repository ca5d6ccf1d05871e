"""Tokens that the user asks for."""

import json
import warnings

import plain
import pytest
from tokenizers import Tokenizer
from transformers import AutoTokenizer

from bytespan_hf import ByteSpanError, ByteSpanTrainer

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus)")
TERMS = [" kinase", "phosphatase", " 激酶", " the", " über_lang_genug_für_viele_bytes"]


def trainer(**settings):
    return ByteSpanTrainer(**{"vocab_size": 1200, "show_progress": False, **settings})


@pytest.mark.parametrize("prefix", ["##", ""])
@pytest.mark.parametrize("method", ["pruning", "frequency", "seeding", "incremental"])
def test_each_is_one_ordinary_token_within_the_size(stats, method, prefix):
    settings = {"method": method, "continuing_subword_prefix": prefix, "min_frequency": 2, "pre_tokenizer": "general"}
    tokenizer = trainer(required_tokens=iter(TERMS), **settings).train_from_dataset(stats)
    assert len(tokenizer) == 1200 and len(tokenizer.added_tokens_decoder) == 3
    for term in TERMS:
        for before, after in [("", ""), ("(", ")"), ("a.\n", ", b"), ("12", " c")]:
            assert term in [tokenizer.decode([index]) for index in tokenizer.encode(before + term + after)]


def test_pruning_spends_nothing_on_pieces_of_a_required_token():
    texts = [f"{word} qzxjkvwpy {word}" for word in ("one", "two", "three", "four")] * 5
    tokenizer = trainer(vocab_size=262, continuing_subword_prefix="", required_tokens=[" qzxjkvwpy"])
    learned = tokenizer.train_from_iterator(texts).convert_ids_to_tokens([259, 260, 261])
    assert learned[0] == "Ġqzxjkvwpy" and not any(set(token) & set("qzxjkvpy") for token in learned[1:])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"required_tokens": [" protein kinase"]}, r"cuts it into \[' protein', ' kinase'\]"),
        ({"required_tokens": [" 2024"], "max_digits": 2}, r"\[' 20', '24'\]"),
        ({"required_tokens": ["###"]}, r"\['##', '#'\]"),
        ({"required_tokens": [" ﬁne"], "normalizer": "nfkc"}, "makes it ' fine'"),
        ({"required_tokens": [" aMASKb"], "special_tokens": ["MASK"]}, "holds the special token 'MASK'"),
        ({"required_tokens": [""]}, "not empty"),
        ({"required_tokens": [7]}, "7 cannot be used"),
        ({"required_tokens": " kinase"}, "must be a list"),
        ({"required_tokens": {"Ġkinase": 5}}, "earlier tokenizer itself"),
        ({"required_tokens": [" one", " two"], "vocab_size": 516}, "required tokens.*minimum.* 517"),
    ],
)
def test_what_cannot_be_one_token_is_refused_at_once(settings, message):
    with pytest.raises(ByteSpanError, match=message):
        trainer(**settings)


def test_words_that_were_probably_meant_to_follow_a_space_are_named():
    with pytest.warns(UserWarning, match="give ' kinase' too"):
        trainer(required_tokens=["激酶", "kinase"])
    with pytest.warns(UserWarning, match="write ' kinase'"):
        trainer(required_tokens=["Ġkinase"])


def test_a_phrase_that_can_split_a_required_token_is_named(texts):
    with pytest.warns(UserWarning, match="the' takes the start of the required token ' theremin'"):
        tokenizer = trainer(superwords=True, required_tokens=[" theremin", " red fox"]).train_from_iterator(texts)
    assert len(tokenizer.encode(" red fox")) == 1


@pytest.mark.parametrize("settings", [{}, {"continuing_subword_prefix": ""}, {"pre_tokenizer": "words"}], ids=str)
def test_an_earlier_tokenizer_is_extended_with_its_ids_kept(texts, settings):
    earlier = trainer(**settings).train_from_iterator([*texts[:40], "語言 語法 😀😁"] * 2)
    domain = [f"Die Wörter {number} und die Sätze, zusammengesetzt" for number in range(50)]
    extended = trainer(vocab_size=1210, required_tokens=earlier, **settings).train_from_iterator(domain)
    assert len(extended) == 1210 and earlier.get_vocab().items() <= extended.get_vocab().items()
    assert len(extended.encode(domain[0])) < len(earlier.encode(domain[0])) / 2
    assert len(extended.train_new_from_iterator(texts[:9], 600, show_progress=False)) == 600
    with pytest.raises(ByteSpanError, match="prepares text in another way"):
        trainer(vocab_size=2000, required_tokens=earlier, **settings | {"max_digits": 1})
    with pytest.raises(ByteSpanError, match=r"added token '<\|padding"):
        trainer(vocab_size=2000, required_tokens=earlier, special_tokens=["<s>"], **settings)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("terms.txt", " kinase\n\n Übung\n".encode()),
        ("terms.txt", " kinase\r\n Übung".encode("utf-16")),
        ("terms.txt", " kinase\r\n Übung\r\n".encode("utf-8-sig")),
        ("terms.json", json.dumps([" kinase", " Übung"], indent=1).encode()),
    ],
)
def test_a_file_of_tokens(run_cli, texts, tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    (tmp_path / "a.txt").write_text("\n".join(texts[:20]), encoding="utf-8")
    common = ("train", tmp_path / "a.txt", "-q", "--required-tokens")
    assert run_cli(*common, tmp_path / name, "--vocab-size", 600, "-o", tmp_path / "out").code == 0
    assert len(AutoTokenizer.from_pretrained(tmp_path / "out").encode(" kinase Übung")) == 2
    assert "`  kinase `" in (tmp_path / "out" / "README.md").read_text(encoding="utf-8")
    assert run_cli(*common, tmp_path / "out", "--vocab-size", 650, "-o", tmp_path / "more").code == 0
    assert len(AutoTokenizer.from_pretrained(tmp_path / "more").encode(" kinase Übung")) == 2


@pytest.mark.parametrize(
    ("old", "change"),
    [
        ({}, {"eos_token": "<|im_end|>", "template": "$A <|im_end|>"}),
        ({"special_tokens": ["<a>", "<b>"]}, {"special_tokens": ["<c>", "<b>", "<a>"]}),
        ({}, {"initial_alphabet": ["語"]}),
        ({"initial_alphabet": ["語"]}, {"initial_alphabet": ["法"]}),
        ({}, {"method": "frequency", "pre_tokenizer": "general", "vocab_size": 1500}),
        ({"continuing_subword_prefix": "▁"}, {}),
    ],
    ids=str,
)
def test_every_old_id_is_kept_whatever_else_changes(texts, tmp_path, old, change):
    earlier = trainer(vocab_size=700, **old).train_from_iterator(texts[:20])
    trainer(required_tokens=earlier, **old | change).train_from_iterator(texts[20:40]).save_pretrained(tmp_path)
    extended = AutoTokenizer.from_pretrained(tmp_path)
    assert earlier.get_vocab().items() <= extended.get_vocab().items()
    assert sorted(extended.get_vocab().values()) == list(range(change.get("vocab_size", 1200)))
    assert extended.decode(extended.encode(texts[0]), skip_special_tokens=True) == texts[0]
    if "eos_token" in change:
        assert extended.encode("") == [extended.eos_token_id] == [700]


def test_ids_that_cannot_be_kept_are_refused(tokenizer, texts):
    file = json.loads(tokenizer.backend_tokenizer.to_str())
    del file["model"]["vocab"][tokenizer.convert_ids_to_tokens(900)]
    with pytest.raises(ByteSpanError, match="would ruin a model's embeddings"):
        trainer(vocab_size=2100, required_tokens=Tokenizer.from_str(json.dumps(file))).train_from_iterator(texts[:9])


@pytest.mark.parametrize(("content", "cause"), [(None, "Cannot read"), (b" caf\xe9\n", "UTF-8"), (b"\n", "no tokens")])
def test_a_file_of_tokens_that_cannot_be_read_is_named(tmp_path, content, cause):
    if content:
        (tmp_path / "terms.txt").write_bytes(content)
    with pytest.raises(ByteSpanError, match=cause):
        trainer(required_tokens=tmp_path / "terms.txt")


def test_lines_of_white_space_are_required_too(tmp_path):
    (tmp_path / "terms.txt").write_text(" kinase\n       \n\n\t\t\t\n")
    tokenizer = trainer(required_tokens=tmp_path / "terms.txt").train_from_iterator(["a b"])
    assert [len(tokenizer.encode(text)) for text in (" " * 7, "\t" * 3)] == [1, 1]


def test_a_required_token_is_found_inside_a_pretoken_or_its_rival_is_named():
    chosen = trainer(vocab_size=530, pre_tokenizer="none", required_tokens=["[Se]"])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The token")
        assert "##[Se]" in chosen.train_from_iterator(["CCO", "NCCO", "OCC"] * 9).tokenize("CC[Se]CO")
    with pytest.warns(UserWarning, match=r"takes the start of the required token '\[Se\]'"):
        chosen.train_from_iterator([f"{lead}CC[{atom}" for lead in "NOS" for atom in "abcdefghijkmnopq"])


def test_the_advice_for_the_tokens_of_a_bpe_works(texts):
    old = plain.stock_bpe([*texts, "語言 " * 50], 900, "gpt2")
    for given in (old, list(old.get_vocab())):
        with pytest.raises(ByteSpanError, match="texts = ") as refusal, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            trainer(vocab_size=3000, required_tokens=given)
    first, second = str(refusal.value).partition("texts = ")[2].rstrip(".").split(", and then required_tokens=")
    required = eval(second, {"texts": eval(first, {"old": old})})
    new = trainer(required_tokens=required, pre_tokenizer="gpt2", continuing_subword_prefix="")
    assert "Ġdocument" in old.get_vocab().keys() & new.train_from_iterator(["a b"]).get_vocab().keys()
