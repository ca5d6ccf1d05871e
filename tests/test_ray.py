"""A real two-node Ray cluster on loopback, which is started once and stopped afterwards."""

import gc
import os
import signal
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from small_models import STORED_CHECKPOINT

from bytespan_hf import ByteSpanError, ByteSpanTrainer, NgramLM, load_lm, score_dataset

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import local_ray


@pytest.fixture(scope="module")
def cluster():
    with local_ray.local_cluster() as cluster:
        yield cluster


@pytest.fixture
def ray(cluster):
    import ray

    return ray


@pytest.fixture(scope="module")
def table(stats):
    return stats.data.table.append_column(
        "part", pa.array(["b", "c", "a"][index * 3 // len(stats)] for index in range(len(stats)))
    )


def in_blocks(ray, table, count):
    size = -(-table.num_rows // count)
    return ray.data.from_arrow([table.slice(start, size) for start in range(0, table.num_rows, size)])


def trainer(**settings):
    return ByteSpanTrainer(1200, show_progress=False, **settings)


def file_of(tokenizer):
    return tokenizer.backend_tokenizer.to_str()


def test_the_cluster_has_two_nodes_on_loopback(ray):
    assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"] * 2


@pytest.mark.filterwarnings("ignore:The vocabulary has")
def test_every_method_gives_the_single_process_file(ray, table, tmp_path):
    # Enough blocks for the tree of sums to have two levels.
    counts = trainer(balance_by="part").count(in_blocks(ray, table, 20))
    assert counts == trainer(balance_by="part").count(table)
    for method in ("frequency", "seeding", "pruning"):
        each = trainer(method=method, balance_by="part", pre_tokenizer="general")
        assert file_of(each.train_from_counts(counts)) == file_of(each.train_from_dataset(table))
    # Over its budget, too: the table is thinned only once the totals are exact.
    each = trainer(method="incremental", min_frequency=3, constraint="combined", memory_budget=1 << 20)
    assert each.count(table).floor > 1
    for index, part in enumerate((table[:40], table[40:])):
        pq.write_table(part, tmp_path / f"{index}.parquet")
    assert file_of(each.train_from_dataset(ray.data.read_parquet(str(tmp_path)))) == file_of(
        each.train_from_dataset(table)
    )


def test_no_block_is_lost_or_counted_twice_when_a_worker_is_killed(ray, table, tmp_path):
    last, killed = table["text"][-1].as_py(), tmp_path / "killed"

    def die_once(block):
        # After handing on a part of the block, so that a retry which kept it would count it twice.
        yield block.slice(0, 1)
        if last in block["text"].to_pylist() and not killed.exists():
            killed.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        yield block.slice(1)

    dataset = in_blocks(ray, table, 4).map_batches(die_once, batch_size=None, batch_format="pyarrow")
    dataset.bytespan_columns = table.column_names  # Or the worker would die while Ray looks for the columns.
    each = trainer(threshold=0.5)
    counts = each.count(dataset)
    assert killed.exists()
    assert counts == each.count(table)
    assert file_of(each.train_from_counts(counts)) == file_of(each.train_from_dataset(table))


def test_scoring_loads_the_model_once_a_worker_and_survives_its_death(ray, table, lm, tmp_path):
    class Watched(NgramLM):
        def __setstate__(self, state):
            vars(self).update(state)
            with open(tmp_path / "loads", "a") as log:
                print(os.getpid(), file=log)

        def score_bytes(self, *arguments):
            if not (tmp_path / "killed").exists():
                (tmp_path / "killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return super().score_bytes(*arguments)

    watched = Watched(lm._nodes, lm.order, {})
    texts = in_blocks(ray, table.select(["text", "part"]).rename_columns(["body", "part"]), 6)
    scored = score_dataset(texts, watched, ["surprisal", "entropy"], text_column="body")
    assert isinstance(scored, ray.data.Dataset)
    found = pa.concat_tables(scored.iter_batches(batch_size=None, batch_format="pyarrow"))
    assert found.sort_by("text").to_pylist() == table.sort_by("text").to_pylist()
    loads = (tmp_path / "loads").read_text().split()
    assert len(loads) == len(set(loads)) == 2


@contextmanager
def no_hang(seconds=120):
    earlier = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("Ray is waiting for a core that is never freed."))
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, earlier)


def test_scoring_into_a_folder_reads_first_and_in_order(ray, lm, tmp_path):
    texts = [f"row {number}" for number in range(4)]

    def first_is_last(block):
        # Until the last block is done, or for a while if Ray does not run that far ahead.
        for _ in range(50):
            if block["text"][0].as_py() != texts[0] or (tmp_path / texts[-1]).exists():
                break
            time.sleep(0.1)
        (tmp_path / block["text"][0].as_py()).touch()
        return block

    dataset = in_blocks(ray, pa.table({"text": texts}), 4)
    dataset = dataset.map_batches(first_is_last, batch_size=None, batch_format="pyarrow")
    dataset.bytespan_columns = ["text"]
    with no_hang():
        assert list(score_dataset(dataset, lm, output=tmp_path / "stats", show_progress=False)["text"]) == texts
    assert not dataset.context.execution_options.preserve_order


def test_actors_take_only_the_cores_that_are_free(ray, lm):
    from bytespan_hf.lm.cluster import _placement, pooled

    @ray.remote(num_cpus=1)
    class Neighbour:
        def started(self):
            pass

    with no_hang():
        ray.get((neighbour := Neighbour.remote()).started.remote())
        while ray.available_resources().get("CPU") != 1:
            gc.collect()  # An earlier test's dataset holds its actors until then.
            time.sleep(0.1)
        # Checked first, since no alarm can end the wait for an actor that never starts.
        assert _placement(lm) == (1, {"num_cpus": 1})
        with pooled(lm) as pool:
            for _ in range(pool.concurrent_calls(1)):
                np.testing.assert_array_equal(pool.score("a café"), lm.score("a café"))
    ray.kill(neighbour)


def test_a_model_that_was_put_on_the_cpu_asks_for_no_gpu(ray, monkeypatch):
    from bytespan_hf.lm.cluster import _placement

    monkeypatch.setattr(ray, "cluster_resources", lambda: {"CPU": 8, "GPU": 4})
    monkeypatch.setattr(ray, "available_resources", lambda: {"CPU": 5, "GPU": 3})
    lm = load_lm(STORED_CHECKPOINT)
    assert _placement(lm) == (3, {"num_cpus": 0, "num_gpus": 1})
    assert _placement(load_lm(STORED_CHECKPOINT, device="cpu")) == (5, {"num_cpus": 1})


def test_nested_and_damaged_text_is_read_and_counted_as_in_one_process(ray, cluster, lm, tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.jsonl").write_text('{"messages": [{"content": "cut \\ud83d off"}]}\n' * 2)
    each = trainer(threshold=1.0)
    here, there = (each.count_files(tmp_path, errors="replace", ray_address=at) for at in (None, cluster.address))
    assert here == there and here.provenance == there.provenance and there.provenance["reading"]["replaced"] == 4

    table = pa.table({"title": [b"one", b"tw\xff"], "parts": [[{"prose": "a b"}]] * 2})
    options = {"text_column": ["title", "parts.prose"], "errors": "skip"}
    here, there = (each.count_text(data, lm, **options) for data in (table, in_blocks(ray, table, 2)))
    assert here == there and here.provenance == there.provenance and there.bytes == len("one\na b")


def test_a_transformer_scores_on_ray(ray):
    lm = load_lm(STORED_CHECKPOINT)
    (row,) = score_dataset(ray.data.from_items([{"text": "a café"}]), lm).take_all()
    np.testing.assert_allclose(row["surprisal"], lm.score("a café"), rtol=1e-5)


def test_a_bad_row_is_quoted(ray):
    dataset = ray.data.from_arrow(pa.table({"text": ["ok", "short"], "surprisal": [[1.0, 2.0], [1.0]]}))
    with pytest.raises(ByteSpanError, match=r"^the row that starts 'short' has 5 bytes but 1 values"):
        trainer().count(dataset)


def test_the_commands_give_the_single_process_files(cluster, table, run_cli, tmp_path):
    for index, part in enumerate((table[:40], table[40:])):
        pq.write_table(part.select(["text"]), tmp_path / f"{index}.parquet")
    for name, where in (("here", []), ("ray", ["--ray-address", cluster.address])):
        for command in (["score"], ["train", "--vocab-size", 1200]):
            result = run_cli(*command, tmp_path / "*.parquet", "-q", "-o", tmp_path / name / command[0], *where)
            assert result.code == 0, result.err
    for file in ("train/tokenizer.json", "score/train-000000.parquet"):
        assert (tmp_path / "ray" / file).read_bytes() == (tmp_path / "here" / file).read_bytes()


def test_the_example(cluster, texts, capsys):
    local_ray.compare(texts)
    assert capsys.readouterr().out.endswith("Identical: True\n")


def test_the_process_that_would_call_out_is_not_started(cluster):
    assert "raylet" in cluster.head_node.all_processes
    assert "dashboard" not in cluster.head_node.all_processes


@pytest.mark.filterwarnings("ignore:The vocabulary has")
def test_the_users_pattern_and_normalizer_apply_on_the_cluster(ray, texts, lm):
    table = pa.table({"text": [text.replace("fi", "ﬁ") for text in texts[:12]]})
    chosen = trainer(pre_tokenizer="regex: ?[^ ]+", normalizer="nfkc", threshold=1)
    assert chosen.count_text(in_blocks(ray, table, 2), lm) == chosen.count_text(texts[:12], lm)
    with pytest.raises(ByteSpanError, match="normalizer would change"):
        chosen.count(in_blocks(ray, score_dataset(table, lm, show_progress=False).data.table, 2))
