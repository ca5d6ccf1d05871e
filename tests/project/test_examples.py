"""Every script in examples/ runs on small local data. The only Hub that they can reach is the stand-in."""

import contextlib
import io
import json
import re
import runpy
import sys
from itertools import compress
from pathlib import Path
from unittest.mock import patch

from datasets import Dataset, load_dataset
from paths import ROOT
from shard_checks import documents_in, texts_in
from stand_in_hub import against_hub
from transformers import AutoTokenizer

from bytespan_hf import load_lm


def run(script, *arguments):
    """The script's variables, and what it printed."""
    path = str(ROOT / "examples" / script)
    with patch.object(sys, "argv", [path, *arguments]), contextlib.redirect_stdout(io.StringIO()) as out:
        return runpy.run_path(path, run_name="__main__"), out.getvalue()


def write_corpus(texts):
    Path("corpus.txt").write_text("\n\n".join(texts), "utf-8")
    return "corpus.txt"


def paragraphs(texts):
    return [paragraph for text in texts for paragraph in text.split("\n\n") if paragraph.strip()]


@against_hub
def test_quickstart(hub, texts):
    with patch("bytespan_hf.corpus.demo_text.python_library", return_value=texts):
        for arguments in ([], [write_corpus(texts)]):
            variables, out = run("quickstart.py", *arguments, "--vocab-size", "1200")
            assert len(variables["tokenizer"]) == 1200
            assert out.endswith("\nUnhashable objects are reinitialized automatically.\n")
    assert hub.requests == []


@against_hub
def test_from_bpe_trainer(hub, texts):
    variables, out = run("from_bpe_trainer.py", write_corpus(texts), "--vocab-size", "1200")
    assert out.count("1,200 tokens; 'Unstable molecules evaporate.' takes") == 2
    for name, tokenizer in variables["tokenizers"].items():
        assert (tokenizer.get_vocab_size(), tokenizer.encode("<pad></s>").ids) == (1200, [0, 1])
        assert re.search(rf"^{name} +1,200 +\d\.\d+", out, re.MULTILINE)


@against_hub
def test_paper_pipeline(hub, texts):
    Dataset.from_dict({"text": paragraphs(texts)}).push_to_hub("me/web", "sample-10BT")
    small = ["--documents", "400", "--preset", "tiny", "--max-steps", "3", "--vocab-sizes", "780"]
    variables, out = run("paper_pipeline.py", "me", "--dataset", "me/web", *small)

    assert all(repo.private for (_, name), repo in hub.repos.items() if name != "me/web")
    assert load_lm("me/bytespan-lm", revision="step-3").fingerprint() == variables["lm"].fingerprint()
    assert load_dataset("me/bytespan-stats", split="train").to_list() == variables["stats"].to_list()
    files = hub.files("me/bytespan-tokenizers")
    records = [json.loads(content) for path, content in files.items() if path.endswith("/bytespan.json")]
    settings = [(record["settings"]["constraint"], record["settings"]["method"]) for record in records]
    assert settings == variables["PAPER_SETTINGS"]
    assert all(record["evaluation"]["fertility"] > 1 and record["data"]["lm"]["steps"] == 3 for record in records)
    for (kind, name), repo in hub.repos.items():
        cards = [card for path, card in repo.at("main").files.items() if path.endswith("README.md")]
        assert name == "me/web" or any(b"datasets:\n- me/web\n" in card for card in cards), (kind, name)
    last = AutoTokenizer.from_pretrained("me/bytespan-tokenizers", subfolder="surprisal-combined-seeding-780")
    assert last.get_vocab() == variables["tokenizer"].get_vocab() and "BPE-WP-780" in out


@against_hub
def test_multilingual(hub, texts):
    # The second language is English spelled in Cyrillic letters, and there is a tenth as much of it.
    cyrillic = str.maketrans("abcdefghijklmnopqrstuvwxyz", "абцдефгхийклмнопщрстувшжыз")
    english = paragraphs(texts)
    rows = [{"text": text, "language": "common"} for text in english]
    rows += [{"text": text.translate(cyrillic), "language": "rare"} for text in english[::10]]
    Dataset.from_list(rows).to_parquet("corpus.parquet")
    results = run("multilingual.py", "corpus.parquet", "--vocab-size", "1200")[0]["results"]
    fertility = {name: scores["languages"]["rare"]["fertility"] for name, scores in results.items()}
    assert fertility["balanced"] < fertility["unbalanced"]
    card = Path("multilingual-tokenizer/README.md").read_text("utf-8")
    assert f" | {fertility['balanced']:.4g} |" in card and "`rare`" not in card


@against_hub
def test_train_small_lm_and_extend_its_vocabulary(hub, texts, tokenizer):
    tokenizer.save_pretrained("tokenizer")
    _, out = run("train_small_lm.py", "tokenizer", write_corpus(texts[:20]), "--steps", "15", "--context", "32")
    before, after = map(float, re.search(r"([\d.]+) before training, ([\d.]+) after", out).groups())
    assert after < 0.9 * before
    assert AutoTokenizer.from_pretrained("small-lm")(texts[0]) == tokenizer(texts[0])

    Path("domain.txt").write_text("The kinase (kinase) is. " * 20)
    variables, _ = run("extend_vocabulary.py", "small-lm", "domain.txt", "--new-tokens", "6")
    extended, rows = AutoTokenizer.from_pretrained("extended-lm"), variables["inputs"].detach()
    for text, skipped in ((" kinase", 0), ("(kinase", 1)):
        (new_id,) = extended.encode(text)[skipped:]
        assert rows[new_id].allclose(rows[tokenizer.encode(text)[skipped:]].mean(dim=0))


@against_hub
def test_make_model_cards_writes_cards_like_those_in_the_repository(hub, texts):
    def prose(path):
        lines = path.read_text("utf-8").splitlines()[:-1]
        return [
            re.sub(r"BPE \(\w+\)| The rest was exempt.|[\d,.]+", "", line) for line in lines if not line.startswith("|")
        ]

    with patch("bytespan_hf.corpus.demo_text.python_library", return_value=texts):
        run("make_model_cards.py", "--output", "cards", "--vocab-size", "1200")
    for name in ("tokenizer.md", "model.md", "dataset.md"):
        assert prose(Path("cards", name)) == prose(ROOT / "model_cards" / name), "Run examples/make_model_cards.py"


@against_hub
def test_chat_and_code(hub, texts):
    rows = {
        "prose": [{"text": text} for text in texts],
        "code": [{"text": path.read_text("utf-8")} for path in sorted((ROOT / "examples").glob("*.py"))],
        "chats": [{"messages": [{"role": "assistant", "content": text}]} for text in texts[:40]],
    }
    arguments = []
    for name, own in rows.items():
        Path(f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in own))
        arguments += [f"--{name}", f"{name}.jsonl"]
    _, out = run("chat_and_code.py", *arguments, "--vocab-size", "1280")
    assert out.endswith("'<|im_end|>', 'Ċ', '<|im_start|>', 'assistant', 'Ċ']\n") and "(--valid-data-path)" in out

    tokenizer = AutoTokenizer.from_pretrained("chat/tokenizer")
    assert (len(tokenizer), tokenizer.eos_token, tokenizer.tokenize("2024")) == (1280, "<|im_end|>", list("2024"))
    train, held = (texts_in(tokenizer, "chat/pretraining", split) for split in ("train", "validation"))
    assert held and sorted(train + held) == sorted(row["text"] for row in rows["prose"] + rows["code"])
    ids, mask = (documents_in("chat/fine-tuning", suffix=suffix)[0] for suffix in (".bin", ".mask"))
    assert tokenizer.decode(list(compress(ids, mask))).removesuffix("<|im_end|>") in texts


@against_hub
def test_tokenize_corpus(hub, texts, tokenizer):
    tokenizer.save_pretrained("tokenizer")
    assert "A batch of (4, 32)" in run("tokenize_corpus.py", "tokenizer", write_corpus(texts))[1]
