import re
import warnings
from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import plain
import plain_pruning
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bytespan_hf import ByteSpanTrainer
from bytespan_hf.evaluation import train_baselines
from bytespan_hf.vocab.pruning import matching_for
from bytespan_hf.vocab.pruning.candidates import find_candidates
from bytespan_hf.vocab.pruning.lexicon import lexicon_shares
from bytespan_hf.vocab.pruning.misses import miss_chances
from bytespan_hf.vocab.pruning.prices import Prices
from bytespan_hf.vocab.pruning.signal import smoothed_shares
from bytespan_hf.vocab.pruning.words import weighted_words
from bytespan_hf.vocab.pruning.worth import Matching
from bytespan_hf.vocab.request import tokens_of

BASE = 515
pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus|prefix)")
corpora = st.lists(st.text("aabc ", min_size=1, max_size=25), min_size=1, max_size=8)


def request_of(chosen):
    return chosen._request(chosen._pipeline())


def words_of(counts, request):
    """The corpus's words alone, with none that stand for the start of a text."""
    return weighted_words(counts, replace(request, has_prefix=False))[0]


def trainer(size=1500, **settings):
    return ByteSpanTrainer(size, show_progress=False, **settings)


def prepared(texts, seed=0, **settings):
    settings = {"pre_tokenizer": "words"} | settings
    random = np.random.default_rng(seed)
    counts = trainer(**settings).count(
        [{"text": t, "surprisal": random.random(len(t.encode())).tolist()} for t in texts]
    )
    request = request_of(trainer(**settings))
    words = words_of(counts, request)
    candidates = find_candidates(words.text, words.weighted_counts, request)
    return words, candidates, tokens_of(candidates.spans(words.text, np.arange(candidates.size)))


@given(corpora, st.integers(1, 3), st.integers(2, 9), st.sampled_from(["##", ""]))
def test_candidates_are_whole_words_and_shared_strings(texts, min_frequency, longest, prefix):
    settings = {"min_frequency": min_frequency, "max_token_length": longest, "continuing_subword_prefix": prefix}
    words = Counter(word for text in texts for word in plain.pretokens(text, pattern="words"))
    places, occurrences = Counter(), Counter()
    for word, count in words.items():
        for start in range(len(word)):
            for end in range(start + 2, min(len(word), start + longest) + 1):
                token = word[start:end], int(start > 0 and bool(prefix))
                places[token], occurrences[token] = places[token] + 1, occurrences[token] + count
    expected = [
        token
        for token in sorted(places, key=lambda token: token[::-1])
        if occurrences[token] >= min_frequency and (places[token] > 1 or (token[0] in words and not token[1]))
    ]
    assert prepared(texts, **settings)[2][1:] == expected


def test_candidates_do_not_straddle_characters():
    tokens = [text for text, _ in prepared(["中文字 中文书 说中文"] * 2)[2][1:]]
    assert "中文".encode() in tokens
    assert "中".encode()[:2] in tokens
    assert "中文".encode()[:4] not in tokens
    assert "中文".encode()[1:] not in tokens


def plain_cost(matching, vocabulary):
    """The words' expected cost. `vocabulary` gives each token's chance of missing."""

    def rest(word, start, place):
        if place == len(word):
            return 0
        here = {end: vocabulary.get((word[place:end], int(place > 0))) for end in range(place + 2, len(word) + 1)}
        here = {place + 1: 0} | {end: chance for end, chance in here.items() if chance is not None}
        # Between two neighbouring chances, every draw gives the same match.
        draws = pairwise(sorted({*here.values(), 1}))
        after = sum(
            (high - low) * rest(word, start, max(end for end in here if here[end] <= low)) for low, high in draws
        )
        shares, neutral_share, strengths = matching.prices
        return 1 + strengths[0] * (neutral_share - int(shares[start + place])) + after

    rest, entries = cache(rest), matching.words.text
    words = zip(entries.strings().to_pylist(), entries.starts, matching.words.weights, strict=True)
    return sum(weight * rest(word, start, 0) for word, start, weight in words)


@given(corpora, st.integers(0), st.sampled_from([0, 1, 2.5]))
def test_worth_is_the_exact_change_in_cost(texts, seed, boundary_weight):
    words, candidates, tokens = prepared(texts, seed)
    kept = np.random.default_rng(seed).random(candidates.size) < 0.4
    kept[0] = True
    # Large weights, so that rounding to whole units hides nothing.
    words, misses = replace(words, weights=words.weights << 20), miss_chances(words, candidates)
    prices = Prices(words.cut_shares, 100, np.full(len(words.text), boundary_weight / 255))
    matching = Matching(words, candidates, misses, prices, 2)
    chances = dict(zip(tokens[1:], misses[1:].tolist(), strict=True))
    vocabulary, worth = (
        {tokens[index]: chances[tokens[index]] for index in np.flatnonzero(kept)[1:]},
        matching.worth(kept),
    )
    assert worth[0] == pytest.approx(plain_cost(matching, vocabulary), abs=1000)
    spelled = words.text.strings().to_pylist()
    for token, found in zip(tokens[1:], worth[1:], strict=True):
        # Two uses in one word are valued one at a time, which is not exact.
        if all(sum(word.startswith(token[0], place) for place in range(1, len(word))) < 2 for word in spelled):
            without = plain_cost(matching, {other: vocabulary[other] for other in vocabulary.keys() - {token}})
            assert found == pytest.approx(
                without - plain_cost(matching, vocabulary | {token: chances[token]}), abs=1000
            )


@given(corpora, st.integers(0))
def test_uses_are_those_of_plain_longest_prefix_matching(texts, seed):
    words, candidates, tokens = prepared(texts, seed)
    kept = np.random.default_rng(seed).random(candidates.size) < 0.4
    vocabulary, expected = {tokens[index] for index in np.flatnonzero(kept) if index}, Counter()
    for word in (word for text in texts for word in plain.pretokens(text, pattern="words")):
        place = 0
        while place < len(word):
            found = [
                word[place:end]
                for end in range(place + 2, len(word) + 1)
                if (word[place:end], int(place > 0)) in vocabulary
            ]
            expected.update((text, int(place > 0)) for text in found[-1:])
            place += len(found[-1]) if found else 1
    uses = Matching(words, candidates, miss_chances(words, candidates), None, 1).uses(kept)
    assert Counter(dict(zip(tokens[1:], uses[1:], strict=True))) == expected


def test_a_string_misses_less_the_more_documents_hold_it_and_never_less_than_its_prefix():
    words, candidates, tokens = prepared(["once", *["twice"] * 2, *["often"] * 9, *["always"] * 99])
    misses = miss_chances(words, candidates)
    once, twice, often, always = (misses[tokens.index((word, 0))] for word in (b"once", b"twice", b"often", b"always"))
    assert 1 > once > twice > often > always == 0
    assert (misses >= misses[candidates.parents]).all()


@given(st.lists(st.text("aé中 ", min_size=2, max_size=12), min_size=1, max_size=8), st.integers(0))
def test_shares_are_drawn_towards_those_of_other_places_with_the_same_context(texts, seed):
    words = prepared([*texts, "aé中" * 600], seed)[0]
    places = [
        (start + len(word[:index].encode()), word, index, scored)
        for word, start, scored in zip(
            map(bytes.decode, words.text.strings().to_pylist()), words.text.starts, words.scored, strict=True
        )
        for index in range(1, len(word))
    ]
    own = {place: int(words.cut_shares[place]) for place, *_ in places}
    others = dict.fromkeys(own, sum(own.values()) // len(own))
    for before, after in ((2, 1), (3, 2)):
        context = {place: (word[max(i - before, 0) : i], word[i : i + after]) for place, word, i, _ in places}
        alike = {
            place: [own[other] for other in own if other != place and context[other] == context[place]] for place in own
        }
        others = {place: (sum(alike[place]) + others[place]) // (len(alike[place]) + 1) for place in own}
    shares, correlation = smoothed_shares(words, slots_a_byte=1 << 12)
    assert [shares[place] for place in own] == [
        (n * own[place] + 2 * others[place]) // (n + 2) for place, _, _, n in places
    ]
    assert correlation == pytest.approx(max(0, np.corrcoef(list(own.values()), list(others.values()))[0, 1]))


def test_cut_shares_are_how_often_a_span_starts_there():
    rows = [{"text": "abc", "surprisal": [3, 2, 1]}] + [{"text": "abc", "surprisal": [3, 1, 2]}] * 3
    settings = trainer(constraint="monotonic", pre_tokenizer="words")
    assert words_of(settings.count(rows), request_of(settings)).cut_shares.tolist() == [255, 0, 191]


def morphemic_rows(seed):
    """Words of a few shared parts, and a signal that mostly rises where a part starts."""
    random = np.random.default_rng(seed)
    parts = ["".join(random.choice(list("abcde"), size)) for size in random.integers(1, 5, 14)]
    rows = []
    for _ in range(random.integers(3, 12)):
        row = [
            part
            for _ in range(9)
            for part in [random.choice([" "] * 9 + ["   "]), *random.choice(parts, random.integers(1, 4))]
        ]
        values = [3 - place + random.normal() for part in row for place in range(len(part))]
        rows.append({"text": "".join(row), "own": values})
    return rows


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from([3, 20, 45, 70]), st.sampled_from([0, 0.7, 1]))
def test_the_plain_version_learns_the_same_vocabulary(seed, size, lexicon_weight):
    options = {"continuing_subword_prefix": "", "signal": "own", "lexicon_weight": lexicon_weight, "min_documents": 1}
    chosen = trainer(259 + size, constraint="monotonic", **options)
    counts, request = chosen.count(morphemic_rows(seed)), request_of(chosen)
    words = weighted_words(counts, request)[0]
    spellings = [text.decode() for text in words.text.strings().to_pylist()]

    def by_word(values):
        return {
            text: values[start : start + len(text)].tolist()
            for text, start in zip(spellings, words.text.starts, strict=True)
        }

    signal, correlation = smoothed_shares(words)
    numbers = (words.text.counts.tolist(), words.weights.tolist(), words.documents.tolist())
    plain_words = list(map(plain_pruning.Word, spellings, *numbers, by_word(signal).values()))

    lexicon = by_word(lexicon_shares(words.text, words.weights, matching_for(words, request).candidates, 2))
    expected = plain_pruning.second_opinion(plain_words, plain_pruning.find_candidates(plain_words)[0])
    # The two multiply in another order, so a share may be rounded the other way.
    assert all(lexicon[text] == pytest.approx(expected[text], abs=1) for text in spellings)
    costs = plain_pruning.prices(plain_words, lexicon, size, correlation, lexicon_weight)
    learned = plain.learned_tokens(chosen.train_from_counts(counts), 259)
    assert {text.decode() for text, _ in learned} == plain_pruning.prune(plain_words, size, costs)


@pytest.mark.parametrize(
    "stems", [["walk", "jump", "talk", "pack", "lift", "mark"], ["ход", "лес", "мир", "дом", "кот", "сад"]]
)
def test_the_second_opinion_cuts_between_recurring_units_and_never_inside_a_character(stems):
    endings = ["", "ing", "ed", "ую", "able", "ость"]
    words, candidates, _ = prepared(
        [f"{stem}{ending}" for stem in stems for ending in endings] * 2, continuing_subword_prefix=""
    )
    shares = lexicon_shares(words.text, words.weights, candidates, 1)
    for text, start in zip(words.text.strings().to_pylist(), words.text.starts, strict=True):
        stem = next(stem.encode() for stem in stems if text.startswith(stem.encode()))
        cuts = np.flatnonzero(shares[start : start + len(text)] > 127).tolist()
        assert cuts[:2] == ([0] if text == stem else [0, len(stem)])
        assert not any(text[cut] & 0xC0 == 0x80 for cut in cuts)


@pytest.mark.parametrize("options", [{}, {"superwords": True}], ids=str)
def test_the_second_opinion_changes_the_file_but_not_with_row_order_or_threads(texts, options):
    def vocabulary(rows, **more):
        return trainer(**options, **more).train_from_iterator(rows).get_vocab()

    assert (
        vocabulary(texts, num_threads=1)
        == vocabulary(texts[::-1], num_threads=3)
        != vocabulary(texts, lexicon_weight=0)
    )


def token_count(tokenizer, texts):
    return sum(len(encoding.ids) for encoding in getattr(tokenizer, "backend_tokenizer", tokenizer).encode_batch(texts))


def test_it_needs_fewer_tokens_than_the_papers_methods_and_bpe_wp(texts):
    training, held_out = [text for index, text in enumerate(texts) if index % 5], texts[::5]
    counts = trainer().count_text(training)
    ours = token_count(trainer().train_from_counts(counts), held_out)
    others = [trainer(method=method).train_from_counts(counts) for method in ("frequency", "seeding")]
    assert all(ours < token_count(other, held_out) for other in [*others, train_baselines(training, 1500)["BPE-WP"]])


@pytest.mark.parametrize("constraint", ["global", "monotonic", "combined"])
def test_limits_hold_under_every_constraint(stats, constraint):
    tokenizer = trainer(900, constraint=constraint, min_frequency=30, max_token_length=4).train_from_dataset(stats)
    corpus = "\0".join(stats["text"]).encode()
    assert len(tokenizer) == 900
    for text, _ in plain.learned_tokens(tokenizer, BASE):
        assert len(text) <= 4
        assert len(list(_places(corpus, text))) >= 30


def _places(corpus, text):
    place = corpus.find(text)
    while place >= 0:
        yield place
        place = corpus.find(text, place + 1)


def test_the_signal_decides_between_equal_choices_unless_its_weight_is_zero():
    stems = [first + second for first in "bcdfghj" for second in "klmnpqr"]

    def learned(values, **settings):
        rows = [{"text": stem + "xyz", "surprisal": values} for stem in stems]
        chosen = trainer(BASE + 1, constraint="monotonic", max_token_length=2, **settings)
        return plain.learned_tokens(chosen.train_from_dataset(rows), BASE)

    early, late = [1, 2, 5, 4, 6], [1, 2, 3, 5, 4]
    assert (learned(early, lexicon_weight=0), learned(late, lexicon_weight=0)) == ([(b"xy", 1)], [(b"yz", 1)])
    assert learned(early, boundary_weight=0) == learned(late, boundary_weight=0)


def test_balancing_helps_a_small_group(texts):
    small = [text.upper() for text in texts[:4]]
    rows = [{"text": text, "kind": "large"} for text in texts] + [{"text": text, "kind": "small"} for text in small]
    plain_count, balanced = (
        token_count(trainer(balance_by=by).train_from_iterator(rows), small) for by in (None, "kind")
    )
    assert balanced < 0.8 * plain_count


def test_a_word_that_one_document_repeats_counts_for_less():
    rows = [f"common words {'x' * index}" + (" spread" if index < 8 else "") for index in range(80)]
    counts = trainer().count_text([*rows, " bursty" * 8])
    words = words_of(counts, request_of(trainer()))
    seen = dict(zip(words.text.strings().to_pylist(), words.weights, strict=True))
    assert seen[b" bursty"] < seen[b" spread"] / 2


def test_too_many_candidates_raise_the_floor(stats):
    request = request_of(trainer(BASE + 10))
    words = words_of(trainer().count(stats), request)
    assert 10 < find_candidates(words.text, words.weighted_counts, replace(request, max_word_bytes=16_000)).size <= 1000


def tokens_against_bpe(train, held_out, size, **settings):
    ours = trainer(size, continuing_subword_prefix="", **settings).train_from_iterator(train)
    return token_count(ours, held_out) / token_count(train_baselines(train, size, like=ours)["BPE"], held_out)


def test_a_signal_that_is_noise_does_not_steer():
    rows = ["".join(np.random.default_rng(seed).choice(list("ACGT"), 1000)) for seed in range(70)]
    ratios = [tokens_against_bpe(rows[10:], rows[:10], 1024, boundary_weight=weight) for weight in (0, 0.01, 1)]
    assert max(ratios) < 0.95 and max(ratios) - min(ratios) < 0.01


def test_the_weight_acts_smoothly_from_zero(texts):
    counts = trainer().count_text(texts)
    none, little, usual = (set(trainer(boundary_weight=w).train_from_counts(counts).get_vocab()) for w in (0, 0.001, 1))
    assert len(none - little) < len(none - usual) / 3


def test_equal_rows_are_as_many_documents(texts):
    rows = " ".join(texts).split()
    assert tokens_against_bpe(rows[::2], rows[1::2], 1000) < 1
    words = words_of(trainer(pre_tokenizer="words").count_text(["the"] * 70 + ["a a a a"]), request_of(trainer()))
    assert dict(zip(words.text.strings().to_pylist(), words.documents, strict=True)) == {
        b"the": 70,
        b"a": 1,
        b" a": 1,
    }


def test_a_character_that_was_seen_once_is_a_candidate():
    assert ("語".encode(), 1) in prepared(["a語b", "ab"])[2]


def advice_for(texts, size, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tokenizer = trainer(size, **settings).train_from_iterator(texts)
    return tokenizer, " ".join(str(warning.message) for warning in caught)


def test_a_size_that_the_corpus_cannot_support_gets_a_size_that_it_can(texts):
    tokenizer, message = advice_for(texts, 12_000, continuing_subword_prefix="")
    unused, size = (
        int(n.replace(",", "")) for n in re.search(r"never uses ([\d,]+).*about ([\d,]+),", message).groups()
    )
    assert unused == len(set(range(259, 12_000)) - {token for ids in tokenizer(texts).input_ids for token in ids})
    assert advice_for(texts, size, continuing_subword_prefix="")[1] == ""


def test_training_says_what_the_prefix_costs_when_that_is_much(texts):
    tokenizer, message = advice_for(texts[::2], 1000)
    bare = trainer(1000, continuing_subword_prefix="").train_from_iterator(texts[::2])
    cost = 100 * (token_count(tokenizer, texts[1::2]) / token_count(bare, texts[1::2]) - 1)
    assert cost / 2 < float(re.search(r"costs about ([\d.]+)%.*--no-prefix", message)[1]) < 1.2 * cost
    assert "prefix" not in advice_for([" the cat sat on the mat"] * 200, 526)[1]


@pytest.mark.parametrize("sample_bytes", [None, 10_000, 20_000])
def test_tokens_that_stand_in_for_one_another_are_not_all_dropped(texts, sample_bytes):
    trainer = ByteSpanTrainer(1500, sample_bytes=sample_bytes, show_progress=False)
    rules = ["+" + "-" * width + "+\n" for width in range(40, 76, 3)]
    assert len(trainer.train_from_iterator(texts[::2] + rules).encode("+" + "-" * 60 + "+")) < 15
