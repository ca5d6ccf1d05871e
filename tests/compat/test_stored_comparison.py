"""A folder that `compare_lm` wrote in format 1 still opens, and its runs are not made again."""

import json
import shutil

from paths import FIXTURES

from bytespan_hf.evaluation import compare_lm, format_lm_table

STORED = FIXTURES / "v1-compare-lm"
# What the folder was made from, with the two tokenizers that it holds.
TRAIN = [f"{number} cats undo the café {number * 7}" for number in range(90)]
HELD_OUT = ["the cats undo é", "a café\nis undoable"]


def test_stored_runs_give_the_stored_results_without_training(tmp_path):
    shutil.copytree(STORED / "runs", tmp_path / "runs")
    tokenizers = {name: STORED / f"{name}.json" for name in ("bytes", "words")}
    stored = json.loads((STORED / "results.json").read_bytes())
    # Every setting is given, since presets may change.
    comparison = compare_lm(
        tokenizers, TRAIN, HELD_OUT, output=tmp_path, seeds=1, precision="float32", **stored["settings"]
    )
    assert stored["format_version"] == 1
    assert comparison["tokenizers"] == stored["tokenizers"]
    assert len(list(tmp_path.glob("runs/*.json"))) == len(list(STORED.glob("runs/*.json")))


def test_stored_results_can_be_shown():
    stored = json.loads((STORED / "results.json").read_bytes())
    rows = [line.split() for line in format_lm_table(stored).splitlines() if line.startswith("words")]
    scores = [stored["tokenizers"]["words"][budget] for budget in ("equal_text", "equal_compute")]
    assert [row[3::2] for row in rows] == [
        [f"{each['bits_per_byte']:.4f}", f"{each['change']:+.2%}"] for each in scores
    ]
