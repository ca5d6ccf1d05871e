"""The same few documents, saved in every way that the reader knows."""

import bz2
import csv
import gzip
import io
import json
import lzma
import tarfile
from pathlib import Path

import datasets
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bytespan_hf import ByteSpanError, read_files
from bytespan_hf.corpus import as_corpus

DOCUMENTS = ['Café, "naïve"; 007', "  two\r\nlines\n\n\tkept\r", "NA", "日本語 😀\u2028end", "2024-01-02", "a|b\\n"]
TABLE = pa.table({"id": range(len(DOCUMENTS)), "text": DOCUMENTS})
COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}


def write(name, data):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(data.encode() if isinstance(data, str) else data)
    return name


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    """For every test of a file that imports it."""
    monkeypatch.chdir(tmp_path)


def texts_of(source):
    return [text for rows in source.read(["text"]) for text in rows.table["text"].to_pylist()]


def documents(paths, **options):
    return texts_of(read_files(paths, **options))


def account(paths, **options):
    texts_of(source := read_files(paths, **options))
    return source.origin().as_json()["reading"]


def whole(paths, **options):
    return pa.concat_tables(rows.table for rows in read_files(paths, **options).read())


def refusal(paths, **options):
    with pytest.raises(ByteSpanError) as caught:
        documents(paths, **options)
    return str(caught.value)


def as_jsonl(end="\n", key="text"):
    return "".join(json.dumps({"id": i, key: text}, ensure_ascii=False) + end for i, text in enumerate(DOCUMENTS))


def as_csv(header=("id", "text"), row_end="\r\n", **dialect):
    lines = []
    for row in [header, *[row[-len(header) :] for row in enumerate(DOCUMENTS)]]:
        csv.writer(out := io.StringIO(), **dialect).writerow(row)
        lines.append(out.getvalue().removesuffix("\r\n") + row_end)
    return "".join(lines)


def as_parquet(table=TABLE, **options):
    out = io.BytesIO()
    pq.write_table(table, out, **options)
    return out.getvalue()


def as_arrow(table=TABLE, writer=pa.ipc.new_stream, rows=2):
    out = io.BytesIO()
    with writer(out, table.schema) as stream:
        stream.write_table(table, rows)
    return out.getvalue()


TEXT_FORMS = {
    "a.jsonl": as_jsonl(),
    "crlf.jsonl": as_jsonl("\r\n"),
    "cr.jsonl": as_jsonl("\r"),
    "commas.jsonl": as_jsonl(",\n"),
    "blank lines.jsonl": "\n" + as_jsonl("\n \n"),
    "no end.ndjson": as_jsonl().rstrip(),
    "Données été.JSONL": as_jsonl(key="TEXT"),
    "lines.json": as_jsonl(),
    "lines.txt": as_jsonl(),
    "part-00000": as_jsonl(),
    "other name.jsonl": as_jsonl(key="content"),
    "strings.jsonl": "\n".join(map(json.dumps, DOCUMENTS)),
    "array.json": json.dumps(TABLE.to_pylist(), indent=2),
    "strings.json": json.dumps(DOCUMENTS),
    "indented.json": "".join(json.dumps(row, indent=2) for row in TABLE.to_pylist()),
    "wrapped.json": json.dumps({"version": 1, "data": TABLE.to_pylist()}),
    "wrapped strings.json": json.dumps({"name": "demo", "texts": DOCUMENTS}),
    "columns.json": json.dumps(TABLE.to_pydict()),
    "pandas.json": json.dumps({"text": dict(enumerate(DOCUMENTS))}),
    "a.csv": as_csv(),
    "no end.csv": as_csv().rstrip(),
    "UPPER.CSV": as_csv(("ID", "Text")),
    "semicolons.csv": as_csv(delimiter=";"),
    "bars.csv": as_csv(delimiter="|"),
    "tabs.csv": as_csv(delimiter="\t"),
    "quoted.csv": as_csv(quoting=csv.QUOTE_ALL),
    "declared.csv": "sep=;\r\n" + as_csv(delimiter=";"),
    "title.csv": "Export of March\r\n\r\n" + as_csv(),
    "padded title.csv": "Export, March;\r\n;\r\n" + as_csv(delimiter=";"),
    "groups above.csv": "Details,,Values\r\n" + as_csv(row_end=",\r\n"),
    "title and other name.csv": "Export\r\n" + as_csv(("id", "content")),
    "blank lines.csv": as_csv(row_end="\r\n\r\n"),
    "trailing commas.csv": as_csv(row_end=",,\r\n"),
    "index.csv": as_csv(("", "text")),
    "one column.csv": as_csv(("text",)),
    "one column, title.csv": "My export\r\n" + as_csv(("text",)),
    "one column, semicolons.csv": as_csv(("sentence",), delimiter=";"),
    "a.tsv": as_csv(delimiter="\t"),
    "excel.txt": as_csv(delimiter="\t"),
}
BINARY_FORMS = {
    "a.parquet": as_parquet(),
    "groups.PARQUET": as_parquet(row_group_size=2),
    "upper.parquet": as_parquet(TABLE.rename_columns(["ID", "TEXT"])),
    "pandas.parquet.gzip": as_parquet(compression="gzip"),
    "blob": as_parquet(),
    "stream.arrow": as_arrow(),
    "file.feather": as_arrow(writer=pa.ipc.new_file),
    "large.arrow": as_arrow(pa.table({"text": pa.array(DOCUMENTS, pa.large_string())})),
    "view.arrow": as_arrow(pa.table({"text": pa.array(DOCUMENTS, pa.string_view())})),
    "bytes.parquet": as_parquet(pa.table({"text": pa.array(DOCUMENTS, pa.binary())})),
    "dictionary.parquet": as_parquet(pa.table({"text": pa.array(DOCUMENTS).dictionary_encode()})),
}


def as_tar(files, mode="w"):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode=mode) as archive:
        for name, data in files.items():
            data = data.encode() if isinstance(data, str) else data
            (info := tarfile.TarInfo(f"./{name}")).size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return out.getvalue()


def as_folder(files, root="project"):
    for name, data in files.items():
        write(f"{root}/{name}", data)
    return root


FORMS = {
    "jsonl": lambda rows: write("a.jsonl", "\n".join(map(json.dumps, rows))),
    "json": lambda rows: write("a.json", json.dumps(rows, indent=1)),
    "parquet": lambda rows: write("a.parquet", as_parquet(pa.Table.from_pylist(rows))),
    "arrow": lambda rows: write("a.arrow", as_arrow(pa.Table.from_pylist(rows))),
    "rows": list,
    "stream": iter,
    "table": pa.Table.from_pylist,
    "dataset": datasets.Dataset.from_list,
    "iterable dataset": lambda rows: datasets.Dataset.from_list(rows).to_iterable_dataset(),
    "batches": lambda rows: datasets.Dataset.from_list(rows).iter(1),
    "pandas": pd.DataFrame,
    "pandas chunks": lambda rows: (pd.DataFrame([row]) for row in rows),
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
}


def opened(form, rows, text_column=None):
    data = FORMS[form](rows)
    return read_files(data, text_column=text_column) if isinstance(data, str) else as_corpus(data, text_column)
