import json
import re
from functools import cache

import numpy as np
import plain
import pytest
from hypothesis import given
from small_counts import stored
from transformers import AutoTokenizer

from bytespan_hf import ByteSpanError, ByteSpanTrainer
from bytespan_hf.evaluation import train_baselines

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus)")
METHODS = ["pruning", "frequency", "seeding", "incremental"]
CORPUS = [
    f"Note: one of the {n * 97} किताबें यहाँ हैं<|endoftext|>of the day, and of the {'ab'[n % 2]}ee" for n in range(40)
]


def trainer(size=700, **options):
    return ByteSpanTrainer(size, superwords=True, show_progress=False, **options)


@cache
def trained(method="pruning"):
    return trainer(method=method, max_digits=2, min_frequency=1).train_from_iterator(CORPUS)


def learned(tokenizer, first=259):
    return [plain.unspell(token) for token in tokenizer.convert_ids_to_tokens(list(range(first, len(tokenizer))))]


@given(plain.awkward_texts)
def test_every_string_comes_back(text):
    ids = trained().encode(text + " of the" * 40)
    assert trained().unk_token_id not in ids and trained().decode(ids) == text + " of the" * 40


def test_the_file_is_stock_wordpiece_with_no_prefix(tmp_path):
    trained().save_pretrained(tmp_path)
    model = json.loads((tmp_path / "tokenizer.json").read_bytes())["model"]
    assert (model["type"], model["continuing_subword_prefix"]) == ("WordPiece", "")
    stock = AutoTokenizer.from_pretrained(tmp_path)
    assert len(stock.tokenize(" किताबें यहाँ हैं")) == 1
    assert "| `superwords` | `True` |" in (tmp_path / "README.md").read_text("utf-8")
    # Runs stand for words, unless the user has split the text already.
    assert set(stock("of the day, and").word_ids()) == {0, 1}
    assert set(stock(["of", " the", " day"], is_split_into_words=True).word_ids()) == {0, 1, 2}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_crosses_words_but_no_digits_or_special_tokens(method):
    tokens = learned(trained(method), 259 if method == "pruning" else 515)
    assert any(re.search(rb"\S \S", token) for token in tokens)
    assert not any(re.search(rb"\d{3}|\d\D|\S ?\d\d|[<>|]", token) for token in tokens)


@pytest.mark.parametrize("constraint", ["global", "combined"])
@pytest.mark.parametrize("method", METHODS)
def test_no_token_ends_in_a_space_after_a_word_or_a_colon(stats, method, constraint):
    options = {"method": method, "constraint": constraint, "threshold": 1, "min_frequency": 2}
    tokens = learned(trainer(1400, **options).train_from_dataset(stats))
    assert len(tokens) == 1141 and not any(re.search(rb"\S +\Z", token) for token in tokens)


def test_the_papers_spans_cross_words_where_the_signal_says():
    rows = [{"text": "one of the best", "surprisal": [9, 8, 7, 9, 8, 7, 6, 9, 5, 4, 9, 8, 7, 6, 5]}]
    assert plain.table_of(trainer(constraint="monotonic").count(rows)) == {(b"one", b" of the", b" best"): 1}


def test_it_needs_fewer_tokens_than_two_stage_bpe(texts):
    # Its tokens may run on over the end of a line, and ours may not, so lines are not wrapped here.
    texts = [re.sub(r"(?<=\S)\n *(?=\S)", " ", text) for text in texts]
    train, held_out = [text for index, text in enumerate(texts) if index % 5], texts[::5]
    ours = trainer(2500).train_from_iterator(train).backend_tokenizer
    tokenizers = {"ours": ours, **train_baselines(train, 2500, like=ours)}
    tokens = {name: sum(map(len, each.encode_batch(held_out))) for name, each in tokenizers.items()}
    assert tokens["ours"] < tokens["Two-stage BPE"] < tokens["BPE"]


def test_counts_add_and_keep_to_the_budget_in_any_order(stats):
    whole = trainer(threshold=1).count(stats)
    assert sum(trainer(threshold=1).count(stats.shard(3, index)) for index in range(3)) == whole

    words = np.random.default_rng(0).choice(" ".join(stats["text"]).split(), (4000, 10))
    rows = [{"text": text, "surprisal": [len(text) % 3] * len(text.encode())} for text in map(" ".join, words)]
    one, other = (trainer(threshold=1, memory_budget=1 << 20, num_threads=threads) for threads in (1, 3))
    counts = one.count(rows)
    assert counts.floor > 1 and 2 * len(stored(counts)[1]["data"]) < 1 << 18
    assert one.train_from_counts(counts).get_vocab() == other.train_from_dataset(rows[::-1]).get_vocab()


def test_settings_that_do_not_go_with_superwords_are_refused():
    for options, message in (
        ({"continuing_subword_prefix": "##"}, "no prefix"),
        ({"pre_tokenizer": "o200k"}, "Leave out pre_"),
    ):
        with pytest.raises(ByteSpanError, match=message):
            trainer(**options)
    assert trainer(continuing_subword_prefix="", pre_tokenizer="general").count_text(CORPUS) == trainer().count_text(
        CORPUS
    )
    with pytest.raises(ByteSpanError, match="made with superwords=True"):
        ByteSpanTrainer(continuing_subword_prefix="").train_from_counts(trainer().count_text(CORPUS))


def test_the_commands(run_cli, texts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.txt").write_text("\n\n".join(texts[:40]), "utf-8")
    assert run_cli("train", "a.txt", "--superwords", "--vocab-size", "900", "-o", "out", "-q").code == 0
    assert " of the" in run_cli("show", "end of the list", "-t", "out").out.split("|")
    assert "Two-stage BPE" in run_cli("evaluate", "out", "--text", "a.txt", "--baselines", "a.txt", "-q").out
    assert run_cli("export", "out", "--to", "tokenizers-1", "--output", "one").code == 0
    assert (
        AutoTokenizer.from_pretrained("one")(texts[:9]).input_ids
        == AutoTokenizer.from_pretrained("out")(texts[:9]).input_ids
    )
