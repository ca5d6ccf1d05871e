"""TRL's masks, and fine-tuning a Qwen2 model, beside whose config transformers 5 swaps in its own tokenizer class."""

import pytest
import transformers
from datasets import Dataset
from shard_checks import documents_in
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerFast, Qwen2Config, Qwen2ForCausalLM

from bytespan_hf import ByteSpanTrainer, tokenize_dataset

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


@pytest.mark.parametrize("kind", ["messages", "turns", "strings"])
def test_the_masks_of_the_shards_are_trls(kind, texts, tmp_path):
    trl = pytest.importorskip("trl")
    tokenizer = ByteSpanTrainer(900, chat_template="chatml", show_progress=False).train_from_iterator(texts[:20])
    rows = []
    for text in texts[:6]:
        turns = [{"role": "user", "content": text[:50]}, {"role": "assistant", "content": text[50:120]}]
        prompt, completion = (turns[:1], turns[1:]) if kind == "turns" else (text[:50], text[50:120])
        rows.append({"messages": turns} if kind == "messages" else {"prompt": prompt, "completion": completion})
    dataset = Dataset.from_list(rows)
    tokenize_dataset(tokenizer, dataset, tmp_path / "ids", show_progress=False)

    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
    model = Qwen2ForCausalLM(Qwen2Config(vocab_size=900, num_attention_heads=2, num_key_value_heads=2, **sizes))
    options = {"use_cpu": True, "bf16": False, "report_to": [], "assistant_only_loss": kind == "messages"}
    trainer = trl.SFTTrainer(
        model, trl.SFTConfig(tmp_path / "tuned", **options), train_dataset=dataset, processing_class=tokenizer
    )
    batches = [trainer.data_collator([row]) for row in trainer.train_dataset]
    assert documents_in(tmp_path / "ids") == [batch["input_ids"][0].tolist() for batch in batches]
    assert documents_in(tmp_path / "ids", suffix=".mask") == [
        (batch["labels"][0] != -100).tolist() for batch in batches
    ]
