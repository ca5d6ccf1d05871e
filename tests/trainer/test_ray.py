"""A real two-node Ray cluster on loopback, which is started once and stopped afterwards."""

import copy
import os
import signal
import sys
import threading
import time
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from paths import ROOT
from small_counts import LIMITS, stored
from small_models import STORED_CHECKPOINT

from bytespan_hf import ByteSpanError, ByteSpanTrainer, Encoder, NgramLM, load_lm, score_dataset, score_files

sys.path.append(str(ROOT / "examples"))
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


def mapped(dataset, function, folder, **options):
    """The function is passed over until Ray knows the columns, which it finds by running a block."""
    armed = folder / "armed"

    def run(block):
        yield from function(block) if armed.exists() else [block]

    dataset = dataset.map_batches(run, batch_size=None, batch_format="pyarrow", **options)
    dataset.schema()
    armed.touch()
    return dataset


def trainer(**settings):
    return ByteSpanTrainer(1200, show_progress=False, **settings)


def file_of(tokenizer):
    return tokenizer.backend_tokenizer.to_str()


@pytest.mark.integration
@pytest.mark.parametrize("batch_format", ["pyarrow", "numpy", "pandas"])
def test_the_encoder_goes_into_map_batches(ray, table, tokenizer, batch_format):
    dataset = in_blocks(ray, table.select(["text", "part"]), 3)
    rows = dataset.map_batches(Encoder(tokenizer), batch_format=batch_format).take_all()
    expected = [(row["text"], row["part"], tokenizer.encode(row["text"])) for row in table.to_pylist()]
    assert sorted((row["text"], row["part"], list(row["input_ids"])) for row in rows) == sorted(expected)


@pytest.mark.integration
def test_min_documents_gives_the_file_of_one_machine(ray, table, lm, cluster, tmp_path):
    settings = {"min_documents": 3, "balance_by": "part", "group_weights": {"a": 0}}
    expected = file_of(trainer(**settings).train_from_dataset(table))
    assert expected != file_of(trainer(**settings | {"min_documents": None}).train_from_dataset(table))
    text = in_blocks(ray, table.select(["text", "part"]), 4)
    assert file_of(trainer(**settings).train_from_dataset(score_dataset(text, lm, show_progress=False))) == expected
    pq.write_table(table.select(["text", "part"]), tmp_path / "text.parquet")
    assert file_of(trainer(**settings).train(tmp_path / "text.parquet", lm, ray_address=cluster.address)) == expected


@pytest.mark.integration
def test_a_secret_stays_out_though_its_copies_are_on_several_nodes(ray, texts, lm):
    private = "Our key is" + " zqxSecretKeyName" * 2000
    rows = pa.table(
        {"text": [text for part in (texts[::2], texts[1::2]) for text in (private, *part, "Signed, vrkwlo")]}
    )
    for settings, leaks in (({"forbidden": ["vrk"]}, False), ({"min_documents": 1}, True)):
        on_ray = trainer(**settings).train_from_iterator(in_blocks(ray, rows, 4), lm)
        assert file_of(on_ray) == file_of(trainer(**settings).train_from_iterator(rows, lm))
        assert any("Secret" in token for token in on_ray.get_vocab()) == leaks


def test_the_cluster_has_two_nodes_on_loopback(ray):
    assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"] * 2


@pytest.mark.integration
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


@pytest.mark.integration
def test_weighted_rows_of_sources_that_are_groups(ray, table):
    table = table.append_column("copies", pa.array(np.arange(len(table)) % 7 / 2))
    each = trainer(weight_column="copies")
    on_ray = each.count({"a": in_blocks(ray, table[:40], 2), "b": in_blocks(ray, table[40:], 3)})
    assert on_ray == each.count({"a": table[:40], "b": table[40:]}) and on_ray.groups == ("a", "b")


@pytest.mark.integration
def test_no_block_is_lost_or_counted_twice_when_a_worker_is_killed(ray, table, tmp_path):
    last, killed = table["text"][-1].as_py(), tmp_path / "killed"

    def die_once(block):
        # After handing on a part of the block, so that a retry which kept it would count it twice.
        yield block.slice(0, 1)
        if last in block["text"].to_pylist() and not killed.exists():
            killed.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        yield block.slice(1)

    dataset = mapped(in_blocks(ray, table, 4), die_once, tmp_path)
    each = trainer(threshold=0.5)
    counts = each.count(dataset)
    assert killed.exists()
    assert counts == each.count(table)
    assert file_of(each.train_from_counts(counts)) == file_of(each.train_from_dataset(table))


@pytest.mark.integration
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

    watched = copy.copy(lm)
    watched.__class__ = Watched
    texts = in_blocks(ray, table.select(["text", "part"]).rename_columns(["body", "part"]), 6)
    scored = score_dataset(texts, watched, ["surprisal", "entropy"], text_column="body")
    assert isinstance(scored, ray.data.Dataset)
    found = pa.concat_tables(scored.iter_batches(batch_size=None, batch_format="pyarrow"))
    assert found.sort_by("text").to_pylist() == table.sort_by("text").to_pylist()
    loads = (tmp_path / "loads").read_text().split()
    assert len(loads) == len(set(loads)) >= 2


@contextmanager
def no_hang(seconds=120):
    earlier = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("Ray is waiting for a core that is never freed."))
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, earlier)


@pytest.mark.integration
def test_scoring_into_a_folder_reads_first_and_in_order(ray, lm, tmp_path):
    texts = [f"row {number}" for number in range(4)]

    def first_is_last(block):
        # Until the last block is done, or for a while if Ray does not run that far ahead.
        for _ in range(50):
            if block["text"][0].as_py() != texts[0] or (tmp_path / texts[-1]).exists():
                break
            time.sleep(0.1)
        (tmp_path / block["text"][0].as_py()).touch()
        yield block

    dataset = mapped(in_blocks(ray, pa.table({"text": texts}), 4), first_is_last, tmp_path)
    with no_hang():
        assert list(score_dataset(dataset, lm, output=tmp_path / "stats", show_progress=False)["text"]) == texts
    assert not dataset.context.execution_options.preserve_order


@pytest.mark.integration
def test_scoring_goes_on_beside_a_job_that_holds_a_core(ray, cluster, lm, texts, tmp_path):
    pq.write_table(pa.table({"text": texts}), tmp_path / "a.parquet")
    options = {"shard_bytes": 20_000, "ray_address": cluster.address, "show_progress": False}

    @ray.remote(num_cpus=1)
    class Neighbour:
        def started(self):
            pass

    with no_hang():
        ray.get((neighbour := Neighbour.remote()).started.remote())
        score_files(tmp_path / "a.parquet", tmp_path / "stats", lm, **options)
    ray.kill(neighbour)
    scored = pq.read_table(sorted((tmp_path / "stats").glob("*.parquet")))
    assert scored["text"].to_pylist() == texts
    np.testing.assert_array_equal(scored["surprisal"][-1].as_py(), lm.score(texts[-1]))


def gpus_asked_for(ray, lm):
    """The most workers with a GPU that scoring would start. Nothing runs, since the result is lazy."""
    dataset = ray.data.from_arrow(pa.table({"text": ["a"]}))
    kind = ray.data.Dataset
    with mock.patch.object(kind, "map_batches", autospec=True, side_effect=kind.map_batches) as calls:
        score_dataset(dataset, lm)
    return sum(call.kwargs["compute"].max_size for call in calls.call_args_list if call.kwargs.get("num_gpus"))


def test_a_model_that_was_put_on_the_cpu_asks_for_no_gpu(ray, monkeypatch):
    resources = ray.cluster_resources() | {"GPU": 4}
    monkeypatch.setattr(ray, "cluster_resources", lambda: resources)
    assert gpus_asked_for(ray, load_lm(STORED_CHECKPOINT)) == 4
    assert gpus_asked_for(ray, load_lm(STORED_CHECKPOINT, device="cpu")) == 0


def test_a_cluster_that_can_grow_is_asked_for_workers(ray, lm, monkeypatch):
    from ray._private.state import state

    for gpus, expected in ((8, 8), (sys.maxsize, 64)):
        most = {"CPU": sys.maxsize, "GPU": gpus}
        monkeypatch.setattr(state, "get_max_resources_from_cluster_config", most.copy)
        assert gpus_asked_for(ray, load_lm(STORED_CHECKPOINT)) == expected
    assert gpus_asked_for(ray, lm) == 0


@pytest.mark.integration
def test_a_cluster_with_no_core_says_so(ray, cluster, lm, table, monkeypatch, tmp_path):
    (tmp_path / "a.txt").write_text("a café", "utf-8")
    dataset = in_blocks(ray, table, 2)

    @ray.remote(num_cpus=1)
    class Neighbour:
        def started(self):
            pass

    # No work can start while these hold both cores, which the cluster then denies having.
    neighbours = [Neighbour.remote() for _ in range(2)]
    ray.get([neighbour.started.remote() for neighbour in neighbours])
    monkeypatch.setattr(ray, "cluster_resources", lambda: {"memory": 1})
    monkeypatch.setattr(LIMITS["seconds for a node to join"], 0)
    try:
        with no_hang(), pytest.raises(ByteSpanError, match="no node with a CPU"):
            score_files(tmp_path / "a.txt", tmp_path / "stats", lm, ray_address=cluster.address, show_progress=False)
        with no_hang(), pytest.raises(ByteSpanError, match="no node with a CPU"):
            trainer(threshold=1.0).count(dataset)
    finally:
        for neighbour in neighbours:
            ray.kill(neighbour)


@contextmanager
def losing_a_node(cluster, signal_file):
    """Add a node, and kill it once something there has made the file. Yields a function that does so, and waits."""
    node = cluster.add_node(num_cpus=1, object_store_memory=100_000_000, node_ip_address="127.0.0.1")
    node_id, is_over = node.node_id, threading.Event()

    def kill_on_signal():
        while not signal_file.exists() and not is_over.wait(0.1):
            pass
        cluster.remove_node(node, allow_graceful=False)

    def hang_if_on_that_node():
        import ray

        if ray.get_runtime_context().get_node_id() == node_id:
            signal_file.touch()
            time.sleep(60)
        # The other nodes must leave it some work.
        while not signal_file.exists():
            time.sleep(0.1)

    killer = threading.Thread(target=kill_on_signal)
    killer.start()
    try:
        with no_hang(240):
            yield hang_if_on_that_node
    finally:
        is_over.set()
        killer.join()
    assert signal_file.exists()


@pytest.mark.integration
def test_scoring_outlives_a_node(cluster, lm, texts, tmp_path):
    pq.write_table(pa.table({"text": texts}), tmp_path / "a.parquet")
    options = {"shard_bytes": 20_000, "show_progress": False}
    score_files(tmp_path / "a.parquet", tmp_path / "here", lm, **options)
    with losing_a_node(cluster, tmp_path / "signal") as hang_if_on_that_node:

        class Doomed(NgramLM):
            def score_bytes(self, *arguments):
                hang_if_on_that_node()
                return super().score_bytes(*arguments)

        doomed = copy.copy(lm)
        doomed.__class__ = Doomed
        score_files(tmp_path / "a.parquet", tmp_path / "there", doomed, ray_address=cluster.address, **options)
    here, there = (
        [path.read_bytes() for path in sorted((tmp_path / each).glob("*.parquet"))] for each in ("here", "there")
    )
    assert len(here) > 6 and here == there


@pytest.mark.integration
def test_counting_with_damage_outlives_a_node(ray, cluster, lm, texts, tmp_path):
    table = pa.table({"text": [text.encode() + b"\xff" * (row % 5 == 0) for row, text in enumerate(texts)]})
    each = trainer(threshold=1.0)
    earlier_nodes = {node.node_id for node in cluster.worker_nodes}
    with losing_a_node(cluster, tmp_path / "signal") as hang_if_on_that_node:
        (doomed,) = {node.node_id for node in cluster.worker_nodes} - earlier_nodes
        # Left to itself, Ray Data may never give that node a task.
        there_first = ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(doomed, soft=True)

        def slow(block):
            hang_if_on_that_node()
            yield block

        dataset = mapped(in_blocks(ray, table, 8), slow, tmp_path, scheduling_strategy=there_first)
        there = each.count_text(dataset, lm, errors="skip")
    here = each.count_text(table, lm, errors="skip")
    assert here == there and stored(here)[0] == stored(there)[0]


@pytest.mark.integration
def test_a_job_may_start_before_a_lost_node_is_noticed(ray, cluster, lm):
    dataset = in_blocks(ray, pa.table({"text": ["one", "two"]}), 1)
    node = cluster.add_node(num_cpus=1, object_store_memory=100_000_000, node_ip_address="127.0.0.1")
    cluster.remove_node(node, allow_graceful=False)
    # Ray picks a node at random, so one job would often be lucky.
    jobs = [score_dataset(dataset, lm) for _ in range(6)]
    assert [trainer(threshold=1.0).count(job).documents for job in jobs] == [2] * 6


@pytest.mark.integration
def test_nested_and_damaged_text_is_read_and_counted_as_in_one_process(ray, cluster, lm, tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.jsonl").write_text('{"messages": [{"content": "cut \\ud83d off"}]}\n' * 2)
    each = trainer(threshold=1.0)
    here, there = (each.count_files(tmp_path, errors="replace", ray_address=at) for at in (None, cluster.address))
    assert here == there and stored(here)[0] == stored(there)[0]
    assert stored(there)[0]["provenance"]["reading"]["replaced"] == 4

    table = pa.table({"title": [b"one", b"tw\xff"], "parts": [[{"prose": "a b"}]] * 2})
    options = {"text_column": ["title", "parts.prose"], "errors": "skip"}
    here, there = (each.count_text(data, lm, **options) for data in (table, in_blocks(ray, table, 2)))
    assert here == there and stored(here)[0] == stored(there)[0] and there.bytes == len("one\na b")


@pytest.mark.integration
def test_a_transformer_scores_on_ray(ray):
    lm = load_lm(STORED_CHECKPOINT)
    (row,) = score_dataset(ray.data.from_items([{"text": "a café"}]), lm).take_all()
    np.testing.assert_allclose(row["surprisal"], lm.score("a café"), rtol=1e-5)


def test_a_bad_row_is_quoted(ray):
    dataset = ray.data.from_arrow(pa.table({"text": ["ok", "short"], "surprisal": [[1.0, 2.0], [1.0]]}))
    with pytest.raises(ByteSpanError, match=r"^the row that starts 'short' has 5 bytes but 1 values"):
        trainer().count(dataset)


@pytest.mark.integration
def test_the_commands_give_the_single_process_files(cluster, table, run_cli, tmp_path):
    for index, part in enumerate((table[:40], table[40:])):
        pq.write_table(part.select(["text"]), tmp_path / f"{index}.parquet")
    for name, where in (("here", []), ("ray", ["--ray-address", cluster.address])):
        for command in (["score"], ["train", "--vocab-size", 1200]):
            result = run_cli(*command, tmp_path / "*.parquet", "-q", "-o", tmp_path / name / command[0], *where)
            assert result.code == 0, result.err
    for file in ("train/tokenizer.json", "score/train-000000.parquet"):
        assert (tmp_path / "ray" / file).read_bytes() == (tmp_path / "here" / file).read_bytes()


@pytest.mark.integration
def test_the_example(cluster, texts, capsys):
    local_ray.compare(texts)
    assert capsys.readouterr().out.endswith("Identical: True\n")


def test_the_process_that_would_call_out_is_not_started(cluster):
    assert "raylet" in cluster.head_node.all_processes
    assert "dashboard" not in cluster.head_node.all_processes


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:The vocabulary has")
def test_the_users_pattern_and_normalizer_apply_on_the_cluster(ray, texts, lm):
    table = pa.table({"text": [text.replace("fi", "ﬁ") for text in texts[:12]]})
    chosen = trainer(pre_tokenizer="regex: ?[^ ]+", normalizer="nfkc", threshold=1)
    assert chosen.count_text(in_blocks(ray, table, 2), lm) == chosen.count_text(texts[:12], lm)
    with pytest.raises(ByteSpanError, match="normalizer would change"):
        chosen.count(in_blocks(ray, score_dataset(table, lm, show_progress=False).data.table, 2))
