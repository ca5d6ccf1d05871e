"""The user's own pattern, normalizer and template, and what transformers then does with the file."""

import json
import pickle
import re
import unicodedata
from functools import cache

import numpy as np
import plain
import pytest
from datasets import Dataset
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import AddedToken, Regex, normalizers
from tokenizers import pre_tokenizers as pre
from transformers import AutoTokenizer

from bytespan_hf import ByteSpanError, ByteSpanTrainer, SpanCounts, score_dataset

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus)")
CORPUS = [f"### {n * 997} It's a##b <0x41> masked किताबें ﬁn cafe\u0301 {'#' * n}\n{' ' * n}x" for n in range(30)]
HOSTILE = ["\n### Title", "<0x41>", "a" * 5000, " " * 300 + "'" * 9 + "𝒜" * 200, "\u0301" * 300, "9" * 300, "\0\r\n"]
OWN = {"regex": Regex(r"[a-z]+|\d"), "parts": pre.Sequence([pre.Digits(), pre.ByteLevel(add_prefix_space=False)])}


def trainer(size=900, **options):
    return ByteSpanTrainer(size, show_progress=False, **options)


@cache
def trained(pattern=None, **options):
    return trainer(pre_tokenizer=OWN.get(pattern, pattern), **options).train_from_iterator(CORPUS)


def reloaded(tokenizer, folder):
    tokenizer.save_pretrained(folder)
    return AutoTokenizer.from_pretrained(folder)


def pieces(tokenizer, text):
    return [tokenizer.decode([token]) for token in tokenizer.encode(text)]


@pytest.mark.parametrize("pattern", [*plain.PRESETS, *OWN])
@given(
    text=st.one_of(plain.awkward_texts, st.sampled_from(HOSTILE + CORPUS)),
    prefix=st.sampled_from(["##", ""]),
    method=st.sampled_from(["pruning", "frequency"]),
)
def test_every_string_comes_back_under_every_pattern(pattern, text, prefix, method):
    tokenizer = trained(pattern, continuing_subword_prefix=prefix, method=method)
    ids = tokenizer.encode(text)
    assert tokenizer.unk_token_id not in ids and tokenizer.decode(ids) == text


@pytest.mark.parametrize("method", ["pruning", "frequency", "seeding", "incremental"])
def test_every_method_keeps_to_the_pattern(method):
    options = {"pre_tokenizer": "none", "max_digits": 2, "method": method, "min_frequency": 1}
    tokens = [text for text, _ in plain.learned_tokens(trainer(**options).train_from_iterator(CORPUS), 515)]
    assert any(b" " in text[1:] and text.strip() for text in tokens)
    assert not any(len(text) > 2 and re.search(rb"\d", text) for text in tokens)


def test_the_default_keeps_marks_in_words_and_the_papers_methods_keep_gpt2():
    texts = ["मेरी किताबें यहाँ हैं"] * 500
    assert len(trainer().train_from_iterator(texts).tokenize(" किताबें")) == 1
    assert len(trainer(method="seeding").train_from_iterator(texts).tokenize(" किताबें")) == 6


def test_parts_that_are_set_as_attributes_are_used_and_pickle():
    chosen = trainer()
    chosen.normalizer, chosen.pre_tokenizer = normalizers.NFC(), pre.Digits(individual_digits=True)
    tokenizer = pickle.loads(pickle.dumps(chosen)).train_from_iterator(CORPUS)
    assert pieces(tokenizer, "997") == ["9", "9", "7"]
    assert tokenizer.decode(tokenizer.encode("e\u0301")) == "é"
    chosen.pre_tokenizer = OWN["regex"]
    assert pickle.loads(pickle.dumps(chosen)).count_text(CORPUS) == chosen.count_text(CORPUS)


def test_an_attribute_that_does_not_exist_is_an_error_except_on_a_users_subclass():
    with pytest.raises(AttributeError, match=r"ByteSpanTrainer has no setting 'pretokenizer'.*'pre_tokenizer'"):
        trainer().pretokenizer = "gpt2"

    class Mine(ByteSpanTrainer):
        pass

    mine = Mine()
    mine.notes = 1
    assert "notes=1" in repr(mine)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pre_tokenizer": pre.Whitespace()}, r"'two words' becomes \['two', 'words'\]"),
        ({"pre_tokenizer": pre.Sequence([pre.Digits(), pre.Metaspace()])}, "'two words' becomes"),
        ({"pre_tokenizer": pre.CharDelimiterSplit("§")}, "'a§b' becomes"),
        ({"pre_tokenizer": pre.Split(Regex("ж{3}"), "removed")}, "removes whatever matches.*ж"),
        ({"pre_tokenizer": pre.Split(Regex(r"\w+"), "removed", invert=True)}, "'two words' becomes"),
        ({"pre_tokenizer": pre.ByteLevel()}, r"ByteLevel\(add_prefix_space=False\)"),
        ({"pre_tokenizer": pre.PreTokenizer.custom(object())}, "no Python code"),
        ({"pre_tokenizer": r"\w+"}, "words, gpt2, cl100k, o200k, none.*Regex"),
        ({"pre_tokenizer": "regex:("}, "not a valid pattern"),
        ({"normalizer": "lower"}, "nfc, nfkc"),
        ({"normalizer": normalizers.Sequence([normalizers.ByteLevel()])}, "second time"),
        ({"max_digits": 0}, "from 1 to 64"),
        ({"template": "<s> $A"}, "names '<s>'.*special_tokens"),
        ({"template": "<|unk|>"}, r"must hold \$A once"),
        ({"template": ("$A", "$A")}, r"\$A and \$B"),
        ({"template": 3}, "pair of strings"),
        ({"special_tokens": [AddedToken("mask", single_word=True)]}, "single_word"),
    ],
)
def test_what_would_lose_text_is_refused_with_an_example(options, message):
    with pytest.raises(ByteSpanError, match=message):
        trainer(**options)


def test_a_single_word_token_that_no_word_can_start_with_is_fine():
    tokenizer = trained(special_tokens=(AddedToken("<mask>", single_word=True),))
    assert tokenizer.decode(tokenizer.encode("<mask>ed <mask>"), skip_special_tokens=True) == "<mask>ed "


def test_the_fast_check_of_unicode_forms_agrees_with_tokenizers(lm):
    assigned = (chr(code) for code in range(0x30000) if unicodedata.category(chr(code)) not in ("Cn", "Cs", "Co"))
    texts = [
        f"a{character}\u0301"
        for character in assigned
        if unicodedata.decomposition(character) or unicodedata.combining(character)
    ]
    for name, form in (("nfc", normalizers.NFC()), ("nfkc", normalizers.NFKC())):
        both = texts + [text[1] for text in texts]
        scored = score_dataset(both, lm, normalizer=name, show_progress=False)
        assert scored.data["text"].to_pylist() == list(map(form.normalize_str, both))


@pytest.mark.parametrize("normalizer", ["nfkc", normalizers.Lowercase(), normalizers.Replace("a", "aa")])
def test_text_is_normalized_once_before_it_is_scored_by_every_route(normalizer, lm, tmp_path):
    chosen = trainer(normalizer=normalizer, threshold=1)
    tokenizer = reloaded(chosen.train_from_iterator(CORPUS, lm), tmp_path / "tokenizer")
    clean = [tokenizer.decode(tokenizer.encode(text)) for text in CORPUS]
    assert clean == [getattr(normalizer, "normalize_str", normalizers.NFKC().normalize_str)(text) for text in CORPUS]

    (tmp_path / "a.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in CORPUS))
    options, dataset = {"normalizer": normalizer, "show_progress": False}, Dataset.from_dict({"text": CORPUS})
    score_dataset(dataset, lm, output=tmp_path / "stats", **options)
    routes = [
        chosen.count_text(iter(CORPUS), lm),
        chosen.count_files(tmp_path / "a.jsonl", lm),
        chosen.count_files(tmp_path / "stats"),
        chosen.count(score_dataset(dataset, lm, **options)),
        chosen.count(score_dataset(dataset.to_iterable_dataset(), lm, **options)),
    ]
    expected = plain.table_of(trainer(threshold=1).count_text(clean, lm))
    assert [plain.table_of(counts) for counts in routes] == [expected] * len(routes)


def test_the_normalizer_spares_special_tokens(lm):
    counts = trainer(normalizer=normalizers.Lowercase(), special_tokens=["[SEP]"]).count_text(["AB[SEP]CD"], lm)
    assert {b"".join(word) for word in plain.table_of(counts)} == {b"ab", b"cd"}


def test_stats_that_the_normalizer_would_change_are_refused(lm):
    stats = score_dataset(["fine", "cafe\u0301"], lm, show_progress=False)
    with pytest.raises(ByteSpanError, match=r"row 1: .*score_dataset\(normalizer='nfc'\)"):
        trainer(normalizer="nfc").train_from_dataset(stats)
    assert trainer(normalizer="nfc").count(stats.select([0])).documents == 1
    with pytest.raises(ByteSpanError, match="'surprisal' would no longer fit"):
        score_dataset(stats, lm, "entropy", normalizer="nfc", show_progress=False)


def test_counts_carry_the_pipeline_to_the_file_and_the_card(tmp_path):
    options = {"pre_tokenizer": "cl100k", "max_digits": 1, "normalizer": "nfkc"}
    trainer(**options).count_text(CORPUS).save(tmp_path / "a.counts")
    counts = SpanCounts.load(tmp_path / "a.counts")
    tokenizer = trainer().train_from_counts(counts)
    assert (
        tokenizer.backend_tokenizer.to_str() == trainer(**options).train_from_counts(counts).backend_tokenizer.to_str()
    )
    assert pieces(reloaded(tokenizer, tmp_path / "out"), " ﬁn99") == [" fin", "9", "9"]
    assert all(f"| `{name}` |" in (tmp_path / "out/README.md").read_text("utf-8") for name in options)
    for other in ({"pre_tokenizer": "words"}, {"max_digits": 2}, {"normalizer": "nfc"}):
        with pytest.raises(ByteSpanError, match=f"made with {next(iter(other))}="):
            trainer(**other).train_from_counts(counts)


def test_templates_frame_one_text_and_two(tmp_path):
    names = ("<s>", "</s>")
    tokenizer = reloaded(trained(special_tokens=names, template="<s> $A </s>"), tmp_path / "one")
    a, b = tokenizer.convert_tokens_to_ids(["a", "b"])
    assert (tokenizer("a").input_ids, tokenizer("a", "b").input_ids) == ([0, a, 1], [0, a, 1, 0, b, 1])
    tokenizer = reloaded(trained(special_tokens=names, template=("<s> $A", "<s> $A </s> $B:1")), tmp_path / "two")
    encoded = tokenizer("a", "b", return_token_type_ids=True)
    assert (encoded.input_ids, encoded.token_type_ids) == ([0, a, 1, b], [0, 0, 0, 1])


def test_trimmed_offsets_let_the_collator_mask_whole_words(texts, tmp_path):
    from transformers import DataCollatorForLanguageModeling

    options = {"trim_offsets": True, "mask_token": "<mask>", "template": "$A <|endoftext|>"}
    tokenizer = reloaded(trainer(**options).train_from_iterator(texts[:20]), tmp_path)
    text = " ".join(["unpicklable zebras graze"] * 10)
    row = tokenizer(text, return_offsets_mapping=True, return_special_tokens_mask=True)
    assert "".join(text[start:end] for start, end in row["offset_mapping"]) == text.replace(" ", "")
    masking = {"mlm_probability": 0.5, "mask_replace_prob": 1, "random_replace_prob": 0, "seed": 1}
    collate = DataCollatorForLanguageModeling(tokenizer, whole_word_mask=True, return_tensors="np", **masking)
    masked, words = collate([dict(row)])["labels"][0][:-1] != -100, np.array(row.word_ids()[:-1])
    assert 0.2 < masked.mean() < 0.8
    assert all(len(set(masked[words == word])) == 1 for word in words)


@pytest.mark.parametrize("prefix", ["##", ""])
def test_stop_strings_fire(prefix, tmp_path):
    import torch
    from transformers import StopStringCriteria

    tokenizer = reloaded(trained(continuing_subword_prefix=prefix), tmp_path)
    stops = StopStringCriteria(tokenizer, ["Observation:"])
    fired = [bool(stops(torch.tensor([tokenizer.encode(text)]), None)) for text in ("a Observation:", "a Observation")]
    assert fired == [True, False]


def test_with_no_prefix_the_decoder_is_bare_wherever_that_is_exact():
    def decoder(**options):
        return json.loads(trained(continuing_subword_prefix="", **options).backend_tokenizer.to_str())["decoder"][
            "type"
        ]

    assert (decoder(), decoder(special_tokens=("<é>",))) == ("ByteLevel", "Sequence")


def test_added_tokens_come_back(tmp_path):
    stock = reloaded(trained(), tmp_path / "stock")
    stock.add_tokens(["### Response:"])
    assert stock.decode(stock.encode("a\n### Response: b")) == "a\n### Response: b"

    ours, added = pickle.loads(pickle.dumps(trained())), ["### Response:", "##Answer", "thé"]
    assert ours.add_tokens(added) == 3 and ours.add_special_tokens({"sep_token": "###end"}) == 1
    for tokenizer in (ours, reloaded(ours, tmp_path / "ours")):
        assert pieces(tokenizer, "".join(added) + "###end") == [*added, "###end"]
    with pytest.raises(ByteSpanError, match="'##a' cannot be added"):
        ours.add_tokens(["##a"])


def test_train_new_from_iterator_is_bytespan_training(texts):
    options = {"special_tokens": ["<s>", "</s>"], "max_digits": 1, "normalizer": "nfc", "template": "<s> $A </s>:0"}
    old = trainer(**options).train_from_iterator(CORPUS)
    old.chat_template = "{{ messages }}"
    new = old.train_new_from_iterator(texts[:20], 800, None, ["<tool>"], {"</s>": "<end>"}, show_progress=False)
    changed = {"special_tokens": ["<s>", "<end>", "<tool>"], "template": "<s> $A <end>", "eos_token": "<end>"}
    expected = trainer(800, **options | changed).train_from_iterator(texts[:20])
    assert new.backend_tokenizer.to_str() == expected.backend_tokenizer.to_str()
    assert (new.decode(new.encode("hi 🦩")), new.eos_token, new.chat_template) == (
        "<s>hi 🦩<end>",
        "<end>",
        old.chat_template,
    )


def test_the_shell_has_a_flag_for_each(run_cli, tmp_path):
    (tmp_path / "a.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in CORPUS))
    counting = ["--pre-tokenizer", "regex: ?[^ ]+", "--max-digits", "1", "--normalizer", "nfkc", "--no-prefix", "-q"]
    framing = ["--template", "$A <|endoftext|>", "--trim-offsets", "--vocab-size", "400", "-o", tmp_path / "out"]
    assert run_cli("score", tmp_path / "a.jsonl", "--normalizer", "nfkc", "-q", "-o", tmp_path / "stats").code == 0
    assert run_cli("count", tmp_path / "stats", *counting, "-o", tmp_path / "a.counts").code == 0
    assert run_cli("train", tmp_path / "a.counts", "--no-prefix", *framing).code == 0
    tokenizer = AutoTokenizer.from_pretrained(tmp_path / "out")
    assert pieces(tokenizer, " It's ﬁn99") == [" It's", " fin", "9", "9", "<|endoftext|>"]
    assert tokenizer(" It's", return_offsets_mapping=True)["offset_mapping"][0] == (1, 5)
