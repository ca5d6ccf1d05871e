"""Bits per byte of token n-grams, intervals, lost text, and baselines that cut as their tokenizer does."""

import json
import math
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from small_tokenizers import BYTES, assembled, byte_wordpiece, like_bert, morphology_file, numbered, spell
from tokenizers import Regex, Tokenizer, models, normalizers, pre_tokenizers, processors

from bytespan_hf import ByteSpanError, evaluate
from bytespan_hf.evaluation import (
    baselines_for,
    compare,
    format_pieces,
    format_table,
    token_pieces,
    train_baselines,
    vocabulary_overlap,
)
from bytespan_hf.evaluation.token_ngrams import TokenNgrams

HOSTILE = "## a\x00\r\n\t 猫😀 e\u0301  12345 ,,, "


def plain_bits(train, document, size, order):
    def ngrams(ids):
        padded = [size] * (order - 1) + list(ids) + [size]
        return [tuple(padded[start : start + order]) for start in range(len(ids) + 1)]

    counts = {order: Counter(ngram for ids in train for ngram in ngrams(ids))}
    for length in range(order - 1, 0, -1):
        counts[length] = Counter(ngram[1:] for ngram in counts[length + 1])

    def chance(ngram):
        if not ngram:
            return 1 / (size + 1)
        table = counts[len(ngram)]
        followers = [count for other, count in table.items() if other[:-1] == ngram[:-1]]
        if not followers:
            return chance(ngram[1:])
        often = Counter(table.values())
        discount = often[1] / (often[1] + 2 * often[2]) if often[1] and often[2] else 0.5
        return (max(table[ngram] - discount, 0) + discount * len(followers) * chance(ngram[1:])) / sum(followers)

    for ngram in ngrams(document)[:3]:
        assert sum(chance((*ngram[:-1], id_)) for id_ in range(size + 1)) == pytest.approx(1)
    return -sum(math.log2(chance(ngram)) for ngram in ngrams(document))


def cut_by(pattern, tokens=(), normalizer=None):
    """Longest-prefix matching with no prefix, after a pattern."""
    vocabulary = numbered([*BYTES, *(spell(token.encode()) for token in tokens), *(f"ĀĀ{n}" for n in range(300))])
    steps = [pre_tokenizers.Split(Regex(pattern), "isolated"), pre_tokenizers.ByteLevel(False, use_regex=False)]
    return assembled(
        models.WordPiece(vocabulary, continuing_subword_prefix=""), pre_tokenizers.Sequence(steps), normalizer
    )


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_kneser_ney_matches_a_plain_one(order, monkeypatch):
    monkeypatch.setattr("bytespan_hf.evaluation.token_ngrams._FEWEST_TO_MERGE", 0)
    generator = np.random.default_rng(order)
    for _ in range(2):
        documents = [generator.integers(6, size=generator.integers(12)).astype(np.int32) for _ in range(15)]
        model = TokenNgrams(7, order)
        for start in range(0, 12, 3):
            model.add(documents[start : start + 3])
        model.finish()
        wanted = [plain_bits(documents[:12], ids, 7, order) for ids in documents[12:]]
        assert model.bits(documents[12:]) == pytest.approx(wanted)


def test_bits_are_per_true_byte_overall_and_in_each_language():
    tokenizer, train, held_out = byte_wordpiece(), [" undo cats", "", " redo é"], [" cats é", None, " undoing"]
    table = pa.table({"text": held_out, "language": ["a", "a", "b"]})
    scores = evaluate(tokenizer, table, lm_texts=iter(train), ngram_order=3)
    ids = [tokenizer.encode(text).ids for text in train if text]
    bits = [plain_bits(ids, tokenizer.encode(text).ids, tokenizer.get_vocab_size(), 3) for text in held_out if text]
    assert scores["ngram_bits_per_byte"] == pytest.approx(sum(bits) / 16)
    assert scores["languages"]["b"]["ngram_bits_per_byte"] == pytest.approx(bits[1] / 8)
    with pytest.raises(ByteSpanError, match="no text in lm_texts"):
        evaluate(tokenizer, table, lm_texts=[""])


@pytest.mark.parametrize("documents", [400, 6000])
def test_the_interval_is_paired_and_as_wide_as_theory_says(documents):
    generator = np.random.default_rng(0)
    singles = generator.integers(1, 60, documents)
    pairs = generator.binomial(singles, 0.2)
    texts = ["a" * single + "do" * pair for single, pair in zip(singles, pairs, strict=True)]
    ours, theirs = singles + pairs, singles + 2 * pairs
    change = evaluate(byte_wordpiece(), texts, baseline=byte_wordpiece([], []))["change"]["tokens"]
    ratio = ours.sum() / theirs.sum()
    margin = 1.96 * np.linalg.norm(ours - ratio * theirs) / theirs.sum()
    assert change["value"] == pytest.approx(ratio - 1)
    assert change["interval"] == pytest.approx([ratio - 1 - margin, ratio - 1 + margin], abs=0.12 * margin)


def test_few_documents_give_a_change_and_no_interval():
    scores = evaluate(byte_wordpiece(), [" undo", " cats"], baseline={"bytes": byte_wordpiece([], [])})
    assert scores["change"] == {"tokens": {"value": 2 / 10 - 1, "interval": None}}
    assert (scores["baseline"]["name"], scores["baseline"]["tokens"]) == ("bytes", 10)
    assert "at least 10 documents" in format_table({"ours": scores})


def test_lost_text_is_flagged_and_normalized_text_is_not():
    lowered = cut_by(r" ?\w+", normalizer=normalizers.Sequence([normalizers.Lowercase(), normalizers.Prepend(" ")]))
    lowered.add_special_tokens(["<EOS>"])
    lowered.post_processor = processors.TemplateProcessing("$A <EOS>", special_tokens=[("<EOS>", 556)])
    spelled = cut_by(".")
    spelled.normalizer = normalizers.Sequence([normalizers.NFC(), normalizers.ByteLevel()])
    spelled.pre_tokenizer = pre_tokenizers.Split(Regex("."), "isolated")
    fallback = numbered(["▁", *(f"<0x{byte:02X}>" for byte in range(256))])
    llama = assembled(models.BPE(fallback, [], byte_fallback=True), pre_tokenizers.Metaspace(), normalizers.NFC())
    silent = assembled(models.BPE(numbered("cats "), []))
    spaceless = cut_by(".")
    spaceless.pre_tokenizer = pre_tokenizers.Sequence([pre_tokenizers.WhitespaceSplit(), spaceless.pre_tokenizer])
    tokenizers = {"lowered": lowered, "spelled": spelled, "llama": llama, "silent": silent, "spaceless": spaceless}
    results = compare(tokenizers | {"bert": like_bert()}, ["cats", "Cats<EOS>Cats\ncats", HOSTILE])
    assert [scores["lossy_documents"] for scores in results.values()] == [0, 0, 0, 2, 2, 2]
    assert "silent loses text in 2 of 3 documents" in format_table(results)


def test_baselines_take_the_normalizer_and_the_pattern(texts):
    like = cut_by(r"\d| ?\p{L}+|\s+|.", normalizer=normalizers.Lowercase())
    baselines = train_baselines([*texts[:30], "1999 " * 99], 700, like=like, unigram=True)
    assert list(baselines) == ["BPE", "BPE-WP", "Unigram"]
    for baseline in baselines.values():
        assert baseline.get_vocab_size() == 700
        assert baseline.encode("1999").tokens == list("1999")
        assert baseline.decode(baseline.encode("The" + HOSTILE).ids) == "the" + HOSTILE
    for other in (None, like_bert()):
        assert train_baselines(["1999 Up " * 9], 600, like=other)["BPE"].encode("1999 Up").tokens == ["1999", "ĠUp"]


def test_tokenizers_of_one_size_share_baselines_only_if_they_cut_alike():
    tokenizers = {"a": cut_by(r"\d|\D+"), "b": cut_by(r"\w+"), "c": cut_by(r"\w+")}
    trained, against = baselines_for(tokenizers, iter(["1999"] * 9))
    assert [against[name] for name in "abc"] == ["BPE for a", "BPE for b", "BPE for b"]
    assert (len(trained["BPE for a"].encode("1999")), len(trained["BPE for b"].encode("1999"))) == (4, 1)
    assert against["BPE-WP for b"] == "BPE for b"


def test_superwords_are_told_from_runs_of_white_space():
    assert "Two-stage BPE" not in train_baselines(["a"], 600, like=cut_by(".+", ["  ", "\n ", "\u00a0 ", " cat"]))
    assert "Two-stage BPE" in train_baselines(["a"], 600, like=cut_by(".+", ["é a"]))


def test_superwords_get_a_two_stage_bpe_and_plain_baselines_within_words(texts):
    like = cut_by(r"\d|\D{1,40}", [" of the"], normalizers.Lowercase())
    baselines = train_baselines([*texts[:40], "1999 " * 99], 900, like=like)
    assert [len(each.encode(" of the")) for each in baselines.values()] == [2, 2, 1]
    assert len(baselines["BPE"].encode("1999")) == 4
    both = baselines["Two-stage BPE"]
    assert both.get_vocab_size() == 900 and both.encode(" Of The").tokens == ["ĠofĠthe"]
    assert Tokenizer.from_str(both.to_str()).decode(both.encode(HOSTILE).ids) == HOSTILE
    plain, ours = (json.loads(each.to_str())["model"]["merges"] for each in (baselines["BPE"], both))
    assert ours[: 600 - 256] == plain[: 600 - 256] and ours != plain


def test_superwords_are_shown_and_measured(tmp_path):
    tokenizer = cut_by(".{1,40}", [" of the", " cat", " un", "do"])
    assert format_pieces(token_pieces(tokenizer, " of the cat"), color=False) == " of the| cat"
    scores = evaluate(tokenizer, [" of the cat"], morphology=morphology_file(tmp_path, [("un+do", "A")]))
    assert (scores["fertility"], scores["lossy_documents"], scores["boundary_f1"]) == (2 / 3, 0, 1)
    assert vocabulary_overlap(tokenizer, cut_by(".+", ["of the", " cat", " un", "do"])) == 559 / 560
