"""Fine-tuning a Qwen2 model, beside whose config transformers 5 swaps in Qwen2's own tokenizer class."""

import pytest
import transformers
from datasets import Dataset
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerFast, Qwen2Config, Qwen2ForCausalLM

pytestmark = pytest.mark.integration


def test_the_wrong_way_stops_and_the_advised_way_keeps_the_ids(tokenizer, texts, tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    trl = pytest.importorskip("trl")
    base, tuned = str(tmp_path / "base"), str(tmp_path / "tuned")
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
    config = Qwen2Config(vocab_size=len(tokenizer), num_attention_heads=2, num_key_value_heads=2, **sizes)
    tokenizer.save_pretrained(base)
    Qwen2ForCausalLM(config).save_pretrained(base)
    rows = Dataset.from_dict({"text": [text[:200] for text in texts[:4]]})
    settings = trl.SFTConfig(tuned, max_steps=2, use_cpu=True, bf16=False, report_to=[], save_strategy="no")
    swaps = not transformers.__version__.startswith("4.")

    if swaps:
        with pytest.raises(Exception) as stop:
            trl.SFTTrainer(base, settings, train_dataset=rows)
        assert "processing_class in TRL" in str(stop.value)

    trainer = trl.SFTTrainer(
        base, settings, train_dataset=rows, processing_class=PreTrainedTokenizerFast.from_pretrained(base)
    )
    expected = [[*tokenizer.encode(text), tokenizer.eos_token_id] for text in rows["text"]]
    assert list(trainer.train_dataset["input_ids"]) == expected
    assert trainer.train().global_step == 2
    trainer.save_model()

    assert AutoModelForCausalLM.from_pretrained(tuned).config.vocab_size == len(tokenizer)
    assert PreTrainedTokenizerFast.from_pretrained(tuned).encode(texts[5]) == tokenizer.encode(texts[5])
    if swaps:
        with pytest.raises(TypeError, match=r"[Mm]erges"):
            AutoTokenizer.from_pretrained(tuned)
