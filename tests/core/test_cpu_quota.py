"""Default thread counts keep to a container's CPU quota."""

import os
from pathlib import Path

import pytest
import torch
from small_models import byte_tokenizer, random_llama

from bytespan_hf import TransformerLM


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "10000 100000\n"}, 1),
        ({"cpu.max": "max 100000\n"}, 5),
        ({"cpu.max": "900000 100000\n"}, 5),
        ({"cpu.cfs_quota_us": "200000", "cpu.cfs_period_us": "50000"}, 4),
        ({"cpu.cfs_quota_us": "-1\n", "cpu.cfs_period_us": "100000\n"}, 5),
        ({}, 5),
    ],
)
def test_the_default_is_the_lesser_of_cores_and_quota(monkeypatch, files, threads):
    def read_text(path, *arguments, read=Path.read_text, **options):
        if "cgroup" not in path.parts:
            return read(path, *arguments, **options)
        if path.name not in files:
            raise FileNotFoundError(path)
        return files[path.name]

    lm, counts = TransformerLM(random_llama(), byte_tokenizer()), []
    monkeypatch.setattr(Path, "read_text", read_text)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(5), raising=False)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    monkeypatch.setattr(torch, "set_num_threads", counts.append)
    lm.score("a")
    assert counts == [threads, 64]
