"""`min_documents`, `forbidden`, `added_tokens` and the roles of chats."""

import json
import pickle
import random
import re
import shutil
import warnings
from collections import Counter

import pytest
from small_counts import stored
from tokenizers import AddedToken
from transformers import AutoTokenizer

from bytespan_hf import ByteSpanError, ByteSpanTrainer, Encoder, export, read_files, score_dataset, score_files

SECRET = "zqxSecretKeyName"
METHODS = ["pruning", "frequency", "incremental", "seeding"]


def trainer(size=1300, **settings):
    return ByteSpanTrainer(size, show_progress=False, **settings)


@pytest.fixture(scope="module")
def leaky(texts):
    return [*texts[:150], f" {SECRET}\n" * 300]


def documents_using(tokenizer, texts):
    return Counter(index for ids in tokenizer(texts).input_ids for index in set(ids))


def learned_texts(tokenizer):
    encoder = Encoder(tokenizer)
    texts = (encoder.decode([index]) for index in range(len(tokenizer)) if index not in tokenizer.added_tokens_decoder)
    return [text for text in texts if len(text) > 2]


@pytest.mark.parametrize(
    "settings", [{}, {"superwords": True}, {"pre_tokenizer": r"regex: ?\w+"}, {"normalizer": "nfkc"}]
)
def test_every_learned_token_is_used_in_enough_documents(leaky, settings):
    def fewest_documents(**options):
        tokenizer = trainer(**settings, **options).train_from_iterator(leaky)
        assert len(tokenizer) == 1300
        documents = documents_using(tokenizer, leaky)
        return min(documents[index] for index in range(259 if settings.get("superwords") else 515, 1300))

    assert fewest_documents() < 3 <= fewest_documents(min_documents=3)


def test_the_file_is_the_same_for_any_order_threads_and_kind_of_input(leaky, lm, tmp_path):
    expected = trainer(min_documents=3).train_from_iterator(leaky, lm).get_vocab()
    shuffled = random.Random(0).sample(leaky, len(leaky))
    assert trainer(min_documents=3, num_threads=3).train_from_iterator(iter(shuffled), lm).get_vocab() == expected
    stats = score_dataset(shuffled, lm, show_progress=False)
    assert (
        trainer(min_documents=3, num_threads=1).train_from_dataset(stats.to_iterable_dataset()).get_vocab() == expected
    )
    stats.to_parquet(tmp_path / "stats.parquet")
    trainer(min_documents=3).train_to_folder(tmp_path / "stats.parquet", tmp_path / "out", vocab_sizes=[900, 1300])
    assert AutoTokenizer.from_pretrained(tmp_path / "out" / "1300").get_vocab() == expected


def test_only_documents_that_are_trained_on_count_and_each_once(leaky):
    groups = {"own": leaky, "unused": [f" {SECRET}"] * 9}
    rows = [{"text": text, "times": 5} for text in leaky] + [{"text": f" {SECRET}", "times": 0}] * 9
    for tokenizer in (
        trainer(min_documents=3, group_weights={"unused": 0}).train_from_iterator(groups),
        trainer(min_documents=3, weight_column="times").train_from_iterator(rows),
    ):
        assert len(tokenizer.encode(f" {SECRET}")) > 3
    assert len(trainer(min_documents=3).train_from_iterator(groups).encode(f" {SECRET}")) == 1


def test_min_documents_says_what_it_cannot_do(leaky):
    with pytest.raises(ByteSpanError, match="needs the text"):
        trainer(min_documents=3).train_from_counts(trainer(min_documents=3).count_text(leaky))
    with pytest.raises(ByteSpanError, match="cannot honour min_documents"):
        trainer(min_documents=3, method="frequency")
    with pytest.raises(ByteSpanError, match=r"only 1 document .* A document is a row"):
        trainer(min_documents=3).train_from_iterator(["".join(leaky)])
    with pytest.warns(UserWarning) as caught:
        tokenizer = trainer(5000, min_documents=3).train_from_iterator(leaky[:9])
    assert "keep out many good tokens" in str(caught[0].message)
    assert f"{len(tokenizer):,} tokens, not 5,000" in str(caught[1].message)


@pytest.mark.parametrize("method", METHODS)
def test_no_learned_token_holds_a_forbidden_match(stats, method):
    patterns = ["the", re.compile("ION$", re.I), r"\*{3}"]
    settings = {"size": 1000, "method": method, "min_frequency": 2}

    def matches(tokenizer):
        return [text for text in learned_texts(tokenizer) if any(re.search(each, text) for each in patterns)]

    assert len(matches(trainer(**settings).train_from_dataset(stats))) > 2
    tokenizer = trainer(forbidden=patterns, **settings).train_from_dataset(stats)
    assert (matches(tokenizer), len(tokenizer)) == ([], 1000)
    assert tokenizer.decode(tokenizer.encode("the nation ****")) == "the nation ****"


def test_forbidden_patterns_are_not_published_or_lost(leaky, tmp_path):
    tokenizer = trainer(forbidden=[SECRET[:5]]).train_from_iterator(leaky)
    tokenizer.save_pretrained(tmp_path)
    assert not any(SECRET[:5] in file.read_text("utf-8") for file in tmp_path.iterdir())
    with pytest.raises(ByteSpanError, match="Give forbidden= again"):
        tokenizer.train_new_from_iterator(leaky, 900)


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"forbidden": "abc"}, r"Write \['abc'\]"),
        ({"forbidden": ["("]}, "not a regular expression"),
        ({"forbidden": [b"a"]}, "not a regular expression"),
        ({"forbidden": [r"\d*"]}, "matches empty text"),
        ({"forbidden": ["kin"], "required_tokens": [" kinase"]}, "' kinase' is required"),
        ({"forbidden": ["猫"], "initial_alphabet": ["猫"]}, "is required"),
        ({"added_tokens": "<a>"}, "must be a list"),
        ({"added_tokens": [""]}, "non-empty"),
        ({"added_tokens": ["<a>", "<a>"]}, "given twice"),
        ({"added_tokens": ["<a>"], "eos_token": "<a>"}, "special=True"),
        ({"added_tokens": ["a"]}, "a token of the vocabulary already"),
        ({"added_tokens": ["##s"]}, "also how the vocabulary spells"),
        ({"reserved_tokens": 1000}, "too small"),
        ({"reserved_tokens": -1}, "whole number"),
    ],
)
def test_impossible_settings_are_refused(settings, cause):
    with pytest.raises(ByteSpanError, match=cause):
        trainer(**settings)


@pytest.mark.parametrize("settings", [{}, {"continuing_subword_prefix": ""}, {"method": "seeding"}])
def test_added_tokens_take_the_last_ids_and_survive_decoding(texts, settings, tmp_path):
    added = ["<tool_call>", AddedToken("<|end|>", special=True), "the", "<é>"]
    configured = trainer(1280, added_tokens=added, reserved_tokens=2, eos_token="<|end|>", **settings)
    corpus = [f"<tool_call>{text}" for text in texts[:150]]
    pickle.loads(pickle.dumps(configured)).train_from_iterator(corpus).save_pretrained(tmp_path / "out")
    tokenizer = AutoTokenizer.from_pretrained(tmp_path / "out")
    names = [*map(str, added), "<|reserved_0|>", "<|reserved_1|>"]
    assert tokenizer.convert_tokens_to_ids(names) == list(range(1274, 1280))
    assert len(tokenizer) == tokenizer.vocab_size == 1280 and tokenizer.eos_token_id == 1275
    ids = tokenizer.encode("a<tool_call> other<é><|reserved_1|><|end|>")
    assert tokenizer.decode(ids, skip_special_tokens=True) == "a<tool_call> other<é>"
    assert Encoder(tmp_path / "out").encode(tokenizer.decode(ids), allowed_special="all") == ids
    assert not any("tool_call" in text for text in learned_texts(tokenizer))
    assert export(tmp_path / "out", "tokenizers-1", tmp_path / "export", texts=corpus[:5])["agreeing"] == 5


def test_added_tokens_work_with_counts_extension_and_retraining(texts, stats):
    settings = {"added_tokens": ["<tool_call>", "the"], "reserved_tokens": 1}
    tokenizer = trainer(**settings).train_from_counts(trainer().count(stats))
    assert (len(tokenizer), tokenizer.encode("the")) == (1300, [1298])
    extended = trainer(1400, required_tokens=tokenizer, **settings).train_from_iterator(texts)
    assert len(extended) == 1400 and tokenizer.get_vocab().items() <= extended.get_vocab().items()
    again = tokenizer.train_new_from_iterator(texts, 900, show_progress=False)
    assert again.decode([897, 898, 899], skip_special_tokens=True) == "<tool_call>the"


def test_the_flags(leaky, run_cli, tmp_path):
    (tmp_path / "rows.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in leaky))
    flags = "--vocab-size 1300 --min-documents 3 --forbid ing --added-token <a> --added-token <b> --reserved-tokens 4"
    assert run_cli("train", tmp_path / "rows.jsonl", "-o", tmp_path / "out", *flags.split()).code == 0
    expected = trainer(min_documents=3, forbidden=["ing"], added_tokens=["<a>", "<b>"], reserved_tokens=4)
    assert (
        AutoTokenizer.from_pretrained(tmp_path / "out").get_vocab() == expected.train_from_iterator(leaky).get_vocab()
    )


def test_a_token_that_would_become_special_is_warned_of():
    with pytest.warns(UserWarning, match="'<tool_call>' has special=False.*added_tokens"):
        trainer(special_tokens=[AddedToken("<tool_call>", special=False)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        trainer(special_tokens=[AddedToken("<mask>", lstrip=True), AddedToken("<a>", special=True), "<b>"])


def test_chats_teach_their_roles(texts, lm):
    chats = [{"messages": [{"role": "assistant", "content": text}]} for text in texts]
    chats += [{"messages": [{"role": "moderator", "content": "Last."}]}] * 2
    shared = [{"conversations": [{"from": name, "value": text}]} for text in texts for name in ("gpt", "zuleika")]
    for tokenizer in (
        trainer(min_documents=2).train_from_iterator({"chats": chats, "shared": shared}),
        trainer(method="frequency").train_from_iterator({"chats": chats, "shared": shared}),
    ):
        assert [len(tokenizer.encode(role)) for role in ("assistant", "moderator", "gpt")] == [1, 1, 1]
        assert len(tokenizer.encode("zuleika")) > 1 and len(tokenizer) == 1300
    stats = score_dataset(chats, lm, show_progress=False)
    assert stats[0]["text"] == texts[0]
    tokenizer = trainer(forbidden=["moder"]).train_from_dataset(stats)
    assert len(tokenizer.encode("assistant")) == 1 < len(tokenizer.encode("moderator"))


def test_chats_that_several_jobs_scored_teach_every_role(texts, lm, tmp_path):
    jobs = []
    for role, part in (("assistant", texts[::2]), ("moderator", texts[1::2])):
        chats = tmp_path / f"{role}.jsonl"
        chats.write_text("\n".join(json.dumps({"messages": [{"role": role, "content": text}]}) for text in part))
        jobs.append(tmp_path / role)
        score_files(chats, jobs[-1], lm=lm, shard_bytes=50_000, show_progress=False)
    shards = sorted(tmp_path.glob("*/*.parquet"))
    assert len(shards) > 2
    (tmp_path / "all").mkdir()
    for index, shard in enumerate(shards):
        shutil.copy(shard, tmp_path / "all" / f"{index}.parquet")
    counter = trainer(threshold=1.0)
    for counts in (
        counter.count_files(jobs),
        counter.count_files(tmp_path / "all"),
        counter.count_files(jobs[0]) + counter.count_files(jobs[1]),
        counter.count({job.name: read_files(job) for job in jobs}),
    ):
        assert stored(counts)[0]["provenance"]["reading_for_scoring"]["files"] == 2
        tokenizer = counter.train_from_counts(counts)
        assert [len(tokenizer.encode(role)) for role in ("assistant", "moderator")] == [1, 1]
    of_one_job = counter.count_files(shards[0]) + counter.count_files(shards[1])
    assert stored(of_one_job)[0]["provenance"]["reading_for_scoring"]["files"] == 1


@pytest.mark.parametrize("method", ["pruning", "frequency"])
def test_training_warns_of_many_rare_tokens(texts, method):
    with pytest.warns(UserWarning, match="Many of the learned tokens are rare") as caught:
        tokenizer = trainer(3000, method=method, continuing_subword_prefix="").train_from_iterator(texts[:200])
    uses = Counter(index for ids in tokenizer(texts[:200]).input_ids for index in ids)
    learned = range(259 if method == "pruning" else 515, 3000)
    share = sum(uses[index] < 10 for index in learned) / len(learned)
    assert f"uses {share:.0%} of them" in str(caught[0].message)
    advised = int(re.search(r"to about ([\d,]+),", str(caught[0].message))[1].replace(",", ""))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        trainer(advised, method=method, continuing_subword_prefix="").train_from_iterator(texts[:200])


@pytest.mark.parametrize(
    "settings", [{}, {"continuing_subword_prefix": ""}, {"method": "frequency"}, {"method": "incremental"}]
)
@pytest.mark.parametrize("repeats", [3, 30])
def test_one_step_ends_the_advice_on_the_size(settings, repeats):
    texts = ["one two three", "two or three"] * repeats
    with pytest.warns(UserWarning, match="lower vocab_size") as caught:
        trainer(4000, **settings).train_from_iterator(texts)
    advised = int(re.search(r"vocab_size to (?:about )?(\d+)", str(caught[0].message))[1])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*vocab_size")
        assert len(trainer(advised, **settings).train_from_iterator(texts)) == advised
