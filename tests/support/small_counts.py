"""A trainer and a stats dataset for tests of counts."""

import numpy as np
import pyarrow as pa

from bytespan_hf import ByteSpanTrainer


def trainer(**settings):
    return ByteSpanTrainer(**{"vocab_size": 1200, "show_progress": False, **settings})


def scored(texts, seed=0):
    random = np.random.default_rng(seed)
    values = [random.choice([0, 0.3, 0.5, 0.9, 1.7, 2.5, np.inf], len(text.encode())) for text in texts]
    return pa.table({"text": texts, "surprisal": pa.array(values, pa.list_(pa.float32()))})
