"""`bytespan evaluate` and `bytespan show`: their tables, reports and figures."""

import csv
import json
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from paths import ROOT
from small_tokenizers import byte_wordpiece, columns, like_bert, morphology_file

from bytespan_hf import ByteSpanError, evaluate, read_files, segment
from bytespan_hf.evaluation import constraint_pieces, format_table, plots, token_pieces, write_report

MEASURES = ["fertility", "mean_fertility", "bytes_per_token", "ngram_bits_per_byte", "renyi_efficiency"]
MEASURES += ["morph_alignment", "morph_coverage", "boundary_f1", "cognitive_plausibility"]
AWKWARD = "=1+1 $x^$ \x1b[2J"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    byte_wordpiece().save("small.json")
    like_bert().save("bert.json")
    pq.write_table(pa.table({"text": [" undoable cats", " redo é"], "language": ["_Ünï", AWKWARD]}), "held.parquet")
    morphology_file(tmp_path, [("un+do+able", "A"), ("re+do", "A")])
    return tmp_path


@pytest.fixture
def figures(monkeypatch):
    """Every figure that is saved, by the name of its file."""
    saved, savefig = {}, Figure.savefig

    def keep(figure, path, **options):
        saved[Path(path).name] = figure
        savefig(figure, path, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    return saved


def words_on(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def test_the_table_and_both_reports_hold_the_scores(folder, run_cli):
    inputs = ["--text", "held.parquet", "--morphology", "m.csv"]
    run = run_cli("evaluate", "small.json", "bert.json", *inputs, "-o", "r.json", "-o", "r.CSV")
    assert run.code == 0
    row = next(line for line in run.out.splitlines() if line.startswith("small.json"))
    assert row.split()[2:5] == ["8", "100%", "2.000"]  # undo able cats re do, and three for " é", in four words.
    assert "bert.json gave 1 unknown" in run.out
    assert "\x1b" not in run.out

    report = json.loads(Path("r.json").read_text(encoding="utf-8"))
    assert report["tokenizers"]["small.json"] == evaluate("small.json", read_files("held.parquet"), morphology="m.csv")
    assert report["tokenizers"]["small.json"]["corpus"]["files"] == ["held.parquet"]
    assert report["tokenizers"]["small.json"]["languages"][AWKWARD]["fertility"] == 2.5
    assert report["overlap"]["small.json"]["bert.json"] == 1
    with open("r.CSV", encoding="utf-8", newline="") as file:
        rows = [(row["language"], row["fertility"]) for row in csv.DictReader(file) if row["tokenizer"] == "small.json"]
    assert rows == [("", "2.0"), ("'=1+1 $x^$ \\x1b[2J", "2.5"), ("_Ünï", "1.5")]


def test_baselines_are_trained_on_their_own_text_at_each_size(folder, run_cli, tokenizer, texts):
    tokenizer.save_pretrained("ours")
    pq.write_table(pa.table({"text": texts}), "train.parquet")
    inputs = ["--text", "held.parquet", "--baselines", "train.parquet"]
    assert run_cli("evaluate", "ours", "small.json", *inputs, "-o", "r.json").code == 0
    sizes = {
        name: scores["vocab_size"] for name, scores in json.loads(Path("r.json").read_bytes())["tokenizers"].items()
    }
    small, ours = sizes.pop("small.json"), sizes.pop("ours")
    for size in (small, ours):
        assert sizes.pop(f"BPE {size}") == sizes.pop(f"BPE-WP {size}") == size
        assert size in (sizes.get(f"BPE (cl100k) {size}"), sizes.get(f"BPE (o200k) {size}"))
    assert all(re.fullmatch(rf"BPE \((gpt2|cl100k|o200k)\) {size}", name) for name, size in sizes.items())


def test_several_files_may_follow_one_option(folder, run_cli):
    Path("a.txt").write_text(" cat")
    Path("b.txt").write_text(" cats cats")
    assert run_cli("evaluate", "small.json", "--text", "a.txt", "b.txt", "-o", "r.json").code == 0
    assert json.loads(Path("r.json").read_bytes())["tokenizers"]["small.json"]["bytes"] == 14


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "r.xlsx"], ".json or .csv"),
        (["-o", "m.csv/r.json"], "Cannot write"),
        (["--plots", "m.csv"], "Cannot write"),
        (["--morphology", "absent.csv"], "absent.csv"),
        (["--lexical-decision", "m.csv"], "no column named spelling"),
        (["--against", "BPE"], "Choose one of: ['small.json']"),
        (["--unigram"], "Give --baselines"),
        (["--lm-text", "held.parquet", "--ngram-order", "8"], "Give up to 6"),
        (["--language-column", "script"], "no column 'script'"),
    ],
)
def test_bad_requests_stop_before_any_work(arguments, message, folder, run_cli):
    run = run_cli("evaluate", "small.json", "--text", "held.parquet", *arguments)
    assert (run.code, run.out) == (1, "")
    assert message in run.err


def test_a_report_that_fails_leaves_the_earlier_one(tmp_path):
    write_report(tmp_path / "r.csv", {"a": {"vocab_size": 1}})
    earlier = (tmp_path / "r.csv").read_bytes()
    with pytest.raises(KeyError):
        write_report(tmp_path / "r.csv", {"b": {"vocab_size": 2}}, {"a": {}})
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [earlier]


def test_columns_line_up_under_wide_names_and_mark_the_best():
    results = {"猫の手": {"fertility": 1.5, "boundary_f1": 0.5}, "e\u0301": {"fertility": 1.25, "boundary_f1": None}}
    *_, first, second = format_table(results).split("\n\n")[0].splitlines()
    assert (first.split()[2:], second.split()[2:]) == (["1.500", "0.500"], ["1.250*", "-"])
    assert columns(first[: first.index("1.5")]) == columns(second[: second.index("1.2")]) == 20


def test_figures_show_the_scores_and_keep_text_as_text(folder, run_cli, figures):
    Path("bert.json").rename("_$b^$.json")
    inputs = ["--text", "held.parquet", "--morphology", "m.csv"]
    assert run_cli("evaluate", "small.json", "_$b^$.json", *inputs, "--plots", "figures").code == 0
    assert {file.name for file in Path("figures").iterdir() if file.read_bytes().startswith(b"\x89PNG")} == set(figures)
    assert {"_$b^$.json", "_Ünï", "=1+1 $x^$ \\x1b[2J"} <= words_on(figures["languages.png"])
    assert figures["languages.png"].axes[0].lines[0].get_ydata().tolist() == [2.5, 1.5]
    assert figures["coverage.png"].axes[0].lines[0].get_ydata().tolist() == [1]
    assert "100%" in words_on(figures["coverage.png"])
    assert figures["token_lengths.png"].axes[0].lines[1].get_ydata().tolist()[:6] == [1, 4, 2, 3, 1, 0]
    bars = figures["fertility_change.png"].axes[0].containers[0]
    assert [bar.get_height() for bar in bars] == pytest.approx([-40, 0])


def test_a_character_that_no_font_has_is_warned_of_once(tmp_path, figures, monkeypatch):
    monkeypatch.setattr("matplotlib.font_manager.findSystemFonts", list)
    with pytest.warns(UserWarning, match="No installed font has 猫") as caught:
        plots.plot_signal("é 猫", [1, 2, float("inf"), 3, 2, 1], tmp_path / "s.png", threshold=1)
    assert not any("Glyph" in str(warning.message) for warning in caught)
    curve = figures["s.png"].axes[0]
    assert [label.get_text() for label in curve.get_xticklabels()] == ["é", "␣", "猫"]
    assert curve.get_xticks().tolist() == [1, 2.5, 4.5]


def test_figures_say_what_they_lack(tmp_path):
    with pytest.raises(ByteSpanError, match="language column"):
        plots.plot_languages({"a": {"fertility": 1}}, tmp_path / "l.png")
    with pytest.raises(ByteSpanError, match="one sentence"):
        plots.plot_signal("a" * 999, [1] * 999, tmp_path / "s.png", threshold=1)


def test_show_prints_bars_or_colours_and_nothing_that_a_terminal_obeys(folder, run_cli):
    plain = run_cli("show", " undoable é\x1b", "-t", "small.json").out.splitlines()
    assert plain[:2] == ["small.json: 6 tokens", "   undo|able| |é{2}|\\x1b"]
    coloured = run_cli("show", " undoable", "-t", "small.json", "--color").out.splitlines()[1]
    assert coloured == "  \x1b[38;5;16;48;5;153m undo\x1b[0m\x1b[38;5;16;48;5;223mable\x1b[0m"


def test_pieces_keep_all_of_the_text():
    assert token_pieces(like_bert(), " Cats  redo ") == [(" Cats", 1), ("  re", 1), ("do ", 1)]
    assert constraint_pieces("aébc", np.array([3, 2, 4, 1, 5], np.float32), 1)["monotonic"] == [("aéb", 2), ("c", 1)]


def test_show_with_a_model_prints_and_draws_each_constraint(folder, run_cli, lm, figures):
    lm.save_pretrained("lm")
    text = "the interpreter"
    run = run_cli("show", text, "--lm", "lm", "--threshold", "0.5")
    assert run.code == 0
    curve, bars = figures["spans.png"].axes
    assert curve.lines[0].get_ydata() == pytest.approx(lm.score(text))
    for constraint, drawn in zip(("global", "monotonic", "combined"), bars.collections, strict=True):
        spans = segment(
            text, lm.score(text), constraint=constraint, threshold=None if constraint == "monotonic" else 0.5
        )
        assert f"{constraint}: {len(spans)} spans\n  {b'|'.join(spans).decode()}\n" in run.out
        assert [round(box.get_extents().width) for box in drawn.get_paths()] == [len(span) for span in spans]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a"], "--tokenizer, --lm or both"),
        (["a", "-t", "small.json", "-o", "a.png"], "Give --lm"),
        (["a\udcff", "-t", "small.json"], "not valid UTF-8"),
        (["a", "--lm", "./lm", "-o", "a.doc"], ".png"),
    ],
)
def test_show_explains_what_it_cannot_do(arguments, message, folder, run_cli):
    run = run_cli("show", *arguments)
    assert run.code == 1
    assert message in run.err


def test_show_prints_spans_without_matplotlib(folder, run_cli, lm, monkeypatch):
    lm.save_pretrained("lm")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    run = run_cli("show", "the interpreter " * 20, "--lm", "lm")
    assert run.code == 0 and "combined: " in run.out and "needs the plot extra" in run.out
    assert not Path("spans.png").exists()
    assert "'plot' extra" in run_cli("show", "the", "--lm", "lm", "-o", "asked.png").err


@pytest.mark.parametrize(
    ("name", "fix"),
    [
        ("smal", "mean 'small'?"),
        ("smal/800", "mean 'small/800'?"),
        ("small/other", "no such folder"),
        ("zzz", "no such"),
    ],
)
def test_a_mistyped_folder_is_no_hub_error(name, fix, folder, run_cli, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    Path("small/800").mkdir(parents=True)
    error = run_cli("show", "a", "-t", name).err
    assert fix in error and "connection" not in error


def test_wide_tables_go_on_below_and_keep_every_number():
    names = ["runs/" + "long/" * 20 + "猫" * 30 + str(index) for index in range(5)]
    numbers = (index / 8 for index in range(10_000, 20_000))
    results = {}
    for name in names:
        languages = {language: {"fertility": next(numbers)} for language in ("Basque", "Hindi")}
        results[name] = {key: next(numbers) for key in MEASURES} | {"languages": languages}
    table = format_table(results)
    assert max(map(columns, table.splitlines())) <= 80
    cells = set(table.replace("*", "").split())
    assert {f"{index / 8:.3f}" for index in range(10_000, 10_000 + 5 * (2 + len(MEASURES)))} <= cells


def test_reports_hold_the_baseline_and_the_changes(folder, run_cli, tokenizer, texts):
    tokenizer.save_pretrained("ours")
    pq.write_table(pa.table({"text": texts[:60]}), "train.parquet")
    pq.write_table(pa.table({"text": texts[60:80]}), "held.parquet")
    inputs = ["--text", "held.parquet", "--baselines", "train.parquet", "--lm-text", "train.parquet"]
    run = run_cli("evaluate", "ours", *inputs, "-o", "r.json", "-o", "r.csv")
    results = json.loads(Path("r.json").read_bytes())["tokenizers"]
    _, best, *_ = results
    ours, bpe = results["ours"], results[best]
    assert best.startswith("BPE (") and results["BPE"]["baseline"]["name"] == best
    assert (ours["ngram"]["order"], ours["ngram"]["corpus"]["files"]) == (2, ["train.parquet"])
    assert (ours["baseline"]["name"], ours["baseline"]["fertility"]) == (best, bpe["fertility"])
    assert "baseline" not in bpe
    with open("r.csv", encoding="utf-8", newline="") as file:
        row = next(csv.DictReader(file))
    for key, change in ours["change"].items():
        assert change["value"] == pytest.approx(ours[key] / bpe[key] - 1)
        low, high = change["interval"]
        assert f"{change['value']:+.2%} ({100 * low:+.2f} to {100 * high:+.2f})" in run.out
        assert float(row[f"{key}_change_low"]) == low < change["value"] < high
    assert list(ours["change"]) == ["tokens", "ngram_bits_per_byte"]


@pytest.mark.filterwarnings("ignore")
def test_the_papers_grid_runs_on_small_data(folder, texts, monkeypatch, capsys):
    Path("data").mkdir()
    for start, split in enumerate(("lm", "train", "eval")):
        part = [text[:1500] for text in texts[start::3][:12]]
        pq.write_table(pa.table({"text": part, "language": list("ab" * 6)}), f"data/{split}.parquet")
    arguments = (
        "--english data --multilingual data --morphology m.csv --sizes 800 --multilingual-size 850 --output grid"
    )
    monkeypatch.setattr(sys, "argv", ["paper_grid.py", *arguments.split()])
    runpy.run_path(str(ROOT / "benchmarks" / "paper_grid.py"), run_name="__main__")
    assert len(list(Path("grid").glob("english/800/*/scores.json"))) == 2 + 2 * 5
    assert len(list(Path("grid").glob("multilingual/850/*/scores.json"))) == 2 + 2 * 7
    assert len(list(Path("grid/figures").iterdir())) == 5
    assert "combined, frequency, balanced" in capsys.readouterr().out
