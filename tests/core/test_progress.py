"""Bars count bytes towards a total, name each stage once, and end at what was done."""

import json
import re

import pytest

from bytespan_hf import read_files
from bytespan_hf.core.progress import Progress
from bytespan_hf.evaluation import Yardstick, train_baselines
from bytespan_hf.evaluation.baselines import train_baselines_at


def reports(capsys):
    return [json.loads(line) for line in capsys.readouterr().err.splitlines()]


@pytest.mark.parametrize(
    ("total", "expected"),
    [
        (10, [(4, 10), (10, 10)]),
        (8, [(4, 8), (10, 10)]),
        (12, [(4, 12), (10, 12), (10, 10)]),
        (None, [(4, None), (10, None)]),
    ],
)
def test_an_estimated_total_gives_way_to_what_was_done(capsys, total, expected):
    with Progress("json").stage("Reading", total) as advance:
        advance(4)
        advance(6)
    assert [(line["current"], line["total"]) for line in reports(capsys)] == expected


def test_a_bar_has_rounded_bytes_and_the_time_left(capsys, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    with Progress().about("8,000").stage("Reading {}", 40_000_000) as advance:
        for amount in (10_012_345, 35_000_000):
            clock[0] += 20
            advance(amount)
    first, second, *_, last = (re.sub(r"\|.*\|", "", line).strip() for line in capsys.readouterr().err.split("\r")[1:])
    assert first == "Reading {} (8,000):   0% 0.0/40.0 MB"
    assert second == "Reading {} (8,000):  25% 10.0/40.0 MB, 00:59 left"
    assert last == "Reading {} (8,000): 100% 45.0 MB in 00:40"


def test_a_stage_that_fails_is_not_shown_as_finished(capsys):
    with pytest.raises(KeyError), Progress().stage("Reading", 100) as advance:
        advance(30)
        raise KeyError
    assert " 30%" in capsys.readouterr().err.split("\r")[-1]


def test_baselines_and_evaluation_know_their_bytes_from_the_start(capsys, tmp_path, texts):
    size = (tmp_path / "a.txt").write_bytes("\n\n".join(texts[:20]).encode())
    source = read_files(tmp_path / "a.txt")
    train_baselines_at(source, [600, 700], None, Progress("json"))
    Yardstick.read(source, lm_texts=source).measure(train_baselines(texts[:2], 600), Progress("json"))
    lines = reports(capsys)
    totals = {"Training baselines": 3 * size, "Counting token n-grams": size, "Evaluating": size}
    assert {(line["stage"], line["total"]) for line in lines} == set(totals.items())
    assert {line["stage"]: line["current"] for line in lines} == totals
