"""Mixtures: the groups' weights, sources as groups, and parity."""

import csv
import json
import pickle
import warnings

import numpy as np
import pytest
from transformers import AutoTokenizer

from bytespan_hf import ByteSpanError, ByteSpanTrainer, evaluate, read_files

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus)", "ignore:.*are taken for groups")
LATIN = "abcdefghijklmnopqrstuvwxyz"
# Ciphers are perfect translations. Their letters take one, two and three bytes.
SCRIPTS = {"en": LATIN, "el": "αβγδεζηθικλμνξοπρστυφχψωάέ", "ka": "აბგდევზთიკლმნოპჟრსტუფქღყშჩ"}


def trainer(**settings):
    return ByteSpanTrainer(**{"vocab_size": 2000, "show_progress": False, "continuing_subword_prefix": "", **settings})


def translated(texts):
    lines = [" ".join(text.lower().split()) for text in texts]
    return {
        label: [line.translate(str.maketrans(LATIN, script)) for line in lines] for label, script in SCRIPTS.items()
    }


def as_rows(by_label):
    return [{"text": text, "language": label} for label, texts in by_label.items() for text in texts]


def cost(tokenizer, texts):
    return sum(map(len, tokenizer(texts)["input_ids"]))


@pytest.fixture(scope="module")
def training(texts):
    return translated(texts[::3])


@pytest.fixture(scope="module")
def held_out(texts):
    return translated(texts[2::3])


@pytest.fixture(scope="module")
def counts(training):
    return trainer(balance_by="language", pre_tokenizer="general").count_text(as_rows(training))


@pytest.fixture
def folder(training, held_out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, by_label in (("corpus", training), ("same", held_out)):
        (tmp_path / name).mkdir()
        for label, texts in by_label.items():
            (tmp_path / name / f"{label}.txt").write_text("\n".join(texts), encoding="utf-8")
    return tmp_path


@pytest.mark.parametrize("method", ["pruning", "frequency"])
def test_one_count_serves_any_weights(counts, held_out, method):
    tokenizers = [trainer(method=method, group_weights={"el": w}).train_from_counts(counts) for w in (0, 0.3, 1, 4)]
    greek, english = ([cost(each, held_out[label]) for each in tokenizers] for label in ("el", "en"))
    assert greek == sorted(set(greek), reverse=True) and english == sorted(set(english))
    # With no weight, Greek has no token for any of its words.
    assert not any("α" in tokenizers[0].decode([index]) for index in range(len(tokenizers[0])))
    balanced = trainer(method=method, balance_by="language").train_from_counts(counts)
    assert balanced.get_vocab() == tokenizers[2].get_vocab()


def test_sources_are_as_good_as_a_column(training, counts):
    by_source = trainer().count_text(training)
    assert by_source.groups == counts.groups and by_source.bytes == counts.bytes
    weighted = trainer(group_weights={"ka": 2})
    assert weighted.train_from_counts(by_source).get_vocab() == weighted.train_from_counts(counts).get_vocab()


def test_sources_from_the_shell_as_text_or_as_counts(run_cli, folder):
    groups = [part for label in SCRIPTS for part in ("--group", f"{label}=corpus/{label}.txt")]
    result = run_cli("train", *groups, "--group-weight", "ka=2.5", "--vocab-size", 900, "-qo", "out")
    assert "Read 3 files" in result.out and "  ka: weight 2.5\n" in result.out
    assert "| 2.5 |" in (folder / "out" / "README.md").read_text(encoding="utf-8")
    direct = trainer(vocab_size=900, continuing_subword_prefix="##", group_weights={"ka": 2.5})
    files = {label: f"corpus/{label}.txt" for label in reversed(SCRIPTS)}
    assert direct.train(files).get_vocab() == AutoTokenizer.from_pretrained("out").get_vocab()

    for label, file in files.items():
        assert run_cli("count", file, "--threshold", 1, "-qo", f"{label}.counts").code == 0
    assert direct.count_files({label: f"{label}.counts" for label in SCRIPTS}).groups == ("el", "en", "ka")
    assert run_cli("count", "--group", "en=corpus/en.txt", "--threshold", 1, "-qo", "own.counts").code == 0
    assert "only some of them have groups" in run_cli("train", "own.counts", "el.counts", "-qo", "x").err
    assert "is text, unlike" in run_cli("train", "--group", "a=el.counts", "--group", "b=corpus", "-qo", "x").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give the text once"),
        ("corpus --group a=corpus", "Give the text once"),
        ("--group corpus", "takes LABEL=PATH"),
        ("--group a=corpus --group-weight a=half", "one number for 'a'"),
        ("--group a=corpus --group-weight a=-1", "from 0"),
        ("--group a=corpus --group-weight a=0", "every group the weight 0"),
        ("--group a=corpus --group-weight b=2", "'b', which the data does not have. Its groups are: 'a'"),
        ("--group a=corpus --balance-by language", "sources are the groups"),
        ("--group train=corpus --group test=same", "does not look like their labels"),
        ("--group a=corpus --group b=empty.txt", "'b' has no text"),
        ("corpus --group-weight a=2", "needs data in groups"),
        ("corpus --parity same", "needs data in groups"),
        ("--group en=corpus --group el=corpus --parity same", "'ka', which the data does not have"),
        ("--group en=corpus --parity en=same/en.txt", "two groups or more"),
        ("--group en=corpus --parity empty.csv", "has no text"),
        ("--group en=corpus --parity same/en.txt --parity empty.csv", "has no text"),
        ("--group en=corpus --parity same --group-weight en=2", "would find another"),
        ("corpus --parity same --method frequency", "'frequency' cannot honour parity_texts"),
        ("corpus --group-weight a=2 --method seeding", "'seeding' cannot honour group_weights"),
        ("corpus --group-weight a=2 --method incremental", "'incremental' cannot honour group_weights"),
    ],
)
def test_mistakes_about_groups(run_cli, folder, arguments, message):
    (folder / "empty.txt").touch()
    (folder / "empty.csv").touch()
    result = run_cli("train", *arguments.split(), "-qo", "out")
    assert result.code == 1 and message in result.err and not (folder / "out").exists()


def test_a_label_that_a_column_lacks(counts):
    with pytest.raises(ByteSpanError, match=r"'fr'.*Its groups are: 'el', 'en', 'ka'"):
        trainer(group_weights={"fr": 2}).train_from_counts(counts)


def test_parity_evens_out_text_that_it_has_not_seen(counts, texts, held_out):
    # Saying everything one and an eighth times makes Georgian a wordier language.
    def wordy(by_label):
        return by_label | {"ka": [text + text[: len(text) // 8] for text in by_label["ka"]]}

    balancing = wordy(translated(texts[1::3]))
    chosen = trainer(parity_texts=iter(as_rows(balancing)), num_threads=3)
    fair, equal = chosen.train_from_counts(counts), trainer(balance_by="language").train_from_counts(counts)
    fair_gini, equal_gini = (evaluate(each, parallel_texts=wordy(held_out))["parity"]["gini"] for each in (fair, equal))
    assert fair_gini < equal_gini / 3
    groups = fair.training_record["groups"]
    assert groups["ka"]["weight"] > 1 > groups["en"]["weight"]
    assert {label: own["parity_tokens"] for label, own in groups.items()} == {
        label: cost(fair, own) for label, own in balancing.items()
    }
    assert pickle.loads(pickle.dumps(chosen)) == chosen and len(repr(chosen)) < 200
    again = trainer(parity_texts={label: own[::-1] for label, own in reversed(balancing.items())}, num_threads=1)
    assert again.train_from_counts(counts).get_vocab() == fair.get_vocab()


def test_a_group_without_parallel_text_keeps_its_share(counts, held_out):
    chosen = trainer(parity_texts={"en": held_out["en"], "ka": held_out["ka"]}, group_weights={"el": 0.5})
    groups = chosen.train_from_counts(counts).training_record["groups"]
    assert groups["el"] == {"weight": 0.5}
    assert groups["en"]["weight"] + groups["ka"]["weight"] == pytest.approx(2, abs=0.001)


def test_texts_that_cannot_be_parallel_are_named(counts):
    with pytest.warns(UserWarning, match="'en' has 1 line, and 'el' has 2"):
        trainer(parity_texts={"en": ["one"], "el": ["α\nβ"]})
    with pytest.warns(UserWarning, match="'en' has 3 bytes, and 'el' has 300"):
        chosen = trainer(parity_texts={"en": ["one"], "el": ["αβ " * 60]})
    with pytest.warns(UserWarning, match="Parity was not reached: 'el'"):
        chosen.train_from_counts(counts)


def test_parity_from_the_shell(run_cli, folder, held_out):
    (folder / "same.jsonl").write_text("\n".join(map(json.dumps, as_rows(held_out))))
    groups = [part for label in SCRIPTS for part in ("--group", f"{label}=corpus/{label}.txt")]
    result = run_cli("train", *groups, "--parity", "same.jsonl", "--vocab-size", 1500, "-qo", "out")
    tokens = cost(AutoTokenizer.from_pretrained("out"), held_out["ka"])
    assert f"{tokens:,} tokens for the parallel text" in result.out
    assert f"| {tokens:,} |" in (folder / "out" / "README.md").read_text(encoding="utf-8")

    outputs = ("-o", "r.json", "-o", "r.csv", "--plots", "plots")
    result = run_cli("evaluate", "out", "--parallel", "same.jsonl", *outputs, "-q")
    parity = json.loads((folder / "r.json").read_text())["tokenizers"]["out"]["parity"]
    own = {label: each["tokens"] for label, each in parity["languages"].items()}
    assert own["ka"] == tokens and parity["languages"]["ka"]["against_cheapest"] == tokens / min(own.values())
    differences = [abs(first - second) for first in own.values() for second in own.values()]
    assert parity["gini"] == pytest.approx(sum(differences) / (2 * 3 * sum(own.values())))
    assert f"{parity['gini']:.3f}" in result.out and (folder / "plots" / "parity.png").exists()
    with open(folder / "r.csv", newline="") as file:
        assert list(csv.DictReader(file))[-1]["parity_tokens"] == str(tokens)
    by_name = run_cli("evaluate", "out", "--parallel", "same", "-q").out
    assert by_name == run_cli("evaluate", "out", "--parallel", *(f"{s}=same/{s}.txt" for s in SCRIPTS), "-q").out
    trainer(vocab_size=300).train("corpus").save_pretrained("carded", evaluation={"parity": parity})
    assert "Gini coefficient" in (folder / "carded" / "README.md").read_text(encoding="utf-8")


def test_a_small_group_counts_by_its_weight_and_not_by_its_size(texts, training):
    rng = np.random.default_rng(0)
    words = ["".join(rng.choice(list(LATIN), 12)) for _ in range(30_000)]
    large = [" ".join(words[start : start + 100]) for start in range(0, len(words), 100)] * 10
    small = training["el"][:3]
    rows = as_rows({"large": large, "el": small})
    alone = cost(trainer(vocab_size=600).train_from_iterator(small), small)
    for budget in (1 << 30, 1 << 20):
        chosen = trainer(vocab_size=600, balance_by="language", group_weights={"el": 1000}, memory_budget=budget)
        assert cost(chosen.train_from_iterator(rows), small) < 1.1 * alone


def test_columns_are_not_taken_for_groups_in_silence(texts):
    with pytest.raises(ByteSpanError, match=r"'sentiment' holds labels.*Dataset\.from_dict"):
        trainer().train_from_iterator({"review": texts[:40], "sentiment": ["good", "bad"] * 20})
    with pytest.warns(UserWarning, match="'question', 'answer' are taken for groups"):
        trainer().count_text({"question": texts[:9], "answer": texts[9:18]})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert trainer().count_text({"a": iter(texts[:9]), "b": iter(texts[9:18])}).groups == ("a", "b")
        assert trainer().count_text({"a": texts[:9], "b": texts[9:20]}).groups == ("a", "b")


def test_a_group_of_files_may_be_called_text(folder):
    files = {"text": "corpus/en.txt", "code": "corpus/el.txt"}
    opened = {label: read_files(file) for label, file in files.items()}
    assert trainer().count_files(files).groups == trainer().count_text(opened).groups == ("code", "text")


def test_parallel_files_that_differ_only_in_their_ending_are_told_how_to_be_labelled(run_cli, folder):
    for name in ("dev.en", "dev.el", "other.en", "other.el"):
        (folder / name).write_text("one line")
    groups = ("--group", "en=corpus/en.txt", "--group", "el=corpus/el.txt")
    for files in (["dev.en", "dev.el"], ["dev.*", "other.*"]):
        error = run_cli("train", *groups, "--parity", *files, "-qo", "out").err
        assert "both have the label 'dev'" in error and "en=dev.en" in error
