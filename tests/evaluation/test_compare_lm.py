"""`compare_lm`: the same text and model for each tokenizer, exact bits per byte, and runs that are made once."""

import json
import math
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from small_tokenizers import assembled, byte_wordpiece, like_bert, numbered
from tokenizers import models, pre_tokenizers

from bytespan_hf import ByteSpanError
from bytespan_hf.evaluation import compare_lm, format_lm_table, train_baselines
from bytespan_hf.lm.transformer.settings import COMPARISON_PRESETS, override
from bytespan_hf.lm.transformer.token_model import Plan, TokenModel, shared_steps

SIZES = {"num_layers": 1, "hidden_size": 16, "intermediate_size": 16, "context": 8, "batch_size": 4, "max_steps": 12}
SMALL = {**SIZES, "train_bytes": 700, "seeds": 1}
SETTINGS = override(COMPARISON_PRESETS["cpu"], SIZES)
TRAIN = [f"{number} cats undo the café {number * 7}" for number in range(90)]
HELD_OUT = ["the cats undo é", "a café\nis undoable"]


@pytest.fixture(scope="module")
def pair():
    return {"BPE": train_baselines(TRAIN, 520)["BPE"], "small": byte_wordpiece()}


@pytest.fixture(scope="module")
def together(pair):
    return compare_lm(pair, TRAIN, HELD_OUT, **SMALL)["tokenizers"]


@pytest.fixture
def trained(capsys):
    """The seed of each model that has been started since the last call, by its progress bar."""
    return lambda: [int(seed) for seed in re.findall(r"seed (\d+): +0%\|[^|]*\| 0/", capsys.readouterr().err)]


@pytest.mark.parametrize(
    ("precision", "tied", "error"), [("float32", True, 1e-5), ("float32", False, 1e-5), ("bf16", True, 0.03)]
)
def test_gradients_and_bits_are_those_of_the_stock_loss(precision, tied, error):
    model = TokenModel(replace(SETTINGS, tie_embeddings=tied), np.arange(50), "cpu", precision)
    model._rows = 8
    ids = np.random.default_rng(0).integers(50, size=22)
    rows = [torch.from_numpy(ids[start : start + 9]) for start in (0, 8, 16)]
    nats = sum(
        torch.nn.functional.cross_entropy(model.model(row[None, :-1]).logits[0], row[1:], reduction="sum")
        for row in rows
    )
    learned = [parameter for parameter in model.model.parameters() if parameter.requires_grad]
    wanted = torch.autograd.grad(nats / 2, learned)
    for windows in torch.from_numpy(Plan(ids, [[0, 1, 2]], [1.0]).windows(0, 8)).split(2):
        model.add_gradients(windows, 0.5)
    for parameter, gradient in zip(learned, wanted, strict=True):
        assert (parameter.grad - gradient).norm() < error * gradient.norm()
    assert model.bits(ids) == pytest.approx(nats.item() / math.log(2), rel=1e-6)


def test_a_seed_gives_every_vocabulary_the_same_layers():
    def layers(size, seed):
        model = TokenModel(replace(SETTINGS, seed=seed), np.ones(size), "cpu", "float32").model
        return torch.cat([each.flatten() for each in model.model.layers.parameters()])

    assert torch.equal(layers(50, 0), layers(700, 0))
    assert not torch.equal(layers(50, 0), layers(50, 1))


def test_a_plan_is_one_pass_and_shares_most_of_it_with_a_longer_one():
    settings = replace(SETTINGS, max_steps=200)
    plans = [Plan.over(np.arange(length), settings) for length in (6401, 6900)]
    for plan in plans:
        targets = np.concatenate([plan.windows(step, 8)[:, 1:].ravel() for step in range(len(plan.rates))])
        assert sorted(targets[targets >= 0]) == list(range(1, len(plan.ids)))
    assert len(plans[0].rates) == 200
    assert 145 <= shared_steps(plans, 8) <= 151


def test_bits_are_divided_by_true_bytes():
    # An untrained model knows only how common each token is, and these eight are equally so.
    letters = "àáâãäåæç"
    tokenizer = assembled(models.WordLevel(numbered(letters)), pre_tokenizers.WhitespaceSplit())
    train, held_out = (" ".join(order * 200) for order in (letters, letters[::-1]))
    options = SMALL | {"equal": "compute", "learning_rate": 1e-9}
    scores = compare_lm({"x": tokenizer}, [train], [held_out], **options)["tokenizers"]["x"]["equal_compute"]
    assert scores["bits_per_byte"] == pytest.approx(3 * 1600 / len(held_out.encode()), rel=0.02)


def test_runs_have_equal_text_or_equal_steps_and_every_token_counts(pair, together):
    text, compute = (
        [result[budget]["runs"][0] for result in together.values()] for budget in ("equal_text", "equal_compute")
    )
    for tokenizer, run in zip(pair.values(), text, strict=True):
        tokens = sum(len(tokenizer.encode(each)) + 1 for each in HELD_OUT)
        assert run["held_out_tokens"] == tokens
    assert 700 <= text[0]["train_bytes"] == text[1]["train_bytes"] < 730
    assert text[0]["steps"] < text[1]["steps"]
    assert [(run["steps"], run["train_tokens"]) for run in compute] == [(12, 12 * 32)] * 2
    assert compute[0]["train_bytes"] > compute[1]["train_bytes"]


def test_a_run_does_not_depend_on_what_else_is_asked_for_or_on_row_order(pair, together):
    for budget in ("text", "compute"):
        alone = compare_lm({"x": pair["small"]}, TRAIN[::-1], HELD_OUT[::-1], equal=budget, **SMALL)["tokenizers"]["x"]
        assert alone[f"equal_{budget}"]["runs"] == together["small"][f"equal_{budget}"]["runs"]
    untrained = compare_lm({"x": pair["small"]}, TRAIN, HELD_OUT, learning_rate=1e-9, **SMALL)["tokenizers"]["x"]
    assert together["small"]["equal_text"]["bits_per_byte"] < 0.98 * untrained["equal_text"]["bits_per_byte"]


def test_only_new_runs_are_made(pair, tmp_path, trained):
    options = SMALL | {"equal": "compute", "max_steps": 2, "show_progress": True}

    def made(tokenizers=pair, train=TRAIN, held_out=HELD_OUT, **changes):
        compare_lm(tokenizers, train, held_out, output=tmp_path, **options | changes)
        return trained()

    one = {"renamed": pair["BPE"]}
    assert (made(one), made(), made(), made(seeds=2)) == ([0], [0], [], [1, 1])
    assert made(one, train_bytes=5, micro_batch_size=2) == []
    assert made(one, learning_rate=0.01) == made(one, train=TRAIN[1:]) == made(one, held_out=["cats"]) == [0]
    assert made({"renamed": byte_wordpiece(["the"])}) == [0]

    for file in tmp_path.glob("runs/*.json"):
        file.write_text('{"format_version": 2}')
    with pytest.raises(ByteSpanError, match="later release"):
        made()
    for file in tmp_path.glob("runs/*.json"):
        file.write_text("{")
    with pytest.raises(ByteSpanError, match="Delete it"):
        made()


def test_two_jobs_that_share_a_folder_make_each_run_once(pair, tmp_path, trained):
    options = SMALL | {"seeds": 3, "equal": "compute", "output": tmp_path, "show_progress": True}
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: compare_lm({"BPE": pair["BPE"]}, TRAIN, HELD_OUT, **options), range(2))
    assert first == second and sorted(trained()) == [0, 1, 2]


def test_the_command_prints_plots_and_stores_paired_changes(pair, tmp_path, monkeypatch, run_cli):
    monkeypatch.chdir(tmp_path)
    pair["BPE"].save("bpe.json")
    like_bert().save("bert.json")
    for name, texts in (("a", TRAIN[:50]), ("b", TRAIN[50:]), ("held", HELD_OUT)):
        Path(f"{name}.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in (SMALL | {"seeds": 2}).items()]
    run = run_cli(
        "compare-lm", "bpe.json", "bert.json", "--train", "a.jsonl", "b.jsonl", "--text", "held.jsonl", *flags
    )
    assert run.code == 0, run.err
    comparison = json.loads(Path("compare-lm/results.json").read_bytes())
    first, second = (result["equal_text"] for result in comparison["tokenizers"].values())
    bits = np.array([[each["bits_per_byte"] for each in scores["runs"]] for scores in (first, second)])
    assert second["change_range"] == pytest.approx(sorted(bits[1] / bits[0] - 1))
    assert first["deviation"] == pytest.approx(bits[0].std(ddof=1)) and first["deviation"] > 0
    assert format_lm_table(comparison) in run.out and f"{second['change']:+.2%}" in run.out
    assert "bert.json loses text in 2 of 2" in run.out and "bpe.json loses" not in run.out
    assert max(map(len, run.out.splitlines())) <= 80
    assert Path("compare-lm/bits_per_byte.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"train_bytes": 10**10}, "lower train_bytes"),
        ({"max_steps": 5000}, r"enough for \d+ steps"),
        ({"seed": 3}, "setting='seed' is not known"),
        ({"equal": "time"}, "text, compute, both"),
        ({"precision": "fp8"}, "bf16, float32"),
        ({"seeds": 0}, "seeds=0"),
    ],
)
def test_impossible_requests_train_nothing(changes, message, pair, trained):
    with pytest.raises(ByteSpanError, match=message):
        compare_lm(pair, TRAIN, HELD_OUT, show_progress=True, **SMALL | changes)
    assert not trained()


def test_held_out_text_must_be_there_and_apart(pair):
    with pytest.raises(ByteSpanError, match="no held-out text"):
        compare_lm(pair, TRAIN, ["", None], **SMALL)
    with pytest.warns(UserWarning, match="100% of the held-out text is also"):
        compare_lm({"BPE": pair["BPE"]}, TRAIN, TRAIN[:2], **SMALL)


def test_passages_hold_all_of_a_long_text_in_whole_characters():
    held_out = ["猫" * 6000, "é" * 8000 + " " + "é" * 400, "a" * 16_000 + "\n" + "b c" * 200]
    options = SMALL | {"equal": "compute", "context": 256, "max_steps": 1}
    comparison = compare_lm({"x": byte_wordpiece([], [])}, TRAIN, held_out, **options)
    assert comparison["held_out"]["passages"] == 6
    assert comparison["held_out"]["bytes"] == len("".join(held_out).encode())
