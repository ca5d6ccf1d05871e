"""Cards have valid metadata, show users' text as text, give nothing private away, and respect edits."""

import json
import random
from pathlib import Path

import numpy as np
import pytest
from card_checks import parse_markdown, run_snippets
from huggingface_hub import DatasetCard, ModelCard

from bytespan_hf import ByteSpanTrainer, evaluate, read_files
from bytespan_hf.cards import write_card, write_dataset_card, write_model_card
from bytespan_hf.cards.manifest import new_manifest
from bytespan_hf.cards.readme import is_edited
from bytespan_hf.cards.render import Address, render_card
from bytespan_hf.evaluation import train_baselines

ORIGIN = {"dataset": "HuggingFaceFW/fineweb-edu", "config": "sample-10BT", "lm": {"kind": "ngram", "order": 7}}


def records_holding(text):
    data = {"dataset": text, "files": [text], "lm": {"name": text}, "signals": [text]}
    settings = dict.fromkeys(("signal", "normalizer", "pre_tokenizer", "template", "continuing_subword_prefix"), text)
    corpus = {"files": [text], "split": text}
    results = {"fertility": 1.0, "languages": {text: {"fertility": 2}}, "baseline": {"name": text, "fertility": text}}
    results |= {"corpus": corpus, "ngram": {"order": text, "corpus": corpus}}
    tokenizer = {"settings": settings, "special_tokens": {"eos_token": text}, "data": data, "tags": [text]}
    return [
        new_manifest("tokenizer", tokenizer | {"evaluation": results}),
        new_manifest("model", {"model": {"kind": "transformer", "name": text, "data": data}}),
        new_manifest("dataset", {"subsets": [{"config": "en", "split": "train", "data": data}]}),
    ]


def structure(card):
    tokens = parse_markdown(card.encode().decode())
    return [(token.type, [child.type for child in token.children or ()]) for token in tokens]


def test_users_text_never_changes_the_structure_of_a_card():
    pieces = ["`", "```", "|", "\\", "\n", "\r", "\n---\n", "<b>", "-->", "[a](b)", "*", "{{ 1 }}", " ", "\u2028", "é"]
    expected = [structure(render_card(record, Address())) for record in records_holding("plain!")]
    rng = random.Random(0)
    for _ in range(25):
        text = "".join(rng.choices(pieces, k=rng.randint(1, 5))) + rng.choice("!`\\")
        cards = [render_card(record, Address()) for record in records_holding(text)]
        assert [structure(card) for card in cards] == expected, text
        assert ModelCard(cards[0].encode().decode()).data.tags[-1] == text
        assert not any(is_edited(card.encode()) for card in cards)


@pytest.mark.parametrize("text", ["<|endoftext|>", "`a`", " padded ", "/think", "<script>x</script>", "分子"])
def test_a_token_is_shown_as_it_is(text):
    card = render_card(records_holding(text)[0], Address()).encode().decode()
    cells = [token.children[0].content for token in parse_markdown(card) if token.type == "inline" and token.children]
    assert cells[cells.index("eos token") + 1] == text


def test_metadata_and_facts(tmp_path):
    record = {"vocab_size": 32000, "settings": {"method": "seeding"}, "threshold": np.float32(0.25), "data": ORIGIN}
    write_card(tmp_path, new_manifest("tokenizer", record))
    card = ModelCard.load(tmp_path / "README.md")
    assert card.data.to_dict() == {
        "library_name": "transformers",
        "tags": ["bytespan", "arxiv:2506.18639", "tokenizer"],
        "datasets": ["HuggingFaceFW/fineweb-edu"],
    }
    for fact in ("32,000 tokens", "| `method` | `seeding` |", "was 0.25.", "`sample-10BT`", "n-gram | 7 |"):
        assert fact in card.text
    assert "## Evaluation" not in card.text and "## Limits" in card.text and "@misc{goriely2025bytespan" in card.text

    write_dataset_card(tmp_path, ORIGIN, documents=1234)
    card = DatasetCard.load(tmp_path / "README.md")
    assert card.data.source_datasets == ["HuggingFaceFW/fineweb-edu"] and "| Size | 1,234 documents" in card.text


def card_of(**settings):
    """The card of a tokenizer with these arguments, had it been trained."""
    trainer = ByteSpanTrainer(**settings)
    record = {"settings": trainer._as_json(trainer._pipeline()), "data": ORIGIN | {"signals": ["surprisal", "entropy"]}}
    return " ".join(render_card(new_manifest("tokenizer", record), Address()).body.split())


@pytest.mark.parametrize(
    ("settings", "shown"),
    [
        ({}, "signal threshold_percentile margin boundary_weight"),
        ({"threshold": 0}, "signal threshold margin boundary_weight"),
        ({"boundary_weight": 0}, "boundary_weight"),
        ({"method": "seeding", "constraint": "global"}, "signal threshold_percentile seed_fraction"),
        ({"method": "frequency", "constraint": "monotonic", "threshold": 1}, "signal margin"),
        ({"method": "incremental", "trim_offsets": True}, "signal trim_offsets"),
    ],
)
def test_only_the_settings_and_the_signal_that_apply_are_shown(settings, shown):
    card = card_of(**settings)
    names = "signal threshold threshold_percentile margin seed_fraction boundary_weight superwords trim_offsets"
    assert [name for name in names.split() if f"| `{name}` |" in card] == shown.split()
    assert "entropy" not in card and ("### Signal" in card) == ("signal" in shown)


def test_the_size_of_the_sample_is_shown_only_if_one_was_taken():
    sampled = new_manifest("tokenizer", {"settings": {"sample_bytes": 20_000}, "data": {"scored_bytes": 19_000}})
    assert "| `sample_bytes` | 20,000 |" in render_card(sampled, Address()).body
    assert "sample_bytes" not in card_of(sample_bytes=20_000)


@pytest.mark.parametrize(
    ("settings", "said", "unsaid"),
    [
        ({}, ["decodes back exactly", "marked with `##`", "llguidance cannot", "table of the tokens' bytes"], ["gguf"]),
        ({"continuing_subword_prefix": None}, ["No prefix", "llama.cpp reads it after"], ["xgrammar", "`##`"]),
        ({"continuing_subword_prefix": "", "method": "frequency"}, ["GPT-2's", "cannot give its ids"], ["gguf"]),
        ({"superwords": True}, ["several words", "may give other ids", '| `""` |'], ["No token crosses", "xgrammar"]),
        ({"normalizer": "nfkc"}, ["with `nfkc`", "Decoding gives the normalized text,"], ["exactly"]),
        ({"add_prefix_space": True, "max_digits": 1}, ["with the added space", "at most 1 digit."], ["exactly"]),
        ({"template": "$A <|endoftext|>"}, ["as in `$A <|endoftext|>`", "special tokens are skipped"], []),
        ({"pre_tokenizer": "regex:a+"}, ["cut by the `pre_tokenizer`", "a+"], ["into words"]),
    ],
)
def test_the_card_says_what_happens_to_text_and_who_can_read_the_file(settings, said, unsaid):
    card = card_of(**settings)
    always = ["`pip install transformers`", "docs/serving.md", "--to tokenizers-1", "never with a model's own class"]
    assert [each for each in [*always, *said] if each not in card] == [each for each in unsaid if each in card] == []


def evaluation_in(results):
    card = render_card(new_manifest("tokenizer", {"evaluation": results}), Address()).body
    return card.partition("## Evaluation")[2]


def test_scores_stand_beside_their_baseline_and_corpus(tokenizer, texts, tmp_path):
    (tmp_path / "held.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts[:12]))
    (tmp_path / "fit.txt").write_text("".join(texts[12:30]), "utf-8")
    held_out, other = read_files(tmp_path / "held.jsonl"), read_files(tmp_path / "fit.txt")
    bpe = train_baselines(other, 600)["BPE"]
    ours, theirs = (evaluate(each, held_out, lm_texts=other, baseline={"BPE": bpe}) for each in (tokenizer, bpe))
    section, change = evaluation_in(ours), ours["change"]["tokens"]
    assert f"Measured on `held.jsonl`: 12 documents, {ours['bytes']:,} bytes." in section
    assert "The baseline is `BPE`, with 600 tokens" in section and "order 2, and was fitted to `fit.txt`" in section
    difference = "{:+.2%} ({:+.2%} to {:+.2%})".format(ours["tokens"] / theirs["tokens"] - 1, *change["interval"])
    assert f"| {ours['tokens']:,} | {theirs['tokens']:,} | {difference} |" in section
    assert f"| {ours['ngram_bits_per_byte']:.4g} | {theirs['ngram_bits_per_byte']:.4g} | " in section
    # A heading, a rule, and six measures.
    assert [line.count("|") for line in section.splitlines() if "|" in line] == [5] * 8
    assert "| Documents that lose text | 3 | 0 |" in evaluation_in(ours | {"lossy_documents": 3})


def test_scores_with_no_baseline_or_corpus_say_so_and_odd_results_do_no_harm():
    section = evaluation_in({"fertility": 1.5, "documents": 1, "bytes": 9, "my_score": 7})
    assert "No baseline" in section and "name was not recorded" in section and "| my score | 7 |" in section
    for odd in ("x", [1], None, {"tokens": {"value": 1, "interval": "ab"}}, {"tokens": 3, "corpus": 1}):
        keys = ("corpus", "baseline", "change", "ngram", "languages", "documents")
        assert "| Tokens (lower is better) | 5 |" in evaluation_in({"tokens": 5} | dict.fromkeys(keys, odd))


def test_a_transformers_score_names_its_corpus():
    model = {"kind": "transformer", "held_out_bits_per_byte": 2.5, "data": {"files": ["a.txt"]}}
    card = render_card(new_manifest("model", {"model": model}), Address()).body
    assert "2.5 bits per byte on text held out from `a.txt`" in card


def test_files_that_were_left_out_are_counted_and_not_named():
    data = {"reading": {"left_out": {"binary files": 2}, "examples": {"binary files": ["private.key"]}}}
    for kind, fields in (
        ("model", {"model": {"data": data}}),
        ("tokenizer", {"settings": {}, "data": {"lm": {"data": data}}}),
    ):
        card = render_card(new_manifest(kind, fields), Address()).body
        assert "left out | binary files (2) |" in card.lower() and "private.key" not in card


def test_the_card_of_scored_shards_is_not_reported_as_left_out():
    reading = {"left_out": {"files beside the data": 1}}

    def card_of(data):
        return render_card(new_manifest("tokenizer", {"settings": {}, "data": data}), Address()).body

    assert "| Left out | files that are not data, such as a README (1) |" in card_of({"reading": reading})
    assert "Left out" not in card_of({"reading": reading, "reading_for_scoring": {"files": 1}})


def test_no_path_or_access_token_is_written(tmp_path):
    secret = "hf_" + "a1B2" * 9
    paths = ["/home/ada/one.txt", "C:\\Users\\ada\\two.txt", "~/ada/three.txt", Path("../ada/four.txt")]
    write_model_card(tmp_path, {"kind": "ngram", "name": f"x?token={secret}", "data": {"files": paths}})
    for file in tmp_path.iterdir():
        assert "ada" not in file.read_text() and secret not in file.read_text()
    files = json.loads((tmp_path / "bytespan.json").read_text())["model"]["data"]["files"]
    assert files == ["one.txt", "two.txt", "three.txt", "four.txt"]


EDITS = {
    "a word": lambda card: card.replace(b"Usage", b"Use"),
    "a last line": lambda card: card + b"Thanks.\n",
    "a licence": lambda card: card.replace(b"tags:", b"license: mit\ntags:"),
    "broken metadata": lambda card: card.replace(b"tags:", b"tags: ["),
    "another encoding": lambda card: card.decode().encode("utf-16"),
    "a new text": lambda card: b"# Mine\n",
    "metadata alone": lambda card: b"---\nlicense: mit\n---\n",
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("kind", ["tokenizer", "lm"])
def test_saving_again_keeps_an_edited_readme(request, tmp_path, kind, edit):
    artifact, readme = request.getfixturevalue(kind), tmp_path / "README.md"
    artifact.save_pretrained(tmp_path)
    edited = EDITS[edit](readme.read_bytes())
    readme.write_bytes(edited)
    artifact.save_pretrained(tmp_path)
    assert readme.read_bytes() == edited


def test_saving_again_replaces_a_card_whose_line_ends_alone_changed(tokenizer, tmp_path):
    tokenizer.save_pretrained(tmp_path)
    readme = tmp_path / "README.md"
    readme.write_bytes(b"\xef\xbb\xbf" + readme.read_bytes().replace(b"\n", b"\r\n"))
    tokenizer.save_pretrained(tmp_path, evaluation={"fertility": 1.125})
    assert "| Fertility (lower is better) | 1.125 |" in readme.read_text()


def test_snippets_run_in_a_saved_folder(tokenizer, lm, stats, tmp_path, monkeypatch):
    def run_in(name):
        monkeypatch.chdir(tmp_path / name)
        return run_snippets(Path("README.md").read_text())

    tokenizer.save_pretrained(tmp_path / "tokenizer")
    assert run_in("tokenizer")["tokenizer"].get_vocab() == tokenizer.get_vocab()
    lm.save_pretrained(tmp_path / "lm")
    assert run_in("lm")["lm"].fingerprint() == lm.fingerprint()

    stats.select(range(5)).to_parquet(tmp_path / "stats" / "shard.parquet")
    write_dataset_card(tmp_path / "stats", {"signals": ["surprisal"]})
    monkeypatch.setattr("datasets.config.HF_UPDATE_DOWNLOAD_COUNTS", False)
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    with pytest.warns(UserWarning):  # There is too little text for the snippet's vocabulary size.
        assert len(run_in("stats")["stats"]) == 5
