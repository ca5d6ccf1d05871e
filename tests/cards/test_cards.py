"""Cards have valid metadata, show users' text as text, give nothing private away, and respect edits."""

import json
import random
import shutil
from pathlib import Path

import pytest
from card_checks import metadata_of, parse_markdown, run_snippets
from huggingface_hub import ModelCard
from paths import ROOT
from stand_in_hub import against_hub

from bytespan_hf import evaluate, push_to_hub, score_dataset
from bytespan_hf.evaluation import train_baselines

ORIGIN = {"dataset": "HuggingFaceFW/fineweb-edu", "config": "sample-10BT", "lm": {"kind": "ngram", "order": 7}}
SETTINGS = {"method": "pruning", "constraint": "combined", "signal": "surprisal", "continuing_subword_prefix": "##"}
SETTINGS |= {"threshold_percentile": 30, "margin": 0.0, "seed_fraction": 0.5, "boundary_weight": 1, "superwords": False}


def card_of(hub, **record):
    """The card that a push makes from a tokenizer's folder with this in its bytespan.json."""
    shutil.copytree(ROOT / "tests/compat/fixtures/v3-tokenizer", "out", dirs_exist_ok=True)
    manifest = {"format_version": 1, "kind": "tokenizer", "vocab_size": 32000, "settings": SETTINGS, "data": ORIGIN}
    Path("out/bytespan.json").write_text(json.dumps(manifest | record))
    push_to_hub("out", "me/tok", tags=record.get("tags"))
    return hub.files("me/tok")["README.md"].decode()


def card_holding(hub, text):
    settings = SETTINGS | dict.fromkeys(("normalizer", "pre_tokenizer", "template", "continuing_subword_prefix"), text)
    data = ORIGIN | {"split": text, "lm": {"revision": text}}
    results = {"fertility": 1.0, "languages": {text: {"fertility": 2}}, "corpus": data}
    return card_of(
        hub, settings=settings, special_tokens={"eos_token": text}, data=data, tags=[text], evaluation=results
    )


@against_hub
def test_users_text_is_shown_as_it_is_and_never_changes_the_structure_of_a_card(hub):
    def structure(card):
        return [(token.type, [child.type for child in token.children or ()]) for token in parse_markdown(card)]

    pieces = ["`", "```", "|", "\\", "\n", "\r", "\n---\n", "<b>", "-->", "[a](b)", "*", "{{ 1 }}", " ", "\u2028", "é"]
    expected, rng = structure(card_holding(hub, "plain!")), random.Random(0)
    for _ in range(12):
        text = "".join(rng.choices(pieces, k=rng.randint(2, 6))) + rng.choice("!`\\")
        card = card_holding(hub, text)
        assert structure(card) == expected and ModelCard(card).data.tags[-1] == text, text
    for text in ("<|endoftext|>", "`a`", " padded ", "/think", "<script>x</script>", "分子"):
        cells = [token.children[0].content for token in parse_markdown(card_holding(hub, text)) if token.children]
        assert cells[cells.index("Eos token") + 1] == text


@against_hub
def test_metadata_and_facts(hub):
    reading = {"files": 3, "formats": {"parquet": 2, "JSON Lines": 1}, "left_out": {"binary files": 4}}
    card = card_of(hub, threshold=0.25, data=ORIGIN | {"reading": reading})
    assert metadata_of(card) == {
        "library_name": "transformers",
        "tags": ["bytespan", "arxiv:2506.18639", "tokenizer"],
        "datasets": ["HuggingFaceFW/fineweb-edu"],
    }
    facts = ["32,000 tokens", "| `method` | `pruning` |", "was 0.25.", "`sample-10BT`", "n-gram | 7 |", "| Files | 3 |"]
    facts += ["format: parquet | 2 |", "format: JSON Lines | 1 |", "| Left out: binary files | 4 |", "Goriely"]
    assert [fact for fact in facts if fact not in card] == [] and "## Evaluation" not in card


@against_hub
def test_the_card_says_how_much_of_the_text_was_protected(hub):
    for privacy, said in [
        ({"min_documents": 2, "protected_share": 1.0}, "In 100.0% of that text, a string had to occur in 2 documents"),
        ({"min_documents": 3, "protected_share": 0.99999}, "99.9% of that text, a string had to occur in 3 documents"),
        ({"min_documents": 2, "protected_share": 0}, "The rest was exempt"),
        ({"min_documents": 2}, "No rule is recorded"),
    ]:
        assert said in card_of(hub, privacy=privacy)
        assert json.loads(hub.files("me/tok")["bytespan.json"])["privacy"] == privacy


@against_hub
def test_only_the_settings_and_the_signal_that_apply_are_shown(hub):
    names = "signal threshold threshold_percentile margin seed_fraction boundary_weight superwords sample_bytes"
    for settings, shown in [
        ({"sample_bytes": 20_000}, "signal threshold_percentile margin boundary_weight"),
        ({"threshold": 0}, "signal threshold margin boundary_weight"),
        ({"boundary_weight": 0}, "boundary_weight"),
        ({"method": "seeding", "constraint": "global"}, "signal threshold_percentile seed_fraction"),
        ({"method": "frequency", "constraint": "monotonic", "threshold": 1}, "signal margin"),
    ]:
        card = card_of(hub, settings=SETTINGS | settings)
        assert [name for name in names.split() if f"| `{name}` |" in card] == shown.split()
        assert ("Model that scored it" in card) == ("signal" in shown)
    assert "| `sample_bytes` | 20,000 |" in card_of(hub, settings={"sample_bytes": 20_000}, data={"scored_bytes": 9})


@against_hub
def test_the_card_says_what_happens_to_text_and_who_can_read_the_file(hub):
    for settings, said, unsaid in [
        ({}, ["back exactly", "llguidance cannot", "--to tokenizers-1", "docs/serving.md"], ["gguf"]),
        ({"continuing_subword_prefix": "", "superwords": True}, ["gguf", "runs of words", '| `""` |'], ["xgrammar"]),
        ({"normalizer": "nfkc"}, ["`nfkc`", "with the changes"], ["exactly"]),
    ]:
        card = card_of(hub, settings=SETTINGS | settings)
        assert [each for each in said if each not in card] == [each for each in unsaid if each in card] == []


def evaluation_in(tokenizer, folder, results):
    tokenizer.save_pretrained(folder, evaluation=results)
    return (folder / "README.md").read_text("utf-8").partition("## Evaluation")[2].partition("## Training")[0]


def test_scores_stand_beside_their_baseline(tokenizer, texts, tmp_path):
    bpe = train_baselines(texts[12:30], 600)["BPE"]
    ours, theirs = (
        evaluate(each, texts[:12], lm_texts=texts[12:30], baseline={"BPE": bpe}) for each in (tokenizer, bpe)
    )
    section, change = evaluation_in(tokenizer, tmp_path, ours), ours["change"]["tokens"]
    difference = "{:+.2%} ({:+.2%} to {:+.2%})".format(ours["tokens"] / theirs["tokens"] - 1, *change["interval"])
    assert "| Measure | Value | BPE |" in section and "| Documents | 12 | 12 |" in section
    assert f"| {ours['tokens']:,} | {theirs['tokens']:,} | {difference} |" in section
    assert f"| {ours['ngram_bits_per_byte']:.4g} | {theirs['ngram_bits_per_byte']:.4g} | " in section


def test_scores_with_no_baseline_say_so_and_odd_results_do_no_harm(tokenizer, tmp_path):
    section = evaluation_in(tokenizer, tmp_path, {"fertility": float("inf"), "my_score": 7})
    assert "No baseline" in section and "| My score | 7 |" in section and "Infinity" in section
    for odd in ("x", [1], None, {"tokens": {"value": 1, "interval": "ab"}}, {"tokens": 3, "corpus": 1}):
        keys = ("corpus", "baseline", "change", "ngram", "languages", "documents", "parity")
        results = {"tokens": 5} | dict.fromkeys(keys, odd)
        assert "| Tokens (lower is better) | 5 |" in evaluation_in(tokenizer, tmp_path, results)


EDITS = {
    "a word": lambda card: card.replace(b"Usage", b"Use"),
    "a last line": lambda card: card + b"Thanks.\n",
    "a licence": lambda card: card.replace(b"tags:", b"license: mit\ntags:"),
    "broken metadata": lambda card: card.replace(b"tags:", b"tags: ["),
    "another encoding": lambda card: card.decode().encode("utf-16"),
    "a new text": lambda card: b"# Mine\n",
    "metadata alone": lambda card: b"---\nlicense: mit\n---\n",
}


@pytest.mark.parametrize("kind", ["tokenizer", "lm"])
def test_saving_again_keeps_an_edited_readme(request, tmp_path, kind):
    artifact, readme = request.getfixturevalue(kind), tmp_path / "README.md"
    artifact.save_pretrained(tmp_path)
    card = readme.read_bytes()
    for name, edit in EDITS.items():
        readme.write_bytes(edit(card))
        artifact.save_pretrained(tmp_path)
        assert readme.read_bytes() == edit(card), name


def test_saving_again_replaces_a_card_whose_line_ends_alone_changed(tokenizer, tmp_path):
    tokenizer.save_pretrained(tmp_path)
    readme = tmp_path / "README.md"
    readme.write_bytes(b"\xef\xbb\xbf" + readme.read_bytes().replace(b"\n", b"\r\n"))
    tokenizer.save_pretrained(tmp_path, evaluation={"fertility": 1.125})
    assert "| Fertility (lower is better) | 1.125 |" in readme.read_text()


def test_snippets_run_in_a_saved_folder(tokenizer, lm, texts, tmp_path, monkeypatch):
    def run_in(name):
        monkeypatch.chdir(tmp_path / name)
        return run_snippets(Path("README.md").read_text())

    tokenizer.save_pretrained(tmp_path / "tokenizer")
    assert run_in("tokenizer")["tokenizer"].get_vocab() == tokenizer.get_vocab()
    lm.save_pretrained(tmp_path / "lm")
    assert run_in("lm")["lm"].fingerprint() == lm.fingerprint()

    assert "**It holds its training text.**" in Path("README.md").read_text("utf-8")

    score_dataset(texts[:5], lm, output=tmp_path / "stats", show_progress=False)
    card = (tmp_path / "stats/README.md").read_text("utf-8")
    assert all(fact in card for fact in ("**It holds the full text**", "Signals: `surprisal`.", "in nats"))
    monkeypatch.setattr("datasets.config.HF_UPDATE_DOWNLOAD_COUNTS", False)
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    with pytest.warns(UserWarning):  # There is too little text for the snippet's vocabulary size.
        assert len(run_in("stats")["stats"]) == 5
