import json
import shutil
import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch
from paths import FIXTURES
from safetensors.torch import load_file, save_file
from small_models import STORED_CHECKPOINT, byte_tokenizer, random_llama
from stand_in_hub import against_hub

from bytespan_hf import ByteSpanError, TransformerLM, load_lm


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED_CHECKPOINT, tmp_path / "models" / "byte lm")


def edit(file, change):
    content = json.loads(file.read_text("utf-8"))
    change(content)
    file.write_text(json.dumps(content))


def test_the_stored_checkpoint_gives_the_stored_stats(folder):
    lm = load_lm(folder.parent, subfolder=folder.name)
    assert (lm.context, lm.stride, lm.describe()["steps"]) == (16, 12, 20)
    assert str(folder.parent) not in json.dumps(lm.describe())
    row = pq.read_table(FIXTURES / "stats" / "train-000000.parquet").to_pylist()[0]
    np.testing.assert_allclose(lm.score(row["text"]), row["surprisal"], atol=1e-4)


def test_an_ngram_model_loads_without_torch(lm, tmp_path):
    lm.save_pretrained(tmp_path / "ngram")
    script = (
        "import sys; from bytespan_hf import load_lm, score_dataset;"
        "print(load_lm(sys.argv[1], 'ngram').fingerprint());"
        "assert not {'torch', 'transformers'} & set(sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True).strip() == lm.fingerprint()
    with pytest.raises(ByteSpanError, match="stride applies only to a Transformer"):
        load_lm(tmp_path / "ngram", stride=4)


@against_hub
def test_hub_names(hub):
    from huggingface_hub import HfApi

    HfApi().create_repo("me/byte-models")
    files = {f"llm/tied/{file.name}": file.read_bytes() for file in STORED_CHECKPOINT.iterdir()}
    pickled = {
        name.replace("tied", "old").replace("model.safetensors", "pytorch_model.bin"): files[name] for name in files
    }
    hub.edit("me/byte-models", files | pickled)

    lm = load_lm("me/byte-models", subfolder="llm/tied")
    assert lm.fingerprint() == load_lm(STORED_CHECKPOINT).fingerprint()
    assert (lm.describe()["name"], lm.describe()["subfolder"]) == ("me/byte-models", "llm/tied")
    for name, options, message in [
        ("me/byte-models", {}, "subfolder=.*another branch, give revision="),
        ("me/byte-models", {"subfolder": "llm/old"}, "never loaded.*another branch"),
        ("me/byte-models", {"revision": "step-7"}, "no revision 'step-7'"),
        ("me/absent", {}, "no folder 'me/absent', and the Hub has no such model"),
    ]:
        with pytest.raises(ByteSpanError, match=message):
            load_lm(name, **options)


def test_a_missing_extra_gives_its_install_command(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    for call in (lambda: load_lm(folder), lambda: TransformerLM.fit(["text"])):
        with pytest.raises(ImportError, match=r"pip install .*\[lm\]"):
            call()


def test_the_authors_layout_has_bfloat16_shards_and_no_tokenizer(tmp_path):
    model = random_llama(pad_token_id=0, eos_token_id=1)
    for parameter in model.parameters():
        parameter.data = parameter.data.bfloat16()
    model.save_pretrained(tmp_path / "llm" / "fw57M-tied", max_shard_size="10KB")
    with pytest.warns(UserWarning, match="authors' byte ids"):
        lm = load_lm(tmp_path, subfolder="llm/fw57M-tied")
    np.testing.assert_allclose(lm.score("a café"), TransformerLM(model, byte_tokenizer()).score("a café"), atol=1e-5)


def test_other_numbering_is_not_guessed(tmp_path):
    random_llama().save_pretrained(tmp_path)
    with pytest.raises(ByteSpanError, match="has no tokenizer"):
        load_lm(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda vocab: vocab.update(the=258), "subword model.*'the'"), (lambda vocab: vocab.pop("A"), "byte 0x41")],
)
def test_a_tokenizer_that_is_not_byte_level_is_refused_before_the_weights_are_read(folder, change, message):
    edit(folder / "tokenizer.json", lambda tokenizer: change(tokenizer["model"]["vocab"]))
    (folder / "model.safetensors").unlink()
    with pytest.raises(ByteSpanError, match=message):
        load_lm(folder)


def test_pickled_weights_are_not_loaded(folder):
    torch.save(load_file(folder / "model.safetensors"), folder / "pytorch_model.bin")
    (folder / "model.safetensors").unlink()
    with pytest.raises(ByteSpanError, match="never loaded"):
        load_lm(folder)


def test_a_models_own_code_is_not_run(folder):
    (folder / "custom.py").write_text("raise SystemExit('the code ran')")
    classes = {"AutoConfig": "custom.Config", "AutoModelForCausalLM": "custom.Model"}
    edit(folder / "config.json", lambda config: config.update(auto_map=classes))
    assert type(load_lm(folder).model).__name__ == "LlamaForCausalLM"
    edit(folder / "config.json", lambda config: config.update(model_type="custom"))
    with pytest.raises(ByteSpanError, match="never run"):
        load_lm(folder)


@pytest.mark.parametrize("keep", [0, 0.5])
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("config.json", "config.json"),
        ("model.safetensors", "safetensors"),
        ("tokenizer.json", "the tokenizer"),
        ("tokenizer_config.json", "the tokenizer"),
    ],
)
def test_a_file_that_is_cut_off_is_named(folder, name, message, keep):
    content = (folder / name).read_bytes()
    (folder / name).write_bytes(content[: int(keep * len(content))])
    with pytest.raises(ByteSpanError, match=message):
        load_lm(folder)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"num_hidden_layers": 2}, "layers.1.* is missing"),
        ({"num_hidden_layers": 10**9}, "Cannot load"),
        ({"intermediate_size": 10**10}, "describes 240,000,00"),
        ({"intermediate_size": 17}, "Cannot load"),
        ({"hidden_size": "eight"}, "Cannot load"),
        ({"model_type": "t5"}, "not causal"),
        ({"model_type": ["llama"]}, "does not know"),
        ({"bytespan": []}, "entry of config.json is damaged"),
        ({"bytespan": {"format_version": 2}}, "later release"),
    ],
)
def test_a_config_that_does_not_fit_the_weights(folder, changes, message):
    edit(folder / "config.json", lambda config: config.update(changes))
    with pytest.raises(ByteSpanError, match=message):
        load_lm(folder)


def test_weights_that_are_not_numbers(folder):
    tensors = {name: tensor.clone() for name, tensor in load_file(folder / "model.safetensors").items()}
    tensors["model.norm.weight"][3] = float("nan")
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    with pytest.raises(ByteSpanError, match=r"model\.norm\.weight holds NaN"):
        load_lm(folder)


def test_wrong_paths(folder):
    for path, message in [(folder / "absent", "no folder"), (folder / "config.json", "is a file")]:
        with pytest.raises(ByteSpanError, match=message):
            load_lm(path)
    with pytest.raises(ByteSpanError, match=r"no config\.json.*subfolder="):
        load_lm(folder.parent)
    with pytest.raises(ByteSpanError, match="no revisions"):
        load_lm(folder, revision="step-20")


def test_a_model_that_only_its_own_code_can_run_is_not_called_damaged(tmp_path):
    (tmp_path / "config.json").write_text('{"args": {"dim": 768, "n_layers": 14, "vocab_size": 260}}')
    with pytest.raises(ByteSpanError, match=r"only its authors' code can run.*Byte Latent.*train_from_dataset"):
        load_lm(tmp_path)


@against_hub
def test_a_failed_download_is_not_taken_for_a_missing_config(hub, tokenizer):
    from stand_in_routes import Refusal

    from bytespan_hf import Encoder, export

    for number, (file, load) in enumerate(
        [
            ("tokenizer_config.json", Encoder),
            ("tokenizer_config.json", lambda name: export(name, "tokenizers-1", "out")),
            ("chat_template.jinja", lambda name: export(name, "tokenizers-1", "out")),
            ("generation_config.json", lambda name: export(name, "gguf", "out")),
        ]
    ):

        def busy(request, file=file):
            if request.endswith(file):
                raise Refusal(503, "Busy")

        hub.before_request = lambda request: None
        tokenizer.push_to_hub(f"me/busy-{number}")
        hub.before_request = busy
        with hub.skipping_waits(), pytest.raises(ByteSpanError, match=f"HTTP 503.*{file}"):
            load(f"me/busy-{number}")

    def as_a_mirror(request):
        if request.endswith("chat_template.jinja"):
            raise Refusal(404, "Not found")

    hub.before_request = as_a_mirror
    export("me/busy-0", "tokenizers-1", "from-a-mirror")
    assert Encoder("me/busy-0").eot_token == tokenizer.eos_token_id
