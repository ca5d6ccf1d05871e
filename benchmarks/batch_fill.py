"""How full a Transformer's scoring batches are, on each kind of device. No model runs.

    python benchmarks/batch_fill.py corpus.parquet

Fill is the bytes in all windows, over the batches times the positions that a batch has room for. Padding counts as
empty. The documents reach the batching as they do in `score_dataset`, a limited amount at a call.
"""

import argparse

import numpy as np

from bytespan_hf import read_files, score_dataset
from bytespan_hf.lm.base import ByteLM
from bytespan_hf.lm.transformer.settings import PRESETS
from bytespan_hf.lm.transformer.windows import batches, default_batch_size


class CallRecorder(ByteLM):
    """Passes for a Transformer, and keeps the offsets of each call."""

    def __init__(self) -> None:
        self.calls: list[np.ndarray] = []

    def score_bytes(self, data, offsets, signals=("surprisal",), num_threads=None):
        self.calls.append(offsets)
        return {signal: np.zeros(len(data), np.float32) for signal in signals}

    def describe(self):
        return {"kind": "transformer"}

    def fingerprint(self):
        return "recorder"

    def save_pretrained(self, folder):
        raise NotImplementedError


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="+")
    recorder = CallRecorder()
    score_dataset(read_files(parser.parse_args().files), recorder, show_progress=False)
    print(f"{sum(call[-1] for call in recorder.calls):,} bytes in {len(recorder.calls):,} calls")
    for name in ("paper", "small"):
        preset = PRESETS[name]
        for device in ("cuda", "mps", "cpu"):
            size = default_batch_size(device, preset.context, preset.num_heads)
            made = (batch for call in recorder.calls for batch in batches(call, preset.context, preset.stride, size))
            used = [sum(window.size for window in windows) for _, windows in made]
            print(
                f"{name}, {device}: {len(used):,} batches of {size}, {np.mean(used) / size / preset.context:.1%} full"
            )


if __name__ == "__main__":
    main()
