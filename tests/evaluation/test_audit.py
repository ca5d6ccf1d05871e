"""The audit, and what `evaluate` says of several sizes."""

import csv
import json
import re
from collections import Counter
from copy import deepcopy
from itertools import pairwise

import pyarrow.parquet as pq
import pytest
from small_tokenizers import columns, like_bert

from bytespan_hf import ByteSpanError, ByteSpanTrainer, audit, read_files
from bytespan_hf.evaluation import format_table, load_tokenizer, train_baselines

pytestmark = pytest.mark.filterwarnings("ignore:The token .* takes the start")
ODD = ["=SUM", "+a", "@b", "007", "TRUE", "'q", "\x1b[", "12345678", "x" * 40, "\u202e!"]


@pytest.fixture(scope="module")
def odd(texts):
    """A tokenizer with odd tokens, and a corpus in which one document has a private name."""
    corpus = [*texts[:80], " zqxPrivateName" * 50, "", "猫 犬 狐 狸 " * 3]
    settings = {"continuing_subword_prefix": "", "pre_tokenizer": "none", "show_progress": False}
    trainer = ByteSpanTrainer(900, required_tokens=[*ODD, " zqxPrivateName"], **settings)
    return trainer.train_from_iterator(corpus), corpus


@pytest.mark.parametrize("kind", ["ours", "Unigram", "BERT"])
def test_the_table_counts_as_a_plain_loop_does(tokenizer, texts, kind):
    if kind == "ours":
        backend = load_tokenizer(tokenizer)
    else:
        backend = like_bert() if kind == "BERT" else train_baselines(texts[:30], 700, unigram=True)[kind]
    rows = [*texts * (5 if kind == "ours" else 1), None, "<|endoftext|> é中"]
    encoded = [each.ids for each in backend.encode_batch(list(filter(None, rows)), add_special_tokens=False)]
    uses = Counter(index for ids in encoded for index in ids)
    distinct = encoded[-len(texts) - 1 :]
    documents = Counter(index for ids in distinct for index in set(ids))
    result = audit(backend, iter(rows), num_threads=2)
    assert result.table.column_names == ["id", "token", "text", "uses", "documents"]
    assert [(row["id"], row["token"], row["uses"], row["documents"]) for row in result.table.to_pylist()] == [
        (index, backend.id_to_token(index), uses[index], documents[index]) for index in range(backend.get_vocab_size())
    ]
    assert (result.documents, result.tokens) == (len(distinct), uses.total())


def test_a_long_file_and_its_copy_are_one_document(tokenizer, texts, tmp_path):
    for name in ("book.txt", "copy.txt"):
        (tmp_path / name).write_bytes("".join(texts * 8).encode())
    (tmp_path / "note.txt").write_bytes(b"Now the end")
    result = audit(tokenizer, read_files(tmp_path))
    assert result.documents == 2 == result.table["documents"][tokenizer.convert_tokens_to_ids("Ġthe")].as_py()


def test_the_options_of_an_earlier_call_do_not_count(tokenizer):
    used = deepcopy(tokenizer)
    used("Some text.", split_special_tokens=True, truncation=True, max_length=1)
    assert load_tokenizer(used).encode("<|endoftext|>a").tokens == ["<|endoftext|>", "a"]
    used("Some text.", split_special_tokens=True)
    assert load_tokenizer(used).encode("<|endoftext|>a").tokens == ["<|endoftext|>", "a"]


def test_the_summary_fits_one_screen_and_shows_the_worst(odd):
    result = audit(*odd)
    lines = str(result).split("\n")
    assert len(lines) <= 22 and max(map(columns, lines)) <= 80
    assert not re.search("[\x00-\x1f\u202e]", "".join(lines))
    examples = {title.partition(":")[0]: below for title, below in pairwise(lines)}
    assert "zqxPrivateName" in examples["Used, but in under 3 documents"]
    assert examples["With 4 or more digits in a row"].startswith('  "12345678"')
    rows = result.table.to_pylist()[259:]
    assert f"Never used: {sum(not row['uses'] for row in rows)} (" in str(result)
    assert f"in under 3 documents: {sum(0 < row['documents'] < 3 for row in rows)} (" in str(result)


def test_the_command_writes_tables_that_stay_text(odd, run_cli, tmp_path):
    tokenizer, corpus = odd
    tokenizer.save_pretrained(tmp_path / "out")
    (tmp_path / "rows.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in corpus))
    command = ["audit", tmp_path / "out", tmp_path / "rows.jsonl", "-q", "-o"]
    assert "Read 1 file" in run_cli(*command, tmp_path / "tokens.parquet").out
    assert pq.read_table(tmp_path / "tokens.parquet") == audit(*odd).table
    run_cli(*command, tmp_path / "tokens.csv")
    with open(tmp_path / "tokens.csv", encoding="utf-8-sig", newline="") as file:
        cells = {int(row["id"]): row["text"] for row in csv.DictReader(file)}
    shown = {text: cells[tokenizer.encode(text)[0]] for text in [*ODD, "-", "a", "\n"]}
    assert all(shown[text] == "'" + text for text in ("=SUM", "+a", "@b", "007", "TRUE", "'q", "-"))
    assert (shown["a"], shown["\n"], shown["\x1b["], len(cells)) == ("a", "\\n", "\\x1b[", 900)
    assert "End it in .parquet or .csv" in run_cli(*command, tmp_path / "tokens.xlsx").err


def test_no_text_is_refused(tokenizer):
    with pytest.raises(ByteSpanError, match="no text to audit"):
        audit(tokenizer, ["", None])


def test_several_sizes_are_listed_in_order_and_drawn(texts, run_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, part in (("a", texts[::3]), ("b", texts[1::3]), ("held_out", texts[2::3])):
        (tmp_path / f"{name}.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in part))
    sizes = ["--vocab-size", 600, "--vocab-size", 1000, "--vocab-size", 1500]
    run_cli("train", "--group", "a=a.jsonl", "--group", "b=b.jsonl", "--no-prefix", "-o", "out", *sizes)
    arguments = "out/1000 out/1500 out/600 --text held_out.jsonl --baselines a.jsonl b.jsonl --plots plots -o all.json"
    result = run_cli("evaluate", *arguments.split())
    assert "The baselines did not get the same mixture as out/1000" in result.err
    assert max(map(len, result.out.splitlines())) <= 100
    table = [re.split(r"\s{2,}", line) for line in result.out.partition("\n\n")[0].splitlines()[1:]]
    assert table[0][:4] == ["Tokenizer", "Size", "Tokens", "Rare"]
    ours = [row for row in table if row[0].startswith("out/")]
    assert [row[1] for row in ours] == ["600", "1,000", "1,500"]
    uses = audit("out/1500", texts[2::3]).table["uses"].to_pylist()
    share = json.loads((tmp_path / "all.json").read_text())["tokenizers"]["out/1500"]["rare_share"]
    assert share == pytest.approx(sum(count < 10 for count in uses) / 1500) and ours[2][3] == f"{share:.0%}"
    assert (tmp_path / "plots" / "sizes.png").stat().st_size > 5000


def test_the_overlaps_of_several_sizes_are_in_order_too():
    results = {"large": {"vocab_size": 16_000, "fertility": 1.1}, "small": {"vocab_size": 8000, "fertility": 1.2}}
    overlaps = {"large": {"large": 1, "small": 0.9}, "small": {"large": 0.9, "small": 1}}
    header, first, _ = format_table(results, overlaps=overlaps).split("\n\n")[1].splitlines()
    assert header.split()[2:] == ["small", "large"] and first.split() == ["small", "100.0%", "90.0%"]
