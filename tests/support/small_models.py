"""Models small enough to make in a test, and a plain way of scoring with them."""

import os
from pathlib import Path

import numpy as np
from paths import FIXTURES, ROOT

from bytespan_hf.lm.base import ByteLM

SIGNALS = ("surprisal", "entropy", "space_surprisal", "eos_surprisal")
STORED_CHECKPOINT = FIXTURES / "transformer_run" / "checkpoint-20"
TEXTS = [f"Document {number} says that the café has {number * 37 % 101} cups. " * 3 for number in range(40)]
MICRO = {
    "preset": "tiny",
    "num_layers": 1,
    "num_heads": 2,
    "hidden_size": 8,
    "intermediate_size": 16,
    "context": 16,
    "batch_size": 5,
    "learning_rate": 0.03,
    "max_steps": 30,
    "checkpoint_steps": 10,
    "eval_steps": 10,
    "show_progress": False,
    "num_threads": 1,
}
# For subprocesses, which import this module too.
ENVIRONMENT = os.environ | {"PYTHONPATH": f"{Path(__file__).parent}{os.pathsep}{ROOT}", "OMP_NUM_THREADS": "1"}


def random_llama(vocab_size=258, context=48, **config):
    """Its weights are large, so that one byte too many or too few in a window changes every value."""
    import torch
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    return LlamaForCausalLM(
        LlamaConfig(vocab_size=vocab_size, max_position_embeddings=context, initializer_range=0.4, **sizes, **config)
    )


def byte_tokenizer():
    """The tokenizer that our models are saved with."""
    from transformers import AutoTokenizer

    return AutoTokenizer.from_pretrained(STORED_CHECKPOINT, model_max_length=10**6)


def plain_signals(model, ids, end_of_text, space, context, stride):
    """One forward pass for each byte, over the first window that reaches it."""
    import torch

    sequence, values = [end_of_text, *ids], {signal: [] for signal in SIGNALS}
    for position, target in enumerate(ids):
        start = 0
        while position >= start + context:
            start += stride
        with torch.no_grad():
            p = model(torch.tensor([sequence[start : position + 1]])).logits[0, -1].double().softmax(-1).numpy()
        values["surprisal"].append(-np.log(p[target]))
        values["entropy"].append(-(p * np.log(p)).sum())
        values["space_surprisal"].append(-np.log(p[space]))
        values["eos_surprisal"].append(-np.log(p[end_of_text]))
    return values


class EchoLM(ByteLM):
    """A byte's surprisal is its own value, its entropy one more, and so on. `watch` hears the running total."""

    def __init__(self, name="echo", watch=lambda scored: None):
        self.name, self.watch, self.scored = name, watch, 0

    def score_bytes(self, data, offsets, signals=("surprisal",), num_threads=None):
        self.scored += len(data)
        self.watch(self.scored)
        return {signal: data.astype(np.float32) + SIGNALS.index(signal) for signal in signals}

    def describe(self):
        return {"kind": "ngram", "name": self.name}

    def fingerprint(self):
        return self.name

    def save_pretrained(self, folder):
        raise NotImplementedError
