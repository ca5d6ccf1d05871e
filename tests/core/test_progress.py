"""Progress counts bytes towards a total, and ends at what was done."""

import gzip
import json
import re

import pytest
from small_models import MICRO, TEXTS

from bytespan_hf import ByteSpanError, ByteSpanTrainer, TransformerLM, read_files
from bytespan_hf.evaluation import evaluate


def last_drawn(capsys, stage):
    return [line for line in re.split(r"[\r\n]", capsys.readouterr().err) if line.startswith(stage)][-1]


@pytest.mark.parametrize("name", ["a.txt", "a.txt.gz"])
def test_every_stage_rises_to_its_total(capsys, tmp_path, texts, name):
    content = "\n\n".join(texts[:20]).encode()
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    ByteSpanTrainer(700, progress_format="json").train_to_folder(tmp_path / name, tmp_path / "out")
    lines = [json.loads(line) for line in capsys.readouterr().err.splitlines()]
    assert all(line["current"] <= line["total"] for line in lines if line["total"])
    last = {line["stage"]: line for line in lines if line["total"]}
    assert "Pruning" in last and all(line["current"] == line["total"] for line in last.values())


def test_a_bar_knows_its_bytes_from_the_start(capsys, tmp_path, tokenizer):
    (tmp_path / "a.txt").write_text("some words " * 2000)
    evaluate(tokenizer, read_files(tmp_path / "a.txt"), show_progress=True)
    assert re.match(r"Evaluating: 100%.*22\.0k/22\.0k", last_drawn(capsys, "Evaluating"))


def test_a_stage_that_fails_is_not_shown_as_finished(capsys):
    with pytest.raises(ByteSpanError, match="diverged"):
        TransformerLM.fit(TEXTS, **MICRO | {"learning_rate": 1e30, "show_progress": True})
    assert re.match(r"Training: +\d?\d%.*/30 ", last_drawn(capsys, "Training"))
