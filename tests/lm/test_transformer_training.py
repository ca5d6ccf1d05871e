import json
import math
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from small_models import ENVIRONMENT, MICRO, STORED_CHECKPOINT, TEXTS, byte_tokenizer
from tokenizers.pre_tokenizers import ByteLevel
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaForCausalLM

from bytespan_hf import ByteSpanError, TransformerLM, load_lm

FIT = """
import sys
from small_models import MICRO, TEXTS
from bytespan_hf import TransformerLM
TransformerLM.fit(TEXTS, output=sys.argv[1], **MICRO)
"""


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    TransformerLM.fit(TEXTS, output=folder, **MICRO)
    return folder


def weights(folder):
    return torch.cat([tensor.flatten() for _, tensor in sorted(load_file(folder / "model.safetensors").items())])


def record(folder):
    return json.loads((folder / "config.json").read_text())["bytespan"]


@contextmanager
def batches_of_ids():
    """Yields the inputs of each forward pass, under whether it is trained on."""
    seen = {True: [], False: []}

    def note(module, arguments):
        if isinstance(module, torch.nn.Embedding):
            seen[torch.is_grad_enabled()].append(arguments[0].tolist())

    with torch.nn.modules.module.register_module_forward_pre_hook(note):
        yield seen


def windows_of(texts, context):
    """The ids of each window, and the one after it."""
    stream = byte_tokenizer()("".join(f"<|endoftext|>{text}" for text in [*texts, ""]))["input_ids"]
    return [stream[start : start + context + 1] for start in range(0, len(stream) - context, context)]


def test_paper_preset_has_the_papers_values_and_learns():
    short = {"context": 16, "batch_size": 2, "micro_batch_size": 1, "max_steps": 2, "eval_bytes": 32}
    # Two steps leave no room for a warm-up, so they take a rate from early in it.
    lm = TransformerLM.fit(
        ["ab" * 400], preset="paper", learning_rate=1e-5, show_progress=False, num_threads=1, **short
    )
    shape = {"parameters": 56_831_232, "num_layers": 6, "num_heads": 24, "hidden_size": 768, "intermediate_size": 3072}
    optimizer = {"beta1": 0.9, "beta2": 0.95, "epsilon": 1e-8, "weight_decay": 0.1, "max_grad_norm": 1.0}
    assert (shape | optimizer | {"stride": 4}).items() <= lm.describe().items()
    # An untrained model needs 8 bits.
    assert lm.describe()["held_out_bits_per_byte"] < 5


# No window of this text occurs twice, so its inputs tell which one it is.
DISTINCT = ["".join(np.random.default_rng(seed).choice(list("abcdé fgh"), 90)) for seed in range(10)]


def test_training_matches_a_plain_loop():
    changes = {"max_steps": 6, "micro_batch_size": 2, "max_grad_norm": 0.5, "epsilon": 1e-4}
    with batches_of_ids() as seen:
        lm = TransformerLM.fit(DISTINCT, **MICRO | changes | {"warmup_fraction": 1 / 3, "decay_fraction": 0.5})
    whole = {tuple(window[:-1]): window for window in windows_of(DISTINCT, 16)}
    steps = torch.tensor([whole[tuple(row)] for batch in seen[True] for row in batch]).split(5)

    torch.manual_seed(0)
    model = LlamaForCausalLM(lm.model.config)
    groups = [{"params": [p], "weight_decay": 0.0 if "norm" in name else 0.1} for name, p in model.named_parameters()]
    optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.95), eps=1e-4)
    for ids, share in zip(steps, [1 / 2, 1, 1, 1, 2 / 3, 1 / 3], strict=True):
        model(ids, labels=ids).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        for group in optimizer.param_groups:
            group["lr"] = 0.03 * share
        optimizer.step()
        optimizer.zero_grad()
    torch.testing.assert_close(lm.model.state_dict(), model.state_dict(), atol=1e-5, rtol=0)

    ids = torch.tensor([whole[tuple(row)] for batch in seen[False] for row in batch if tuple(row) in whole])
    nats = model(ids, labels=ids.masked_fill(ids == 1, -100)).loss.item()
    assert lm.describe()["held_out_bits_per_byte"] == pytest.approx(nats / math.log(2), abs=1e-3)


def test_windows_cover_the_text_and_held_out_ones_are_never_trained_on():
    windows = [window[:-1] for window in windows_of(DISTINCT, 16)]
    held = int(0.05 * len(windows))
    epoch = len(windows) - held
    with batches_of_ids() as seen:
        lm = TransformerLM.fit([None, *DISTINCT, ""], **MICRO | {"max_steps": 2, "batch_size": epoch})
    trained, measured = ([row for batch in seen[key] for row in batch] for key in (True, False))
    assert sorted(trained[:epoch] + measured[:held]) == sorted(trained[epoch:] + measured[:held]) == sorted(windows)
    assert trained[:epoch] != trained[epoch:]
    assert {"documents": 10, "empty_rows": 2}.items() <= lm.describe()["data"].items()


@pytest.mark.parametrize("part", ["", "checkpoint-10"])
def test_checkpoints_load_with_transformers_alone(unbroken, part):
    model, tokenizer = (auto.from_pretrained(unbroken / part) for auto in (AutoModelForCausalLM, AutoTokenizer))
    assert type(model).__name__ == "LlamaForCausalLM"
    expected = ["<|padding|>", "<|endoftext|>", *sorted(ByteLevel.alphabet())]
    assert tokenizer.convert_ids_to_tokens(range(258)) == expected
    text = "a café !\n"
    assert tokenizer.decode(tokenizer(text)["input_ids"]) == text
    inputs = tokenizer(tokenizer.eos_token + text, return_tensors="pt")
    loss = model(**inputs, labels=inputs["input_ids"]).loss.item()
    assert load_lm(unbroken / part).score(text).mean() == pytest.approx(loss, abs=1e-5)
    assert {file.suffix for file in unbroken.rglob("*.*")} == {".json", ".safetensors", ".md"}


def test_only_the_last_two_checkpoints_keep_optimizer_state(unbroken):
    kept = sorted(file.parent.name for file in unbroken.glob("*/optimizer.safetensors"))
    assert kept == ["checkpoint-20", "checkpoint-30"]


def test_a_run_killed_while_saving_resumes_to_the_same_weights(unbroken, tmp_path, capsys):
    die_in_second_save = """
import os, signal
replace = os.replace
os.replace = lambda old, new: os.kill(os.getpid(), signal.SIGKILL) if "checkpoint-20" in str(new) else replace(old, new)
"""
    killed = subprocess.run([sys.executable, "-c", die_in_second_save + FIT, tmp_path], env=ENVIRONMENT)
    assert killed.returncode == -9
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["checkpoint-10"]

    TransformerLM.fit(TEXTS, output=tmp_path, **MICRO | {"show_progress": True})
    report = capsys.readouterr().err
    assert "checkpoint-10" in report and "Step 10:" not in report and "Step 20:" in report
    assert torch.equal(weights(tmp_path), weights(unbroken))
    assert record(tmp_path) == record(unbroken)
    assert not list(tmp_path.glob(".*"))


def test_two_processes_train_the_model_that_one_does(unbroken, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    shared["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    report = "import torch.distributed as d; print(d.get_world_size()); d.destroy_process_group()"
    shutil.copytree(unbroken / "checkpoint-20", tmp_path / "checkpoint-20")
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", FIT + report, tmp_path],
            env=ENVIRONMENT | shared | {"RANK": rank, "LOCAL_RANK": rank},
            stdout=subprocess.PIPE,
        )
        for rank in "01"
    ]
    try:
        assert [process.communicate(timeout=240)[0].split()[-1:] for process in processes] == [[b"2"], [b"2"]]
    finally:
        for process in processes:
            process.kill()
    assert (weights(unbroken) - weights(unbroken / "checkpoint-20")).abs().max() > 0.05
    torch.testing.assert_close(weights(tmp_path), weights(unbroken), atol=1e-4, rtol=0)
    bits = [record(folder)["history"][-1]["bits_per_byte"] for folder in (tmp_path, unbroken)]
    assert bits[0] == pytest.approx(bits[1], abs=1e-3)


@pytest.mark.parametrize(
    ("texts", "changes", "message"), [(TEXTS[1:], {}, "other text"), (TEXTS, {"max_steps": 31}, "max_steps=30")]
)
def test_another_run_is_not_resumed(unbroken, texts, changes, message):
    with pytest.raises(ByteSpanError, match=message):
        TransformerLM.fit(texts, output=unbroken, **MICRO | changes)


@pytest.mark.parametrize("name", ["config.json", "model.safetensors", "optimizer.safetensors"])
def test_a_damaged_checkpoint_is_named_and_the_one_before_serves(unbroken, tmp_path, name):
    run = shutil.copytree(unbroken, tmp_path / "run")
    file = run / "checkpoint-30" / name
    file.write_bytes(file.read_bytes()[:-20])
    with pytest.raises(ByteSpanError, match="checkpoint-30: it is damaged"):
        TransformerLM.fit(TEXTS, output=run, **MICRO)
    shutil.rmtree(file.parent)
    TransformerLM.fit(TEXTS, output=run, **MICRO)
    assert torch.equal(weights(run / "checkpoint-30"), weights(unbroken))


@pytest.mark.parametrize(
    ("exported", "parent", "precision"),
    [
        (None, "bash", "bf16"),
        ("no", "bash", None),
        ("no", "python bin/accelerate launch -m bytespan_hf train-lm", "bf16"),
        ("no", "python -m accelerate.commands.launch train.py", "bf16"),
        ("no", "python bin/accelerate launch --mixed_precision no train.py", None),
        ("no", "python bin/accelerate launch --config_file mine.yaml train.py", None),
        ("fp16", "python bin/accelerate launch train.py", None),
    ],
)
def test_a_gpu_trains_in_bf16_unless_accelerate_is_told_otherwise(exported, parent, precision, monkeypatch):
    def stop(self, **options):
        raise InterruptedError(options["mixed_precision"])

    if exported:
        monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", exported)
    monkeypatch.setattr("psutil.Process.cmdline", lambda _: parent.split())
    monkeypatch.setattr("accelerate.commands.config.default_config_file", "absent.yaml")
    monkeypatch.setattr("accelerate.Accelerator.__init__", stop)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: True)
    with pytest.raises(InterruptedError) as stopped:
        TransformerLM.fit(TEXTS, **MICRO)
    assert stopped.value.args == (precision,)


TINIEST = {"preset": "tiny", "max_steps": 1, "batch_size": 2, "context": 16, "show_progress": False}


def test_the_users_own_accelerator_can_choose_its_precision_after_a_fit():
    from accelerate import Accelerator
    from accelerate.state import AcceleratorState

    TransformerLM.fit(["one café, two cafés " * 20] * 9, **TINIEST)
    try:
        assert Accelerator(mixed_precision="bf16").mixed_precision == "bf16"
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)


@pytest.mark.parametrize("kind", ["FSDP", "DEEPSPEED"])
def test_a_launcher_that_shards_the_model_is_refused(monkeypatch, kind):
    monkeypatch.setenv(f"ACCELERATE_USE_{kind}", "true")
    with pytest.raises(ByteSpanError, match=f"set up for {kind}.*whole model"):
        TransformerLM.fit(["one café, two cafés " * 20] * 9, **TINIEST)


def test_the_stored_checkpoint_resumes(tmp_path):
    shutil.copytree(STORED_CHECKPOINT, tmp_path / STORED_CHECKPOINT.name)
    TransformerLM.fit(TEXTS, output=tmp_path, **MICRO)
    *before, last = record(tmp_path)["history"]
    assert before == record(STORED_CHECKPOINT)["history"]
    assert last["step"] == 30 and last["bits_per_byte"] < before[-1]["bits_per_byte"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"preset": "huge"}, "tiny, small, paper"),
        ({"steps": 5}, "setting='steps' is not known"),
        ({"max_steps": 0}, "max_steps=0"),
        ({"learning_rate": math.nan}, "learning_rate=nan"),
        ({"beta2": 1}, "below 1"),
        ({"tie_embeddings": "no"}, "True or False"),
        ({"num_heads": 3}, "multiple of twice"),
        ({"stride": 17}, "stride=17"),
        ({"warmup_fraction": 0.9}, "more than 1"),
        ({"hidden_size": 10**6}, "parameters"),
        ({"context": 4096}, "smaller context"),
        ({"learning_rate": 1e30}, "diverged"),
    ],
)
def test_impossible_settings(changes, message):
    with pytest.raises(ByteSpanError, match=message):
        TransformerLM.fit(TEXTS, **MICRO | changes)


def test_unwritable_output_is_reported_before_the_text_is_read(tmp_path):
    (tmp_path / "file").touch()
    texts = iter(TEXTS)
    with pytest.raises(ByteSpanError, match="Cannot write"):
        TransformerLM.fit(texts, output=tmp_path / "file" / "lm", **MICRO)
    assert next(texts) == TEXTS[0]


def test_fit_prints_nothing_and_leaves_torch_as_it_was(tmp_path, capfd):
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    lm = TransformerLM.fit(iter(TEXTS), output=tmp_path, **MICRO | {"max_steps": 1, "num_threads": threads + 1})
    assert load_lm(tmp_path).fingerprint() == lm.fingerprint()
    assert capfd.readouterr() == ("", "")
    assert torch.equal(torch.get_rng_state(), state) and torch.get_num_threads() == threads


def test_command(unbroken, tmp_path, run_cli):
    (tmp_path / "text.jsonl").write_text("\n".join(json.dumps({"text": text}) for text in [None, *TEXTS]))
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in MICRO.items() if name != "show_progress"]
    result = run_cli("train-lm", str(tmp_path / "text.jsonl"), "--output", str(tmp_path / "lm"), *flags)
    assert result.code == 0
    assert "Empty rows skipped: 1" in result.out and "Step 10: " in result.err
    assert torch.equal(weights(tmp_path / "lm"), weights(unbroken))


def test_the_paper_preset_has_the_authors_norm_epsilon_unless_a_run_began_with_another(tmp_path):
    options = MICRO | {"preset": "paper", "max_steps": 2, "eval_bytes": 64, "output": tmp_path}
    assert TransformerLM.fit(TEXTS, **options).model.config.rms_norm_eps == 1e-5
    config = tmp_path / "checkpoint-2" / "config.json"
    config.write_text(config.read_text().replace('"rms_norm_eps": 1e-05', '"rms_norm_eps": 1e-06'))
    assert TransformerLM.fit(TEXTS, **options).model.config.rms_norm_eps == 1e-6


def test_running_out_of_memory_names_the_setting_that_helps(monkeypatch):
    from bytespan_hf.evaluation import compare_lm, train_baselines

    def fail(*_, **__):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")

    texts = [f"{number} is a rose is a rose" for number in range(100)]
    monkeypatch.setattr(torch.Tensor, "backward", fail)
    with pytest.raises(ByteSpanError, match=r"Memory ran out.*micro_batch_size=4\. Lower it"):
        TransformerLM.fit(texts, preset="tiny", max_steps=1, micro_batch_size=4, show_progress=False)
    small = {"context": 8, "batch_size": 4, "micro_batch_size": 4, "max_steps": 1, "equal": "compute", "seeds": 1}
    with pytest.raises(ByteSpanError, match=r"Memory ran out.*micro_batch_size=4\. Lower it"):
        compare_lm(train_baselines(texts, 600), texts, ["a nose"], **small)
    monkeypatch.setattr(torch, "zeros", fail)
    with pytest.raises(ByteSpanError, match="device='cuda:0' has no free memory"):
        compare_lm(train_baselines(texts, 600), texts, ["a nose"], device="cuda:0", **small)
