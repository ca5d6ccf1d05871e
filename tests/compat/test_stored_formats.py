"""What each release stored still opens."""

import json

import numpy as np
import plain
import pyarrow as pa
import pytest
from paths import FIXTURES
from small_counts import scored, stored, trainer
from transformers import AutoTokenizer

from bytespan_hf import (
    ByteSpanError,
    SpanCounts,
    export,
    load_lm,
)
from bytespan_hf.evaluation import format_table, train_baselines


@pytest.mark.parametrize("method", ["frequency", "incremental"])
def test_stored_counts_of_version_1_still_open(method):
    counts = SpanCounts.load(FIXTURES / f"v1-{method}.counts")
    rows = json.loads((FIXTURES / "v1-rows.json").read_text(encoding="utf-8"))
    assert counts == trainer(method=method, threshold=1.0, balance_by="language").count(rows)


def test_stored_counts_of_version_2_still_open():
    rows = json.loads((FIXTURES / "v1-rows.json").read_text(encoding="utf-8"))
    counts = trainer(threshold=1.0, pre_tokenizer="regex: ?[^ ]+", max_digits=2, normalizer="nfc").count(rows)
    assert SpanCounts.load(FIXTURES / "v2.counts") == counts


CAT_ROWS = [{"text": "cat(cat) cat", "surprisal": [3, 2, 4] * 4}]


@pytest.mark.filterwarnings("ignore:The vocabulary has")
def test_counts_of_version_3_train_and_add_with_a_words_two_forms_as_one():
    old, new = SpanCounts.load(FIXTURES / "v3.counts"), trainer(threshold=1.0).count(CAT_ROWS)
    assert plain.table_of(old) == plain.table_of(new)
    assert plain.table_of(old + new) == plain.table_of(new + new)
    assert trainer(threshold=1.0).train_from_counts(old + new).tokenize("cat(cat") == ["cat", "(", "cat"]


@pytest.mark.filterwarnings("ignore:The vocabulary has")
def test_incremental_counts_of_version_3_train_and_say_what_they_lack():
    with pytest.warns(UserWarning, match="counted by version 0.2.*Count the text again"):
        old = SpanCounts.load(FIXTURES / "v3-incremental.counts")
    incremental = trainer(method="incremental", pre_tokenizer="general", min_frequency=1)
    assert "cat" in incremental.train_from_counts(old + incremental.count(CAT_ROWS)).get_vocab()


def test_stored_counts_of_version_4_still_open():
    counts = SpanCounts.load(FIXTURES / "v4.counts")
    rows = json.loads((FIXTURES / "v1-rows.json").read_text(encoding="utf-8"))
    new = trainer(threshold=1.0, balance_by="language").count(rows)
    assert counts == new
    assert all(stored(counts)[0][name] == stored(new)[0][name] for name in ("group_bytes", "group_floors"))


@pytest.mark.filterwarnings("ignore:The vocabulary has")
def test_counts_with_no_owners_train_as_they_did_and_say_that_they_are_not_protected(tmp_path):
    old, settings = SpanCounts.load(FIXTURES / "v4.counts"), {"threshold": 1.0, "balance_by": "language"}
    unprotected = trainer(min_documents=1, **settings).train_from_counts(old)
    assert trainer(**settings).train_from_counts(old).get_vocab() == unprotected.get_vocab()
    old.save(tmp_path / "again.counts")
    summary = trainer(**settings).train_to_folder(tmp_path / "again.counts", tmp_path / "out")
    assert "Not protected: 100% of the text is in counts from before version 0.4" in summary


def test_stored_counts_of_version_5_know_a_later_copy_of_their_documents():
    rows = json.loads((FIXTURES / "v5-rows.json").read_bytes())
    old, new = SpanCounts.load(FIXTURES / "v5.counts"), trainer(threshold=1.0).count(rows)
    assert old == new
    assert all(np.array_equal(stored(old)[1][name], stored(new)[1][name]) for name in ("owners", "census"))


V3_TEXT = "The cat(name).\nThe 42dogs"
V3_TOKENS = ["The", "Ġcat", "(", "##name", ")", "##.", "##Ċ", "##The", "Ġ42", "##d", "##o", "##g", "##s"]


@pytest.mark.parametrize("fast", [False, True])
def test_a_tokenizer_with_fewer_cuts_loads_and_exports_with_its_ids(tmp_path, fast):
    earlier = AutoTokenizer.from_pretrained(FIXTURES / "v3-tokenizer")
    assert earlier.tokenize(V3_TEXT) == V3_TOKENS
    assert export(FIXTURES / "v3-tokenizer", "tokenizers-1", tmp_path, texts=[V3_TEXT], fast=fast)["share"] == 1
    assert AutoTokenizer.from_pretrained(tmp_path).encode(V3_TEXT) == earlier.encode(V3_TEXT)


def test_extending_a_tokenizer_with_fewer_cuts_keeps_its_ids_and_warns_of_the_new_cuts(texts):
    earlier = AutoTokenizer.from_pretrained(FIXTURES / "v3-tokenizer")
    with pytest.warns(UserWarning, match="keep their ids, but the new tokenizer makes those cuts"):
        extended = trainer(required_tokens=earlier).train_from_iterator(texts)
    assert earlier.get_vocab().items() <= extended.get_vocab().items()
    with pytest.raises(ByteSpanError, match="prepares text in another way"):
        trainer(required_tokens=earlier, max_digits=1)


def test_baselines_for_a_tokenizer_with_fewer_cuts_make_all_of_them():
    bpe = train_baselines(["f(name)"], 600, like=FIXTURES / "v3-tokenizer")["BPE"]
    assert bpe.encode("f(name").tokens == ["f", "(", "name"]


@pytest.mark.filterwarnings("ignore:The vocabulary has")
def test_counts_of_version_1_train_with_their_own_pattern_and_add_to_default_counts():
    old, settings = SpanCounts.load(FIXTURES / "v1-frequency.counts"), {"threshold": 1.0, "balance_by": "language"}
    assert trainer(**settings).train_from_counts(old).training_record["settings"]["pre_tokenizer"] == "gpt2"

    rows = scored(["मेरी किताबें it's\nso", "('a') the cat"]).append_column("language", pa.array(["hi", "en"]))
    new, expected = trainer(**settings).count(rows), old + trainer(pre_tokenizer="gpt2", **settings).count(rows)
    with pytest.warns(UserWarning, match="cut again to match"):
        assert old + new == new + old == expected
    with pytest.raises(ByteSpanError, match="pre_tokenizer='gpt2', another 'words'"):
        old + trainer(pre_tokenizer="words", **settings).count(rows)


def test_a_stored_tokenizer_and_report_of_version_1_still_open(run_cli, monkeypatch):
    monkeypatch.chdir(FIXTURES)
    earlier = AutoTokenizer.from_pretrained("v1-tokenizer")
    assert earlier.tokenize("the cat") == ["the", "Ġcat"]
    options = ("--dry-run", "--evaluation", "v1-report.json")
    result = run_cli("push", "v1-tokenizer", "me/old", *options)
    assert (result.code, result.err) == (0, "")
    assert "bytespan.json" in result.out


def test_a_stored_model_of_version_1_still_opens():
    earlier = load_lm(FIXTURES / "v1-ngram")
    expected = plain.KneserNey(["the cat sat", "the cat ran", "a café"], 4, (0.8, 1.3, 1.7)).signals("the café")
    np.testing.assert_allclose(earlier.score("the café"), expected["surprisal"], atol=1e-3)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_reports_still_make_tables(version):
    report = json.loads((FIXTURES / f"v{version}-report.json").read_bytes())
    table = format_table(report["tokenizers"], overlaps=report["overlap"])
    assert f"{report['tokenizers']['v1-tokenizer']['fertility']:.3f}" in table
    assert ("Against BPE" in table) == (version == 2)
