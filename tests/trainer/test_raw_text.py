"""Training that counts everything and scores a sample, and the command's light way of saving."""

import copy
import json
import os
import subprocess
import sys
from itertools import product
from random import Random

import pytest
from paths import ROOT
from small_counts import LIMITS
from tokenizers import AddedToken

from bytespan_hf import ByteSpanTrainer, NgramLM

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus)")


def trainer(size=1200, **options):
    return ByteSpanTrainer(size, show_progress=False, **{"sample_bytes": 60_000} | options)


def file_of(tokenizer):
    return tokenizer.backend_tokenizer.to_str()


def test_where_the_signal_does_not_steer_a_sample_gives_the_file_of_scoring_everything(texts):
    """So words and their documents are counted alike with a signal and without one."""
    texts = [*texts, *(run * 70 for run in "#é中 \n1")]
    options = {"boundary_weight": 0, "continuing_subword_prefix": ""}
    sampled, whole = (trainer(sample_bytes=size, **options).train_from_iterator(texts) for size in (60_000, None))
    assert "scored_bytes" in sampled.training_record["data"] and file_of(sampled) == file_of(whole)


@pytest.mark.parametrize("options", [{}, {"superwords": True, "normalizer": "nfkc", "balance_by": "part"}])
def test_the_sample_gives_the_same_file_for_any_order_and_threads(texts, monkeypatch, options):
    rows = [{"text": text, "part": index % 2} for index, text in enumerate(texts)]
    expected = trainer(num_threads=1, **options).train_from_iterator(rows)
    assert 55_000 < expected.training_record["data"]["scored_bytes"] <= 60_000
    assert expected.training_record["data"]["bytes"] > 200_000
    monkeypatch.setattr(LIMITS["bytes of a table"], 4000)
    assert file_of(trainer(num_threads=3, **options).train_from_iterator(iter(rows[::-1]))) == file_of(expected)


def test_a_model_is_given_only_the_sample_and_its_signal_steers_words_outside_it(texts, lm):
    class Watched(NgramLM):
        def score_bytes(self, data, *rest, **options):
            sizes.append(len(data))
            return super().score_bytes(data, *rest, **options)

    sizes, watched = [], copy.copy(lm)
    watched.__class__ = Watched
    everything, none = (trainer(sample_bytes=None, boundary_weight=w).train_from_iterator(texts, lm) for w in (1, 0))
    steered = set(trainer().train_from_iterator(texts, watched).get_vocab())
    assert 55_000 < sum(sizes) <= 60_000
    assert len(steered - set(everything.get_vocab())) < len(set(none.get_vocab()) - set(everything.get_vocab()))


@pytest.mark.parametrize("options", [{"sample_bytes": None}, {"sample_bytes": 10**6}, {"method": "frequency"}])
def test_everything_is_scored_on_request_when_it_fits_and_for_the_papers_methods(texts, options):
    chosen = trainer(**options)
    assert file_of(chosen.train_from_iterator(iter(texts))) == file_of(
        chosen.train_from_counts(chosen.count_text(texts))
    )


def test_the_sample_grows_with_the_variety_of_words(monkeypatch):
    def scored(texts):
        return trainer(sample_bytes="auto").train_from_iterator(texts).training_record["data"].get("scored_bytes")

    monkeypatch.setattr(LIMITS["least bytes of a sample"], 20_000)
    monkeypatch.setattr(LIMITS["most bytes of a sample"], 100_000)
    # With its space, each of these words has five bytes.
    words = ["".join(letters) for letters in product("abcdefghij", repeat=4)]
    for distinct, size in ((100, 20_000), (2000, 50_000), (10_000, 100_000)):
        rows = [" " + " ".join(Random(row).choices(words[:distinct], k=100)) for row in range(600)]
        assert size - 1000 < scored(rows) <= size
    assert scored(rows[:100]) is None


def test_copies_of_one_text_can_be_sampled():
    assert trainer(sample_bytes=10_000).train_from_iterator(["the cat"] * 9000).tokenize("the cat") == ["the", "Ġcat"]


SPECIAL = {"special_tokens": ["<s>", AddedToken("<mask>", lstrip=True), "<é>"], "template": "<s> $A"}


@pytest.mark.parametrize("options", [{}, {"special_tokens": []}, SPECIAL | {"add_prefix_space": True}])
def test_a_folder_is_the_same_with_and_without_transformers(texts, tmp_path, options):
    (tmp_path / "a.txt").write_text("\n".join(texts[:30]), "utf-8")
    trainer(**options).train(tmp_path / "a.txt").save_pretrained(tmp_path / "with")
    trainer(**options).train_to_folder(tmp_path / "a.txt", tmp_path / "without")
    one, other = (
        {file.name: file.read_bytes() for file in (tmp_path / name).iterdir()} for name in ("with", "without")
    )
    assert one == other


def run_python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | environment, cwd=ROOT)


def test_the_first_run_says_that_it_compiles_shares_that_out_and_imports_nothing_heavy(texts, tmp_path):
    (tmp_path / "a.txt").write_text("\n".join(texts), "utf-8")
    code = """
import atexit, json, sys
from importlib.metadata import entry_points
from numba.core import event

def report():
    compiled = {found.data["dispatcher"].py_func.__module__ for _, found in recorder.buffer}
    heavy = [name for name in ("transformers", "torch", "datasets", "pandas") if name in sys.modules]
    print(json.dumps([sorted(compiled), heavy]))

event.register("numba:compile", recorder := event.RecordingListener())
atexit.register(report)
entry_points(group="console_scripts")["bytespan"].load()()
"""
    arguments = ["train", tmp_path / "a.txt", "--vocab-size", 900, "--num-threads", 2, "--sample-bytes", 60_000]
    result = run_python(code, *arguments, "-o", tmp_path / "out", NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    compiled, heavy = json.loads(result.stdout.splitlines()[-1])
    # Other processes have compiled the kernels of the later stages.
    assert compiled and not [module for module in compiled if "ngram" in module or "pruning" in module] and not heavy
    assert result.stderr.count("Compiling") == 1 and "Scored a sample" in " ".join(result.stdout.split())
    again = run_python(code, *arguments, "-o", tmp_path / "again", NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert "Compiling" not in again.stderr


def test_a_warning_names_the_callers_line():
    with pytest.warns(UserWarning, match="The vocabulary has") as caught:
        trainer().train_from_iterator(["too little text"])
    assert {warning.filename for warning in caught} == {__file__}
