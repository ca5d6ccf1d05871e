"""Shards of ids against `tokenizers` on whole documents."""

import json
import random
import subprocess
import sys
from collections import Counter
from copy import deepcopy
from functools import cache
from pathlib import Path

import pytest
from datasets import Dataset, DatasetDict
from plain import AWKWARD
from shard_checks import EOS, contents, documents_in, manifest, texts_in, write_rows
from tokenizers import AddedToken, Tokenizer, models, normalizers, pre_tokenizers, processors, trainers

from bytespan_hf import ByteSpanError, ByteSpanTrainer, Encoder, read_files, tokenize_dataset, tokenize_files
from bytespan_hf.encoding.documents import DocumentEncoder

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus|prefix)", "ignore:.*learned tokens")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rows(texts):
    rows = [*texts[:40], "", f"A name, {EOS}, twice: {EOS}<|padding|>", None, "é中😀"]
    write_rows("rows.jsonl", rows)
    return [row for row in rows if row]


@pytest.fixture
def small_tables(monkeypatch):
    for module in ("sections", "files.reader"):
        monkeypatch.setattr(f"bytespan_hf.corpus.{module}.TABLE_BYTES", 20_000)
    monkeypatch.setattr("bytespan_hf.encoding.texts._BATCH_BYTES", 30_000)
    for module in ("texts", "validation"):
        monkeypatch.setattr(f"bytespan_hf.encoding.{module}.FIRST_BYTES", 8000)


def tokenize(tokenizer, files="rows.jsonl", output="ids", **options):
    return tokenize_files(tokenizer, files, output, show_progress=False, **options)


def as_text(tokenizer, texts):
    return deepcopy(tokenizer)(texts, split_special_tokens=True).input_ids


def test_documents_keep_their_order_and_end_with_the_only_eos(tokenizer, rows):
    summary = tokenize(tokenizer, shard_bytes=5000, num_threads=3)
    expected = [[*ids, tokenizer.eos_token_id] for ids in as_text(tokenizer, rows)]
    assert documents_in() == expected and expected[-2].count(tokenizer.eos_token_id) == 1
    assert "Empty rows skipped: 2" in summary
    stored = manifest()
    assert stored["finished"] and len(stored["shards"]) > 3
    assert min(shard["bytes"] for shard in stored["shards"]) >= 2500
    assert (stored["documents"], stored["tokens"], stored["dtype"]) == (len(rows), sum(map(len, expected)), "uint16")
    assert stored["bytes"] == len("".join(rows).encode())
    tokenizer.save_pretrained("saved")
    assert stored["tokenizer"] == Encoder("saved").digest
    tokenize(Encoder("saved"), output="again", shard_bytes=5000, num_threads=1)
    assert contents("again") == contents()


def test_the_command_and_its_choices(tokenizer, rows, run_cli):
    tokenizer.save_pretrained("saved")
    command = ["tokenize", "saved", "rows.jsonl", "-o"]
    result = run_cli(*command, "ids", "--no-split-special-tokens", "--no-eos", "--bos-token", ".")
    assert "Tokenizing: 100%" in result.err and "each preceded by .\n" in result.out
    assert f"Special tokens named in the text: 3 ({EOS} 2, <|padding|> 1)" in result.out
    assert documents_in() == [[*tokenizer.encode("."), *ids] for ids in tokenizer(rows).input_ids]
    assert "contradict" in run_cli(*command, "other", "--no-eos", "--eos-token", EOS).err
    assert "'</s>' is not a token" in run_cli(*command, "other", "--eos-token", "</s>").err
    assert "from 0 to 0.5" in run_cli(*command, "other", "--validation", 10).err
    assert not Path("other").exists()
    assert run_cli(*command, "other", "--validation", 0.2, "--shuffle", 0).code == 0
    assert manifest("other")["runs"]["train"].items() >= {"validation": 0.2, "shuffle": 0}.items()


def test_plain_text_needs_neither_transformers_nor_datasets(tokenizer, rows):
    tokenizer.save_pretrained("saved")
    code = "import sys; sys.modules.update(transformers=None, datasets=None, torch=None); "
    code += "from bytespan_hf.cli import main; main()"
    subprocess.run([sys.executable, "-c", code, "tokenize", "saved", "rows.jsonl", "-qo", "ids"], check=True)
    assert texts_in(tokenizer) == rows


def test_documents_get_the_templates_bos_and_are_never_framed_twice(texts):
    options = {"special_tokens": ["<s>", "</s>"], "template": "<s> $A </s>", "show_progress": False}
    tokenizer = ByteSpanTrainer(600, **options).train_from_iterator(texts[:9])
    bare = ["One.", "Two, </s> and on.", "Three.", "Four."]
    tokenize(tokenizer, write_rows("bare.jsonl", bare))
    assert documents_in() == as_text(tokenizer, bare)
    framed = write_rows(
        "framed.jsonl", [f"<s>{bare[0]}</s>", f"{bare[1]}</s>\n", f"<s>{bare[2]}</s></s>", bare[3], "</s>"]
    )
    with pytest.raises(ByteSpanError, match=r"--no-split-special-tokens.*--split-special-tokens"):
        tokenize(tokenizer, framed, "refused")
    assert not Path("refused").exists()
    tokenize(tokenizer, framed, "tokens", split_special_tokens=False)
    assert documents_in("tokens") == tokenizer(bare).input_ids
    tokenize(tokenizer, framed, "text", split_special_tokens=True, bos_token=False)
    assert texts_in(tokenizer, "text")[0] == "<s>One.</s>"


def test_a_tokenizer_with_no_eos_needs_a_choice(texts, rows):
    tokenizer = ByteSpanTrainer(600, special_tokens=["[PAD]"], show_progress=False).train_from_iterator(texts[:9])
    with pytest.raises(ByteSpanError, match=r"--eos-token.*--no-eos"):
        tokenize(tokenizer)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_line_that_is_only_the_eos_ends_a_document_of_a_plain_file(tokenizer, texts, small_tables, line_end):
    chance = random.Random(0)
    stories = [chance.choice(texts)[: chance.choice([1, 30, 3000])].strip() + "." for _ in range(200)]
    stories += [" ".join(texts)[:70_000], f"{EOS} opens this line,\nand it closes this one: {EOS}", "The last."]
    stories = [(story + "\n").replace("\n", line_end) for story in stories]
    lines = [chance.choice(["", " "]) + EOS + chance.choice(["", " \t"]) + line_end for _ in stories]
    text = "".join(line + story for line, story in zip(lines, stories, strict=True))
    Path("a.txt").write_bytes((text + lines[0] + line_end + EOS).encode())
    Path("b.txt").write_bytes(b"Another file.")
    tokenize(tokenizer, ["a.txt", "b.txt", write_rows("c.jsonl", [f"In\n{EOS}\na row."])], shard_bytes=50_000)
    assert texts_in(tokenizer) == [*stories, "Another file.", f"In\n{EOS}\na row."]
    sources = manifest()["runs"]["train"]["sources"]
    assert {name: counts["documents"] for name, counts in sources.items()} == {"a.txt": 203, "b.txt": 1, "c.jsonl": 1}
    tokenize_dataset(tokenizer, read_files("a.txt"), "opened", show_progress=False)
    assert texts_in(tokenizer, "opened") == stories


def test_the_usual_separator_ends_a_document_whatever_the_eos(texts):
    tokenizer = ByteSpanTrainer(600, special_tokens=["</s>"], show_progress=False).train_from_iterator(texts[:9])
    Path("a.txt").write_bytes(f"One.\n{EOS}\nTwo.\n</s>\nThree.".encode())
    tokenize(tokenizer, "a.txt")
    assert texts_in(tokenizer) == ["One.\n", "Two.\n", "Three."]


def test_text_that_would_be_left_out_is_refused_and_metadata_is_not(tokenizer, texts):
    long = [text * 3 for text in texts[:12]]
    for field, other in (("output", "instruction"), ("text", "question"), ("story", "premise")):
        rows = [{other: f"Number {index}: " + "tell me more " * 12, field: text} for index, text in enumerate(long)]
        with pytest.raises(ByteSpanError, match=rf"text in '{other}'.*--text-column"):
            tokenize(tokenizer, write_rows("rows.jsonl", rows))
        with pytest.raises(ByteSpanError, match=f"text in '{other}'"):
            tokenize_dataset(tokenizer, iter(rows), "ids")
        tokenize(tokenizer, output=field, text_column=[other, field])
        assert texts_in(tokenizer, field) == [f"{row[other]}\n{row[field]}" for row in rows]
    page = {"url": "https://a.example/b", "date": "2024-01-02T03:04:05Z", "dump": "CC-MAIN-2024-10", "score": 0.5}
    pages = [
        page
        | {
            "id": f"<urn:{index}>",
            "title": f"The title of page {index}",
            "meta": {"note": "a b c d e"},
            "text": text[:99],
        }
        for index, text in enumerate(long)
    ]
    tokenize(tokenizer, write_rows("pages.jsonl", pages))
    assert texts_in(tokenizer) == [row["text"] for row in pages]


LONG_FILE_KINDS = {
    "default": {},
    "superwords": {"superwords": True},
    "none": {"pre_tokenizer": "none", "continuing_subword_prefix": ""},
    "none, normalized": {"pre_tokenizer": "none", "continuing_subword_prefix": "", "normalizer": "nfkc"},
    "prefix space": {"add_prefix_space": True},
    "stripping": {"normalizer": normalizers.Strip()},
    "threes": {"pre_tokenizer": r"regex:[\s\S]{1,3}"},
    "flags": {"special_tokens": [EOS, AddedToken("the", rstrip=True, special=True), "of a"], "pre_tokenizer": "none"},
}


@cache
def long_texts(prose):
    chance = random.Random(0)
    return [
        prose,
        " ".join(prose.replace("\n", " ").replace(",", "").split()),
        "中文，" * 9000 + "a " * 30_000,
        "ACGT" * 27_000,
        "".join(chance.choices([*AWKWARD, f".{EOS}", "ﬁ"], k=25_000)).lstrip("\ufeff") + ".",
    ]


@pytest.mark.parametrize("kind", LONG_FILE_KINDS)
def test_a_long_file_has_the_ids_of_the_whole(texts, kind, monkeypatch, small_tables):
    monkeypatch.setattr("bytespan_hf.corpus.sections._LONGEST", 20_000)
    documents = [*long_texts("\n".join(texts)[:110_000]), "short"]
    tokenizer = ByteSpanTrainer(1500, show_progress=False, **LONG_FILE_KINDS[kind]).train_from_iterator(documents)
    documents.append(documents[0])
    for number, text in enumerate(documents):
        Path(f"{number}.txt").write_bytes(text.encode())
    sizes, encode = [], DocumentEncoder.encode
    monkeypatch.setattr(
        DocumentEncoder, "encode", lambda self, texts: sizes.append(len(texts.data)) or encode(self, texts)
    )
    tokenize(tokenizer, sorted(Path().glob("*.txt")), shard_bytes=200_000, format="text", split_special_tokens=False)
    assert documents_in() == [[*tokenizer.encode(text), tokenizer.eos_token_id] for text in documents]
    assert len(sizes) > len(documents) + 1
    if kind in ("default", "superwords", "none", "threes"):
        assert max(sizes) < 100_000


def other_tokenizer(kind, texts):
    special = {"special_tokens": ["<unk>", "<s>", "</s>"], "show_progress": False, "vocab_size": 400}
    model, pre_tokenizer, trainer = {
        "bpe": (models.BPE(), pre_tokenizers.ByteLevel(), trainers.BpeTrainer(**special)),
        "unigram": (
            models.Unigram(),
            pre_tokenizers.Metaspace(),
            trainers.UnigramTrainer(unk_token="<unk>", **special),
        ),
        "wordpiece": (
            models.WordPiece(unk_token="<unk>"),
            pre_tokenizers.WhitespaceSplit(),
            trainers.WordPieceTrainer(**special),
        ),
    }[kind]
    tokenizer = Tokenizer(model)
    tokenizer.pre_tokenizer = pre_tokenizer
    tokenizer.post_processor = processors.TemplateProcessing("<s> $A </s>", None, [("<s>", 1), ("</s>", 2)])
    tokenizer.train_from_iterator(texts[:20], trainer)
    return tokenizer


@pytest.mark.parametrize("kind", ["bpe", "unigram", "wordpiece"])
def test_any_fast_tokenizer_gives_its_own_ids(texts, kind, small_tables):
    tokenizer, long = other_tokenizer(kind, texts), "\n".join(texts)[:100_000].replace("<", "(")
    Path("long.txt").write_bytes(long.encode())
    summary = tokenize(tokenizer, ["long.txt", write_rows("rows.jsonl", [*texts[:3], "It ends at </s> here."])])
    *plain, named = documents_in()
    assert plain == [each.ids for each in tokenizer.encode_batch([long, *texts[:3]])]
    assert (named[0], named.index(2)) == (1, len(named) - 1) and "no kernel" in summary


def test_validation_holds_documents_out_by_their_content(tokenizer, texts):
    rows = [text[start : start + 80] for text in texts[:100] for start in range(0, 400, 80) if text[start:]]
    summary = tokenize(tokenizer, write_rows("rows.jsonl", rows * 2), validation=0.1, shard_bytes=20_000)
    train, held = texts_in(tokenizer), texts_in(tokenizer, split="validation")
    assert train == [row for row in rows * 2 if row not in held] and held == [row for row in rows * 2 if row in held]
    assert 0.06 < len(held) / len(rows) / 2 < 0.14 and f"validation: {len(held)} documents" in summary
    other = ByteSpanTrainer(600, show_progress=False).train_from_iterator(texts[:9])
    tokenize_dataset(other, rows[::-1], "other", validation=0.1, show_progress=False)
    assert set(texts_in(other, "other", "validation")) == set(held)
    tokenize_dataset(other, rows[:12], "few", validation=1e-6, show_progress=False)
    assert len(documents_in("few", "validation")) == 1


def test_of_a_few_long_files_validation_holds_out_the_ends(tokenizer, texts, small_tables):
    books = ["\n".join(texts)[:150_000], "中文" * 3000]
    for number, book in enumerate(books):
        Path(f"{number}.txt").write_bytes(book.encode())
    tokenize(tokenizer, "*.txt", validation=0.2)
    starts, ends = texts_in(tokenizer), texts_in(tokenizer, split="validation")
    assert [start + end for start, end in zip(starts, ends, strict=True)] == books and starts[0].endswith("\n")
    assert all(0.19 < len(end) / len(book) < 0.21 for end, book in zip(ends, books, strict=True))
    assert documents_in() == [[*tokenizer.encode(text), tokenizer.eos_token_id] for text in starts]


def test_shuffling_mixes_documents_over_all_shards_reproducibly(tokenizer, texts, monkeypatch):
    monkeypatch.setattr("bytespan_hf.encoding.arranging._TOKENS", 300)
    monkeypatch.setattr("bytespan_hf.encoding.arranging._DOCUMENTS", 3)
    rows = [f"{number} {texts[number % 7][:50]}" for number in range(600)] + [texts[0] * 2] + ["A copy."] * 30
    write_rows("rows.jsonl", rows)
    for name, seed, threads in (("ids", 1, 1), ("again", 1, 3), ("other", 2, 1)):
        tokenize(tokenizer, output=name, shuffle=seed, shard_bytes=6000, num_threads=threads)
    shuffled = texts_in(tokenizer)
    assert Counter(shuffled) == Counter(rows) and contents("again") == contents()
    assert texts_in(tokenizer, "other") != shuffled and len(manifest()["shards"]) > 4
    first = [rows.index(text) for text in shuffled[: manifest()["shards"][0]["documents"]]]
    assert {number // 100 for number in first} >= set(range(6)) and 0 < first.count(601) < 15
    assert manifest()["bytes"] == len("".join(rows).encode()) and len(contents()) == 2 * len(manifest()["shards"]) + 1
    tokenize(tokenizer, output="one shard", shuffle=1)
    assert texts_in(tokenizer, "one shard") == shuffled
    tokenize(tokenizer, output="both", shuffle=1, validation=0.1)
    held = texts_in(tokenizer, "both", "validation")
    assert held and Counter(held + texts_in(tokenizer, "both")) == Counter(rows)


def test_a_corpuss_own_splits_share_a_folder(tokenizer, texts):
    splits = {"train": texts[:5], "validation": texts[5:7], "test": texts[7:9]}
    Path("data").mkdir()
    for name, own in splits.items():
        write_rows(f"data/{name}.jsonl", own)
    tokenize(tokenizer, "data/test.jsonl", split="test")
    tokenize(tokenizer, "data")
    dataset = DatasetDict({name: Dataset.from_dict({"text": own}) for name, own in splits.items()})
    summary = tokenize_dataset(tokenizer, dataset, "ids", split="validation", show_progress=False)
    assert {name: texts_in(tokenizer, split=name) for name in splits} == splits
    assert "(--valid-data-path): ids/validation-000000" in summary and "(--test-data-path)" in summary
    assert manifest()["shards"][0]["name"] == "train-000000" and manifest()["documents"] == 9
    with pytest.raises(ByteSpanError, match="validation shards twice"):
        tokenize(tokenizer, "data/train.jsonl", split="more", validation=0.1)


def test_any_python_corpus_is_read_once(tokenizer, texts):
    import pandas as pd

    rows = texts[:30]
    dataset = Dataset.from_dict({"text": rows})
    given = [rows, iter(rows), ({"text": row} for row in rows), dataset, dataset.to_iterable_dataset()]
    given += [pd.DataFrame({"body": rows}), {"first": iter(rows[:10]), "second": dataset.select(range(10, 30))}]
    for number, data in enumerate(given):
        tokenize_dataset(tokenizer, data, str(number), show_progress=False, shard_bytes=9000)
        assert texts_in(tokenizer, str(number)) == rows
    sources = manifest(str(number))["runs"]["train"]["sources"]
    assert sources["first"]["documents"] == 10 and sources["second"]["bytes"] == len("".join(rows[10:]).encode())
    assert sum(counts["tokens"] for counts in sources.values()) == manifest(str(number))["tokens"]
    with pytest.raises(ByteSpanError, match="a table's columns"):
        tokenize_dataset(tokenizer, {"review": rows, "stars": [5] * 30}, "nothing")
    with pytest.raises(ByteSpanError, match="is empty"):
        tokenize_dataset(tokenizer, ["", None], "nothing")
    assert not Path("nothing").exists()


def test_a_large_vocabulary_gets_wider_ids(tokenizer, rows):
    stored = json.loads(tokenizer.backend_tokenizer.to_str())
    vocabulary = stored["model"]["vocab"]
    vocabulary |= {f"Ġunused{index}": index for index in range(len(vocabulary), 70_000)} | {"Ã©": 70_000}
    large = Tokenizer.from_str(json.dumps(stored))
    tokenize(large, shuffle=0)
    assert manifest()["dtype"] == "int32" and large.encode("é中😀" + EOS).ids in documents_in()
    assert 70_000 in large.encode("é中😀").ids


@pytest.mark.parametrize("shuffle", [None, 0])
def test_a_shard_of_short_documents_holds_less_text(tokenizer, monkeypatch, shuffle):
    for module in ("shards", "arranging"):
        monkeypatch.setattr(f"bytespan_hf.encoding.{module}.MOST_DOCUMENTS", 100)
    monkeypatch.setattr("bytespan_hf.encoding.shards._LEAST_BYTES", 100)
    tokenize_dataset(tokenizer, list(map(str, range(510))), "ids", shuffle=shuffle, show_progress=False)
    assert sorted(map(int, texts_in(tokenizer))) == list(range(510))
    assert all(50 < shard["documents"] < 120 for shard in manifest()["shards"])
