"""No single document shapes the vocabulary, whichever way the text comes in."""

import csv
import json
import random
import re
import string
from collections import Counter
from functools import reduce
from operator import add

import datasets
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from paths import corpus
from small_counts import stored
from tokenizers.normalizers import Lowercase
from transformers import AutoTokenizer

from bytespan_hf import ByteSpanError, ByteSpanTrainer, Encoder, SpanCounts, score_dataset, score_files

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus)")
PUBLIC = [text[:1500] for text in corpus("english")]
ALPHABETS = [
    string.ascii_lowercase,
    string.ascii_letters + string.digits,
    "0123456789abcdef",
    string.digits + "-",
    string.ascii_letters + "+/=_.@",
    "qxzj vkw ",
    "бгджзклпфцчшщ",
    "龘靐齉齾爩鱻麤龗灪",
]


def trainer(size=2500, **settings):
    return ByteSpanTrainer(size, show_progress=False, **settings)


def planted(seed):
    """The public text, with a secret of each shape in a document of its own. Some of those come several times."""
    chance, texts, secrets = random.Random(seed), list(PUBLIC), []
    for alphabet in ALPHABETS:
        secret = "".join(chance.choices(alphabet, k=chance.choice([8, 20, 40, 90])))
        around = chance.choices([" {}", "\nkey={};", ' "{}"', "<|endoftext|>{} "], k=chance.choice([3, 30, 400]))
        private = chance.choice(PUBLIC)[:200] + "".join(around).format(*[secret] * len(around))
        texts += [private] * chance.choice([1, 1, 3])
        secrets.append(secret)
    return chance.sample(texts, len(texts)), secrets


def learned(tokenizer):
    encoder = Encoder(tokenizer)
    ids = set(range(len(tokenizer))) - set(tokenizer.added_tokens_decoder)
    return {data for data in map(encoder.decode_single_token_bytes, ids) if len(data) > 1}


def of_one_document(tokenizer, texts):
    """The rule itself, as a plain loop."""
    documents = [text.encode() for text in set(texts)]

    def is_shared(token):
        holders = (document for document in documents if token in document)
        return next(holders, None) and next(holders, None)

    return {token for token in learned(tokenizer) if not is_shared(token)}


def as_json_lines(texts, path):
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    return path


def through_mixed_files(texts, folder, lm, **settings):
    """Copies fall in files of different formats."""
    files = [as_json_lines(texts[::4], folder / "a.jsonl"), folder / "b.csv", folder / "c.parquet"]
    with open(files[1], "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("id", "text"), *enumerate(texts[1::4])])
    pq.write_table(pa.table({"text": texts[2::4]}), files[2])
    for number, text in enumerate(texts[3::4]):
        files.append(folder / f"{number}.txt")
        files[-1].write_bytes(text.encode() + b"\n")
    return trainer(**settings).train(files)


def through_a_stats_dataset(texts, folder, lm, **settings):
    stats = score_dataset(texts, lm, show_progress=False)
    return trainer(**settings).train_from_dataset(stats.to_iterable_dataset(num_shards=3))


def through_a_job_array(texts, folder, lm, **settings):
    for job in range(3):
        trainer(threshold=1).count_text(texts[job::3], lm).save(folder / f"{job}.counts")
    return trainer(**settings).train(folder / "*.counts")


def through_thinned_counts(texts, folder, lm, **settings):
    filler = random.Random(0)
    noise = [" ".join("".join(filler.choices("aeiourst", k=9)) for _ in range(150)) for _ in range(120)]
    parts = [trainer(threshold=1, memory_budget=1 << 20).count_text(texts[job::2] + noise, lm) for job in range(2)]
    assert all(part.floor > 1 for part in parts)
    texts += [f"{text} " for text in noise] + noise
    return trainer(memory_budget=1 << 20, **settings).train_from_counts(sum(parts))


def on_texts(make=list, **own):
    return lambda texts, folder, lm, **settings: trainer(**own, **settings).train_from_iterator(make(texts))


WAYS_IN = {
    "list": on_texts(),
    "stream": on_texts(iter, continuing_subword_prefix="", num_threads=3),
    "dataset": on_texts(lambda texts: datasets.Dataset.from_dict({"body": texts})),
    "chats": on_texts(lambda texts: [{"messages": [{"role": "user", "content": text}]} for text in texts]),
    "sample": on_texts(sample_bytes=20_000),
    "groups": on_texts(lambda texts: {"a": iter(texts[::2]), "b": iter(texts[1::2])}, group_weights={"b": 3}),
    "weights": on_texts(lambda texts: [{"text": text, "n": len(text) % 9 + 1.5} for text in texts], weight_column="n"),
    "superwords": on_texts(superwords=True),
    "own pattern": on_texts(pre_tokenizer=r"regex: ?\w+"),
    "files": through_mixed_files,
    "stats": through_a_stats_dataset,
    "job array": through_a_job_array,
    "memory budget": through_thinned_counts,
}


@pytest.mark.parametrize(("seed", "way"), list(enumerate(WAYS_IN)))
def test_no_piece_of_a_planted_secret_is_learned(seed, way, lm, tmp_path):
    texts, secrets = planted(seed)
    tokenizer = WAYS_IN[way](texts, tmp_path, lm)
    assert len(tokenizer) == 2500
    # A role is the one string that is not in the text.
    assert of_one_document(tokenizer, texts) <= {b"user"}
    leaked = of_one_document(WAYS_IN[way](texts, tmp_path, lm, min_documents=1), texts)
    assert any(token in secret.encode() for token in leaked for secret in secrets)


SECRET = "zqxSecretKeyName"


def holds_a_piece(tokenizer, secret=SECRET):
    return any(secret[start : start + 4] in token for token in tokenizer.get_vocab() for start in (0, 1, 2, 7))


@pytest.mark.parametrize("min_documents", [None, 2])
def test_a_long_file_is_one_document_however_it_is_cut(min_documents, lm, tmp_path):
    long = f"the same, and {SECRET} again.\n" * 40_000
    (tmp_path / "long.txt").write_bytes(long.encode())
    files = [tmp_path / "long.txt", as_json_lines([*PUBLIC, long], tmp_path / "rows.jsonl")]
    assert not holds_a_piece(trainer(min_documents=min_documents).train(files))
    score_files(files, tmp_path / "stats", lm=lm, shard_bytes=500_000, show_progress=False)
    assert not holds_a_piece(trainer(min_documents=min_documents).train(tmp_path / "stats"))


@pytest.mark.parametrize("min_documents", [None, 3])
def test_copies_count_once_unless_they_are_a_few_words(min_documents):
    def is_learned(*rows):
        return holds_a_piece(trainer(min_documents=min_documents).train_from_iterator([*PUBLIC, *rows]))

    assert not is_learned(*[f" {SECRET}" * 50] * 9)
    assert is_learned(*[f" {SECRET}" * size for size in (50, 51, 52)])
    assert is_learned(*[f"A {SECRET}"] * 30)
    assert not is_learned(f" {SECRET}<|endoftext|> {SECRET} {SECRET[:-5]}")


def test_neither_order_nor_sharding_nor_threads_change_the_counts(lm):
    words = [word for text in PUBLIC for word in re.findall(r"\S+ \S+ \S+ \S+ \S+ \S+ \S+ \S+ \S+", text)]
    texts = [*planted(0)[0], *words]
    shuffled = random.Random(1).sample(texts, len(texts))
    whole = trainer(threshold=1, num_threads=1).count_text(texts, lm)
    parts = [trainer(threshold=1, num_threads=3).count_text(shuffled[job::5], lm) for job in range(5)]
    for name, array in stored(reduce(add, parts))[1].items():
        assert (array == stored(whole)[1][name]).all(), name


def own_language(number):
    """Text in a script of its own."""
    chance, letters = random.Random(number), [chr(0x4E00 + 20 * number + step) for step in range(20)]
    words = ["".join(chance.choices(letters, k=chance.randint(3, 6))) for _ in range(400)]
    return " ".join(chance.choices(words, k=1500))


WORDS = Counter(re.findall(r" [a-z]+", " ".join(PUBLIC)))
FEW_DOCUMENTS = {
    "book": (["\n".join(PUBLIC)], {}, "in 1 large document"),
    "copies of a book": (["\n".join(PUBLIC[:60])] * 60, {}, "in 1 large document"),
    "few languages": (list(map(own_language, range(20))), {}, "in 20 large documents"),
    "many languages": (list(map(own_language, range(70))), {}, "in 70 documents in a language"),
    "list of words": (list(WORDS), {}, "in rows of one word"),
    "word counts": ([{"text": word, "n": n} for word, n in WORDS.items()], {"weight_column": "n"}, "in rows of one"),
}


@pytest.mark.parametrize("name", FEW_DOCUMENTS)
def test_a_corpus_of_few_documents_pays_nothing_and_is_said_to_be_unprotected(name, lm):
    rows, settings, reason = FEW_DOCUMENTS[name]
    counts = trainer(**settings).count_text(rows, lm)
    ours, without = (trainer(min_documents=least, **settings).train_from_counts(counts) for least in (None, 1))
    assert ours.get_vocab() == without.get_vocab() and len(ours) == 2500
    assert f"Not protected: 100% of the text is {reason}" in counts.summary()


def test_a_toy_corpus_is_learned_whole():
    counts = trainer().count_text(["hello world", "farewell now"])
    assert trainer().train_from_counts(counts).tokenize("hello world") == ["hello", "Ġworld"]
    assert "Not protected: 100% of the text is in a few short rows" in counts.summary()


def test_an_exemption_covers_nothing_else(tmp_path):
    private = f"Dear Ada, {f' {SECRET}' * 99}"
    for name, text in {"book": "\n".join(PUBLIC), "letter": private}.items():
        (tmp_path / f"{name}.txt").write_bytes(text.encode())
    summary = trainer().train_to_folder(tmp_path / "*.txt", tmp_path / "out")
    assert "Not protected: 99% of the text is in 1 large document" in summary
    assert not holds_a_piece(AutoTokenizer.from_pretrained(tmp_path / "out"))
    assert "The rest was exempt" in (tmp_path / "out" / "README.md").read_text("utf-8")
    # A list of names is no language, where the other documents are ordinary ones.
    stray = own_language(0)
    others = [
        text[start : start + 400] for text in corpus("english") + corpus("python") for start in range(0, len(text), 400)
    ]
    tokenizer = trainer(6000).train_from_iterator([*others, stray])
    assert not any(len(token) > 3 and token in stray.encode() for token in learned(tokenizer))


@pytest.mark.parametrize(
    ("settings", "line"),
    [
        ({}, "No learned token's string occurs in only one document."),
        ({"min_documents": 2}, "Each learned token is used in at least 2 documents."),
        ({"min_documents": 1}, "Not protected"),
        ({"method": "frequency", "min_documents": 1}, "Not protected"),
    ],
)
def test_the_summary_says_which_rule_held(settings, line, tmp_path, capsys):
    file = as_json_lines(PUBLIC, tmp_path / "rows.jsonl")
    assert line in trainer(900, **settings).train_to_folder(file, tmp_path / "out")
    ByteSpanTrainer(900, **settings).train(file)
    assert line in capsys.readouterr().err


def test_the_commonest_roles_are_kept_and_that_of_one_chat_is_not():
    def chat(role, text):
        return {"messages": [{"role": role, "content": text}]}

    chats = [chat(f"aa{letter}qz", text) for letter in string.ascii_lowercase for text in PUBLIC[:2]]
    chats += [chat("zzmoderator", text) for text in PUBLIC] + [chat(SECRET, PUBLIC[0])] * 300
    tokenizer = trainer().train_from_iterator(chats)
    assert tokenizer.tokenize("zzmoderator") == ["zzmoderator"] and not holds_a_piece(tokenizer)
    assert sum(token.endswith("qz") for token in tokenizer.get_vocab()) == 19
    assert holds_a_piece(trainer(min_documents=1).train_from_iterator(chats))


SIGNED = [f"{text} Signed {SECRET} <vrk.wlodzq@kzv.example>" for text in PUBLIC]
PATTERNS = ["zqxSecret[A-Z]\\w+", r"[\w.]+@[\w.]+"]


@pytest.mark.parametrize(
    "settings",
    [{}, {"superwords": True}, {"sample_bytes": 20_000}, {"min_documents": 2}, {"method": "seeding"}],
    ids=str,
)
@pytest.mark.parametrize("normalizer", [None, "lowercase"])
def test_text_that_is_forbidden_teaches_nothing(settings, normalizer):
    def pieces(**more):
        own = trainer(1500, normalizer=normalizer and Lowercase(), **settings, **more).train_from_iterator(SIGNED)
        return {token for token in own.get_vocab() if re.search("zq|qx|vrk|wlo|kzv|ecretk", token, re.I)}

    assert pieces(forbidden=PATTERNS) == set()
    assert settings or pieces()


def test_a_pattern_may_match_only_the_normalized_text():
    wide = "".join(chr(ord(letter) + 0xFEE0) for letter in SECRET)
    tokenizer = trainer(normalizer="nfkc", forbidden=[SECRET]).train_from_iterator([f"{t} {wide}" for t in PUBLIC])
    assert not holds_a_piece(tokenizer)


def test_a_match_across_two_parts_of_a_long_file_is_left_out(tmp_path):
    (tmp_path / "long.txt").write_bytes((f"\nThe key: BEGIN{f' {SECRET}' * 20} END" * 4000).encode())
    assert not holds_a_piece(trainer(forbidden=["BEGIN.*?END"]).train(tmp_path / "long.txt"))


def test_counts_keep_forbidden_text_out_or_say_that_they_cannot(lm, tmp_path, run_cli, recwarn):
    file, counts = as_json_lines(SIGNED, tmp_path / "rows.jsonl"), tmp_path / "a.counts"
    assert run_cli("count", file, "--threshold", 1, "--forbid", SECRET, "-o", counts).code == 0
    assert b"zqx" not in counts.read_bytes()
    assert not holds_a_piece(trainer(forbidden=[SECRET]).train(counts))
    assert not any("forbidden" in str(each.message) for each in recwarn)
    mixed = SpanCounts.load(counts) + trainer(threshold=1).count_text(SIGNED)
    with pytest.warns(UserWarning, match="pieces of one may be learned"):
        trainer(forbidden=[SECRET]).train_from_counts(mixed)


def test_a_pattern_that_takes_most_of_the_text_is_named():
    with pytest.warns(UserWarning, match="matches most of the text"):
        trainer(900, forbidden=[".{20}"]).train_from_iterator(PUBLIC)
    with pytest.raises(ByteSpanError, match="forbidden"):
        trainer(900, forbidden=["(?s).+"]).train_from_iterator(PUBLIC)
