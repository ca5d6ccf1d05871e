"""Reading speed for each format, beside a plain reader of it: python benchmarks/reading.py CORPUS.parquet [PART]

The part "formats" reads each format. The part "training" trains on short rows from CSV, and then from Parquet.
"""

import csv
import gzip
import json
import multiprocessing
import re
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.json
import pyarrow.parquet as pq
from timing import describe_ratio, in_turns, median_ratio, median_time

from bytespan_hf import ByteSpanTrainer, read_files

BLOCK_BYTES = 16 << 20


def read_json(path: Path) -> pa.Table:
    return pa.json.read_json(path, pa.json.ReadOptions(block_size=BLOCK_BYTES))


def read_csv(path: Path) -> pa.Table:
    parsing = pa.csv.ParseOptions(newlines_in_values=True)
    return pa.csv.read_csv(path, pa.csv.ReadOptions(block_size=BLOCK_BYTES), parsing)


PEERS: dict[str, Callable[[Path], object]] = {
    "a.parquet": pq.read_table,
    "a.arrow": lambda path: pa.ipc.open_file(pa.memory_map(str(path))).read_all().validate(full=True),
    "a.jsonl": read_json,
    "a.jsonl.gz": read_json,
    "chats.jsonl": read_json,
    "a.csv": read_csv,
    "a.txt": lambda path: path.read_bytes().decode(),
    "files": lambda path: [file.read_bytes().decode() for file in path.iterdir()],
}


def write_csv(texts: list[str], path: Path) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("id", "text"), *enumerate(texts)])


def write_formats(table: pa.Table, folder: Path) -> None:
    texts = table["text"].to_pylist()
    pq.write_table(table, folder / "a.parquet")
    with pa.ipc.new_file(folder / "a.arrow", table.schema) as writer:
        writer.write_table(table, 1000)
    (folder / "a.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    (folder / "a.jsonl.gz").write_bytes(gzip.compress((folder / "a.jsonl").read_bytes(), 1))
    chats = ([{"role": "user", "content": text[:200]}, {"role": "assistant", "content": text[200:]}] for text in texts)
    (folder / "chats.jsonl").write_text("".join(json.dumps({"messages": turns}) + "\n" for turns in chats))
    write_csv(texts, folder / "a.csv")
    (folder / "a.txt").write_bytes("\n".join(texts).encode())
    (folder / "files").mkdir()
    for number, text in enumerate(texts):
        (folder / "files" / f"{number}.txt").write_bytes(text.encode())


def read_all(path: Path) -> int:
    return sum(rows.table.num_rows for rows in read_files(path).read(["text"]))


def peak_megabytes(path: Path) -> float:
    """Of a new process that reads it. Only Linux tells."""
    read_all(path)
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text() if status.exists() else "")
    return int(found[1]) / 1000 if found else float("nan")


def compare_formats(table: pa.Table, folder: Path) -> None:
    write_formats(table, folder)
    for name, peer in PEERS.items():
        timings = in_turns({"ours": partial(read_all, folder / name), "peer": partial(peer, folder / name)}, 3)
        speed = table.nbytes / 1e6 / median_time(timings["ours"], "cpu_seconds")
        ratio = median_ratio(timings["ours"], timings["peer"], "cpu_seconds")
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = pool.apply(peak_megabytes, [folder / name])
        print(f"{name:12} {speed:6,.0f} MB of text per CPU-second, {ratio:.1f} times the peer's time, {peak:.0f} MB")


def compare_training(table: pa.Table, folder: Path) -> None:
    rows = [row for text in table["text"].to_pylist() for row in re.split(r"(?<=[.!?]) |\n", text) if row]
    pq.write_table(pa.table({"id": range(len(rows)), "text": rows}), folder / "short.parquet")
    write_csv(rows, folder / "short.csv")
    train = ByteSpanTrainer(8000, show_progress=False).train
    timings = in_turns({kind: partial(train, [folder / f"short.{kind}"]) for kind in ("csv", "parquet")}, 3)
    ratio = describe_ratio(timings["csv"], timings["parquet"])
    print(f"Training on rows of {table.nbytes // len(rows)} bytes: CSV takes {ratio} times as long as Parquet")


def main(corpus: str, *parts: str) -> None:
    table = pq.read_table(corpus, columns=["text"])
    with tempfile.TemporaryDirectory() as folder:
        for part in parts or ("formats", "training"):
            {"formats": compare_formats, "training": compare_training}[part](table, Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
