"""What each release stored still opens."""

import json
import pickle

import numpy as np
import plain
import pyarrow as pa
import pytest
from paths import FIXTURES
from small_counts import scored, trainer
from transformers import AutoTokenizer

from bytespan_hf import (
    ByteSpanError,
    SpanCounts,
    load_lm,
)
from bytespan_hf.evaluation import format_table


@pytest.mark.parametrize("method", ["frequency", "incremental"])
def test_stored_counts_of_version_1_still_open(method):
    counts = SpanCounts.load(FIXTURES / f"v1-{method}.counts")
    rows = json.loads((FIXTURES / "v1-rows.json").read_text(encoding="utf-8"))
    assert counts == trainer(method=method, threshold=1.0, balance_by="language").count(rows)


def test_stored_counts_of_version_2_still_open():
    rows = json.loads((FIXTURES / "v1-rows.json").read_text(encoding="utf-8"))
    counts = trainer(threshold=1.0, pre_tokenizer="regex: ?[^ ]+", max_digits=2, normalizer="nfc").count(rows)
    assert SpanCounts.load(FIXTURES / "v2.counts") == counts


def test_stored_counts_of_version_3_still_open():
    counts = SpanCounts.load(FIXTURES / "v3.counts")
    assert counts == trainer(threshold=1.0).count([{"text": "cat(cat) cat", "surprisal": [3, 2, 4] * 4}])
    words = zip(counts.entries.strings().to_pylist(), counts.entries.forms, strict=True)
    assert set(words) == {(b"cat", 0), (b"(", 0), (b"cat", 1), (b")", 0), (b" cat", 0)}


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


def test_what_the_first_release_pickled_still_loads():
    pytest.importorskip("numpy._core", reason="the fixture holds arrays that numpy 2 pickled")
    stored = pickle.loads((FIXTURES / "v1-objects.pickle").read_bytes())
    assert repr(stored["trainer"]).startswith("ByteSpanTrainer(vocab_size=530")
    assert isinstance(stored["error"], ByteSpanError)
    tokenizer = stored["trainer"].train_from_counts(stored["counts"])
    assert tokenizer.tokenize("the cat") == ["the", "Ġcat"]
    # The rest of a tokenizer's pickle is transformers' own, and differs between its versions.
    then = pickle.dumps(tokenizer, 2).replace(b"bytespan_hf.tokenizer.pretrained\n", b"bytespan_hf.hub.pretrained\n")
    assert b"hub.pretrained" in then and pickle.loads(then).tokenize("the cat") == ["the", "Ġcat"]


def test_a_stored_tokenizer_and_report_of_version_1_still_open(run_cli, monkeypatch):
    monkeypatch.chdir(FIXTURES)
    stored = AutoTokenizer.from_pretrained("v1-tokenizer")
    assert stored.tokenize("the cat") == ["the", "Ġcat"]
    options = ("--dry-run", "--evaluation", "v1-report.json")
    result = run_cli("push", "v1-tokenizer", "me/old", *options)
    assert (result.code, result.err) == (0, "")
    assert "bytespan.json" in result.out


def test_a_stored_model_of_version_1_still_opens():
    stored = load_lm(FIXTURES / "v1-ngram")
    expected = plain.KneserNey(["the cat sat", "the cat ran", "a café"], 4, (0.8, 1.3, 1.7)).signals("the café")
    np.testing.assert_allclose(stored.score("the café"), expected["surprisal"], atol=1e-3)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_reports_still_make_tables(version):
    report = json.loads((FIXTURES / f"v{version}-report.json").read_bytes())
    table = format_table(report["tokenizers"], overlaps=report["overlap"])
    assert f"{report['tokenizers']['v1-tokenizer']['fertility']:.3f}" in table
    assert ("Against BPE" in table) == (version == 2)


def test_what_the_second_release_pickled_still_loads():
    pytest.importorskip("numpy._core", reason="the fixture holds arrays that numpy 2 pickled")
    stored = pickle.loads((FIXTURES / "v2-objects.pickle").read_bytes())
    assert isinstance(stored["error"], ByteSpanError)
    assert stored["lm"].score("the cat").tolist() == pytest.approx(stored["scores"])
    assert stored["trainer"].train_from_counts(stored["counts"]).tokenize("the cat") == stored["tokens"]
    superwords = stored["superwords"].train_from_iterator(["the cat sat on the mat", "the dog sat on the log"] * 20)
    assert superwords.backend_tokenizer.model.continuing_subword_prefix == ""
