"""No setting is accepted and then ignored: each changes the result, or is refused, or is warned of."""

import json
import pickle
import threading
import warnings
from dataclasses import fields
from unittest import mock

import numpy as np
import pytest
from tokenizers import AddedToken, Regex, normalizers
from transformers import AutoTokenizer

from bytespan_hf import ByteSpanError, ByteSpanTrainer, SpanCounts

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus|prefix)", "ignore:Parity was not")
METHODS = ["pruning", "frequency", "seeding", "incremental"]
# For each setting, a value other than its default. A new setting must be added here or to HOW_IT_RUNS.
OTHER_VALUES = {
    "vocab_size": 1700,
    "min_frequency": 60,
    "special_tokens": ["<s>"],
    "limit_alphabet": 100,
    "initial_alphabet": ["語"],
    "continuing_subword_prefix": "@@",
    "end_of_word_suffix": "</w>",
    "max_token_length": 3,
    "signal": "entropy",
    "constraint": "monotonic",
    "threshold": 3.0,
    "threshold_percentile": 70,
    "margin": 1.0,
    "seed_fraction": 0.9,
    "boundary_weight": 5,
    "lexicon_weight": 0.1,
    "sample_bytes": 10_000,
    "required_tokens": [" kinase"],
    "added_tokens": ["<tool>"],
    "reserved_tokens": 2,
    "forbidden": ["e"],
    "min_documents": 4,
    "weight_column": "copies",
    "balance_by": "part",
    "group_weights": {"small": 3},
    "parity_texts": {"small": ["a statement, and another statement"], "large": ["an expression"]},
    "pre_tokenizer": "o200k",
    "max_digits": 1,
    "superwords": True,
    "normalizer": "nfc",
    "template": "$A <|endoftext|>",
    "chat_template": "chatml",
    "trim_offsets": True,
    "add_prefix_space": True,
    **{f"{role}_token": "<other>" for role in ("pad", "unk", "bos", "eos", "sep", "cls", "mask")},
}
NEED_GROUPS = ("group_weights", "parity_texts")
# These do not shape the tokenizer, or are what the test varies. Each has a test below, or in test_counts.py.
HOW_IT_RUNS = ("show_progress", "progress_format", "num_threads", "memory_budget", "method")


def trainer(**settings):
    return ByteSpanTrainer(**{"vocab_size": 1800, "show_progress": False, **settings})


def outcome(data, **settings):
    """The file, or None if the settings were refused or warned of."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has no effect")
        try:
            return trainer(**settings).train_from_dataset(data).backend_tokenizer.to_str()
        except (ByteSpanError, UserWarning) as error:
            assert any(name in str(error) for name in settings)
            return None


@pytest.fixture(scope="module")
def grouped(stats):
    labelled = stats.add_column("part", ["small" if row < 4 else "large" for row in range(len(stats))])
    return labelled.add_column("copies", [1 + row % 5 for row in range(len(stats))]).data.table


def test_every_setting_is_listed():
    assert {field.name for field in fields(ByteSpanTrainer)} == {*OTHER_VALUES, *HOW_IT_RUNS}


@pytest.mark.parametrize(
    "base",
    [
        *({"method": method} for method in METHODS),
        {"constraint": "global"},
        {"constraint": "monotonic"},
        {"threshold": 1.0},
        {"boundary_weight": 0},
        {"method": "seeding", "seed_fraction": 0},
    ],
    ids=str,
)
def test_each_setting_changes_the_file_or_says_that_it_does_not(grouped, base):
    # With too few tokens to choose from, the incremental method would take all of them whatever the settings.
    base = base | {"min_frequency": 2} if base.get("method") == "incremental" else base
    usual = outcome(grouped, **base)
    assert usual is not None
    ignored = []
    for name, value in OTHER_VALUES.items():
        # Without groups, these would only be refused.
        own_base = base | {"balance_by": "part"} if name in NEED_GROUPS else base
        before = outcome(grouped, **own_base) if name in NEED_GROUPS else usual
        after = outcome(grouped, **own_base | {name: value})
        if base.get(name) != value and after is not None and after == before:
            ignored.append(name)
        if base.get("method", "pruning") == "pruning" and name in NEED_GROUPS:
            assert after is not None
    assert ignored == []


def test_the_settings_for_how_a_job_runs(stats, capsys):
    trainer(show_progress=True, progress_format="json").count(stats)
    assert all(json.loads(line) for line in capsys.readouterr().err.splitlines() or ["{}"])
    trainer(show_progress=False, progress_format="json").count(stats)
    assert capsys.readouterr().err == ""
    started = []
    for threads in (1, 3):
        with mock.patch.object(threading.Thread, "start", autospec=True, side_effect=threading.Thread.start) as start:
            trainer(num_threads=threads, threshold=1).count(stats.repeat(30))
        started.append(start.call_count)
    assert started[0] < started[1]


def test_a_warning_comes_once_and_also_for_an_attribute_that_is_set_later(stats):
    with pytest.warns(UserWarning, match="seed_fraction=0.9 has no effect with method='pruning'"):
        chosen = trainer(seed_fraction=0.9)
    assert repr(chosen) == "ByteSpanTrainer(vocab_size=1800, show_progress=False, seed_fraction=0.9)"
    chosen.constraint, chosen.threshold = "monotonic", 1
    with pytest.warns(UserWarning, match="has no effect") as caught:
        chosen.train_from_dataset(stats)
    assert [str(each.message)[:11] for each in caught if "effect" in str(each.message)] == ["threshold=1"]


def test_options_for_reading_text_are_not_ignored_on_counts(stats, tmp_path, run_cli):
    trainer().count(stats).save(tmp_path / "a.counts")
    with pytest.warns(UserWarning, match="text_column='body' has no effect on files of counts"):
        trainer().train(tmp_path / "a.counts", text_column="body")
    stats.to_parquet(tmp_path / "a.parquet")
    result = run_cli("count", tmp_path / "a.parquet", "--trim-offsets", "-qo", tmp_path / "b.counts")
    assert "--trim-offsets has no effect on counts" in result.err


def test_a_whole_word_in_the_initial_alphabet_is_named():
    with pytest.warns(UserWarning, match="only the first of 'vpaddq'.*required_tokens"):
        trainer(initial_alphabet=["vpaddq"])


@pytest.mark.parametrize("flag", ["single_word", "lstrip", "rstrip", "normalized"])
@pytest.mark.parametrize("listed_too", [False, True])
def test_each_flag_of_an_added_token_reaches_the_saved_file(texts, tmp_path, flag, listed_too):
    chosen = trainer(special_tokens=["<mask>"] * listed_too, mask_token=AddedToken("<mask>", **{flag: True}))
    pickle.loads(pickle.dumps(chosen)).train_from_iterator(texts[:2]).save_pretrained(tmp_path)
    token = AutoTokenizer.from_pretrained(tmp_path).added_tokens_decoder[0]
    flags = {each: getattr(token, each) for each in ("single_word", "lstrip", "rstrip", "normalized")}
    assert flags == {each: each == flag for each in flags} and token.special


def test_flags_that_cannot_be_honoured_are_named():
    with pytest.raises(ByteSpanError, match="given twice, with different flags"):
        trainer(special_tokens=[AddedToken("<m>", rstrip=True)], mask_token=AddedToken("<m>", lstrip=True))
    with pytest.warns(UserWarning, match="normalized=True has no effect on '<m>' with add_prefix_space"):
        trainer(special_tokens=[AddedToken("<m>", normalized=True)], add_prefix_space=True)


def test_a_normalized_token_is_found_where_the_normalizer_writes_it(texts, tmp_path):
    options = {"normalizer": normalizers.Replace(Regex(r"\d+"), "<num>")}
    chosen = trainer(special_tokens=[AddedToken("<num>", normalized=True)], **options)
    chosen.train_from_iterator(texts[:9]).save_pretrained(tmp_path)
    loaded = AutoTokenizer.from_pretrained(tmp_path)
    assert loaded.encode("a1999") == [loaded.convert_tokens_to_ids("a"), 0]


def test_a_limit_on_length_does_not_end_a_phrase_inside_a_word():
    texts = [f"{lead} the Magellanic Clouds {lead}" for lead in ("see", "in", "of", "near")] * 20
    tokenizer = trainer(superwords=True, max_token_length=16).train_from_iterator(texts)
    learned = [tokenizer.decode([index]) for index in range(259, len(tokenizer))]
    phrases = [token for token in learned if " " in token[1:]]
    words = {word for text in texts for word in text.split()}
    assert " the Magellanic" in phrases
    assert all(any(word.endswith(phrase.split()[-1]) for word in words) for phrase in phrases)


@pytest.mark.parametrize("change", [{"superwords": True}, {"method": "incremental"}, {"method": "seeding"}])
def test_train_new_from_iterator_takes_settings_that_the_old_defaults_would_not_allow(tokenizer, texts, change):
    new = tokenizer.train_new_from_iterator(texts[:20], 900, show_progress=False, **change)
    assert change.items() <= new.training_record["settings"].items()


def test_paths_with_a_tilde_and_sizes_in_an_array(stats, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    counts = trainer().count(stats)
    counts.save("~/x.counts")
    assert SpanCounts.load("~/x.counts") == counts
    trainer().train_to_folder("~/x.counts", "~/out", vocab_sizes=np.array([600, 700]))
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["600", "700"]
    with pytest.raises(ByteSpanError, match="Give a list"):
        trainer().train_to_folder("~/x.counts", "~/out", vocab_sizes=600)
