"""Names that are planted in files, folders, fields and labels reach no card or manifest, and no push."""

import json
import shutil
from io import BytesIO
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from datasets import ClassLabel, Dataset, load_dataset
from huggingface_hub import snapshot_download
from paths import ROOT
from stand_in_hub import against_hub

from bytespan_hf import ByteSpanTrainer, NgramLM, evaluate, load_lm, push_to_hub, read_files, score_files

FIXTURES = ROOT / "tests/compat/fixtures"
# Every planted name holds this. Roles have a mark of their own, since stats shards may keep them.
MARK, ROLE = "zqx", "wvkmoderator"
OLD_ORIGIN = {
    "files": ["zqx-diary.txt", "https://zqx:hf_zqx@example.org/a.txt"],
    "split": "zqx",
    "dataset": "/home/zqx/data",
    "documents": 3,
    "zqx_later_key": 1,
    "sources": {"zqx-group": {"files": ["zqx.txt"]}},
    "reading": {
        "files": 2,
        "fields": ["zqx.body"],
        "unread_fields": ["zqx"],
        "roles": [ROLE],
        "role_documents": {ROLE: 5},
        "left_out": {"binary files": 1},
        "examples": {"binary files": ["zqx.key"]},
        "warnings": ["zqx.txt looks odd"],
        "counting_warnings": ["zqx is common"],
    },
}


def planted_in(files):
    """The files that hold a planted name. Of a shard, only the metadata counts, and not its roles."""
    found = []
    for path, content in files.items():
        if path.endswith(".parquet"):
            footer = pq.read_metadata(BytesIO(content)).metadata
            content = str([footer, pq.read_schema(BytesIO(content)).metadata]).replace(ROLE, "").encode()
        elif path.endswith(".safetensors"):
            content = content[8 : 8 + int.from_bytes(content[:8], "little")]
        if not path.endswith("tokenizer.json") and (MARK.encode() in content or ROLE.encode() in content):
            found.append(path)
    return found + [path for path in files if MARK in path]


def pushed(hub, artifact, name, **options):
    report = push_to_hub(artifact, name, **options)
    revisions = hub.repos[report.repo_type, name].refs
    return {f"{ref}/{path}": content for ref, tip in revisions.items() for path, content in tip.files.items()}


def cards_in(folder):
    return {
        str(path): path.read_bytes() for path in Path(folder).iterdir() if path.name in ("README.md", "bytespan.json")
    }


def change_json(path, change):
    content = json.loads(Path(path).read_text())
    change(content)
    Path(path).write_text(json.dumps(content))


def write_chats(texts):
    Path("zqx-folder").mkdir()
    Path("zqx-folder/zqx-key.bin").write_bytes(bytes(50))
    with open("zqx-folder/zqx-chats.jsonl", "w") as file:
        for text in texts:
            turns = [{"role": "user", "content": text[:99]}, {"role": ROLE, "content": text[99:]}]
            print(json.dumps({"messages": turns}), file=file)
    return Path("zqx-folder").resolve()


def trainer(**settings):
    return ByteSpanTrainer(800, show_progress=False, **settings)


@against_hub
def test_what_is_made_from_private_files(hub, texts):
    folder = write_chats(texts[:30])
    lm = NgramLM.fit(read_files(folder), show_progress=False)
    lm.save_pretrained("lm")
    score_files(folder, "stats", Path("lm").resolve(), show_progress=False)
    tokenizer = trainer().train(["stats"])
    tokenizer.save_pretrained("zqx-baseline")
    scores = evaluate(tokenizer, read_files(folder), lm_texts=read_files(folder), baseline="zqx-baseline")
    tokenizer.save_pretrained("tokenizer", evaluation=scores)

    for name in ("lm", "stats", "tokenizer"):
        assert planted_in(cards_in(name)) == planted_in(pushed(hub, name, f"me/{name}")) == []
        assert b"Left out: binary files | 1 |".lower() in Path(name, "README.md").read_bytes().lower()
    assert planted_in(pushed(hub, lm, "me/lm-object")) == []
    assert load_lm("me/lm").fingerprint() == lm.fingerprint()

    assert len(tokenizer.encode(ROLE)) == 1
    shards = snapshot_download("me/stats", repo_type="dataset", local_dir="downloaded")
    assert trainer().train([shards]).get_vocab() == tokenizer.get_vocab()


@against_hub
def test_chats_train_to_the_same_vocabulary_by_their_name_on_the_hub(hub, texts, lm):
    score_files(write_chats(texts[:30]), "stats", lm, show_progress=False)
    push_to_hub("stats", "me/chats")
    expected = trainer().train(["stats"]).get_vocab()
    assert trainer().train(["me/chats"]).get_vocab() == expected
    assert trainer().train_from_dataset(load_dataset("me/chats", split="train")).get_vocab() == expected


@against_hub
def test_columns_and_their_labels(hub, stats):
    rows = stats.take(20).add_column("zqx_team", ["zqx-red", "zqx-blue"] * 10).add_column("zqx_weight", [1] * 20)
    rows = rows.rename_column("surprisal", "zqx_signal")
    settings = {"balance_by": "zqx_team", "group_weights": {"zqx-red": 2.5}, "weight_column": "zqx_weight"}
    tokenizer = trainer(signal="zqx_signal", forbidden=["zqx"], **settings).train_from_dataset(rows)
    scores = evaluate(tokenizer, rows, language_column="zqx_team")
    files = pushed(hub, tokenizer, "me/tok", evaluation=scores | {"zqx.txt": 1, "note": "zqx"})
    assert planted_in(files) == [] and b"| 2: weight | 2.5 |" in files["main/README.md"]

    classes = stats.take(2).add_column("team", [0, 1]).cast_column("team", ClassLabel(names=["zqx-red", "zqx-blue"]))
    assert all(path.endswith(".parquet") for path in planted_in(pushed(hub, classes, "me/classes")))
    assert load_dataset("me/classes", split="train", cache_dir="cache").features == classes.features


@against_hub
def test_tokenizers_and_models_of_an_earlier_release(hub, lm):
    shutil.copytree(FIXTURES / "v1-tokenizer", "tokenizer")
    results = {
        "corpus": OLD_ORIGIN,
        "baseline": {"name": "BPE for zqx/tok", "tokens": 2},
        "ngram": {"corpus": OLD_ORIGIN},
    }
    results["parity"] = {"languages": {"zqx": {"tokens": 1}}}
    record = {
        "data": OLD_ORIGIN | {"lm": {"data": OLD_ORIGIN}},
        "groups": {"zqx": {"weight": 1}},
        "evaluation": results,
    }
    change_json("tokenizer/bytespan.json", lambda manifest: manifest.update(record))
    files = pushed(hub, "tokenizer", "me/tok")
    assert b"cats.txt" in Path("tokenizer/README.md").read_bytes() and b"cats.txt" not in files["main/README.md"]
    assert planted_in(files) == [] and b"| Documents | 3 |" in files["main/README.md"]

    shutil.copytree(FIXTURES / "transformer_run", "run")
    change_json("run/checkpoint-20/config.json", lambda config: config["bytespan"].update(data=OLD_ORIGIN))
    assert planted_in(pushed(hub, "run", "me/run")) == []
    np.testing.assert_array_equal(load_lm("me/run").score("a cat"), load_lm("run/checkpoint-20").score("a cat"))

    shutil.copytree(FIXTURES / "v1-ngram", "ngram")
    change_json("ngram/bytespan.json", lambda manifest: manifest["model"].update(data=OLD_ORIGIN))
    assert planted_in(pushed(hub, "ngram", "me/ngram")) == []
    assert load_lm("me/ngram").fingerprint() == load_lm("ngram").fingerprint()


@against_hub
def test_stats_of_an_earlier_release(hub):
    shutil.copytree(FIXTURES / "stats", "stats")
    table = pq.read_table("stats/train-000000.parquet")
    origin = json.dumps(
        {key: value for key, value in OLD_ORIGIN.items() if key != "split"} | {"lm": {"data": OLD_ORIGIN}}
    )
    pq.write_table(table.replace_schema_metadata({"bytespan": origin, "note": "zqx"}), "stats/train-000000.parquet")
    described = Dataset(pa.table(table.to_pydict()))
    described.info.description = f"From zqx.\nbytespan: {origin}"
    described.save_to_disk("saved")
    for artifact in ("stats", "saved", described):
        hub.reset()
        files = pushed(hub, artifact, "me/stats")
        assert planted_in(files) == [] and b"| Documents | 3 |" in files["main/README.md"]

    # What an earlier push said of another config is not carried along.
    subset = {"config": "old", "split": "train", "rows": 1, "data": OLD_ORIGIN}
    manifest = json.dumps({"format_version": 1, "kind": "dataset", "subsets": [subset]})
    card = f"---\ndataset_info:\n  config_name: old\n  description: {json.dumps('bytespan: ' + origin)}\n---\n"
    hub.edit("me/stats", {".bytespan.json": manifest.encode(), "README.md": card.encode()}, "dataset")
    assert planted_in(pushed(hub, "stats", "me/stats")) == []
