"""Reading speed for each format, beside pyarrow's own reader: python benchmarks/reading.py CORPUS.parquet"""

import csv
import json
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.json
import pyarrow.parquet as pq
from timing import in_turns, median_ratio, median_time

from bytespan_hf import read_files

BLOCK_BYTES = 16 << 20
PEERS: dict[str, Callable[[Path], object]] = {
    "a.parquet": pq.read_table,
    "a.arrow": lambda path: pa.ipc.open_file(pa.memory_map(str(path))).read_all().validate(full=True),
    "a.jsonl": lambda path: pa.json.read_json(path, pa.json.ReadOptions(block_size=BLOCK_BYTES)),
    "a.csv": lambda path: pa.csv.read_csv(
        path, pa.csv.ReadOptions(block_size=BLOCK_BYTES), pa.csv.ParseOptions(newlines_in_values=True)
    ),
    "a.txt": lambda path: path.read_bytes().decode(),
}


def write_formats(table: pa.Table, folder: Path) -> None:
    texts = table["text"].to_pylist()
    pq.write_table(table, folder / "a.parquet")
    with pa.ipc.new_file(folder / "a.arrow", table.schema) as writer:
        writer.write_table(table, 1000)
    (folder / "a.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    with open(folder / "a.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([text] for text in ["text", *texts])
    (folder / "a.txt").write_bytes("\n".join(texts).encode())


def read_all(path: Path) -> int:
    return sum(rows.table.num_rows for rows in read_files(path).read(["text"]))


def main(corpus: str) -> None:
    table = pq.read_table(corpus, columns=["text"])
    with tempfile.TemporaryDirectory() as folder:
        write_formats(table, Path(folder))
        for name, peer in PEERS.items():
            path = Path(folder, name)
            timings = in_turns({"ours": partial(read_all, path), "peer": partial(peer, path)}, 5)
            speed = table.nbytes / 1e6 / median_time(timings["ours"], "cpu_seconds")
            ratio = median_ratio(timings["ours"], timings["peer"], "cpu_seconds")
            print(f"{name[2:]:8} {speed:6,.0f} MB of text per CPU-second, {ratio:.1f} times the peer's time")


if __name__ == "__main__":
    main(sys.argv[1])
