"""A real two-node Ray cluster on loopback, which is started once and stopped afterwards."""

import os
import signal
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bytespan_hf import ByteSpanError, ByteSpanTrainer, NgramLM, score_dataset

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
        each = trainer(method=method, balance_by="part")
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


def test_a_transformer_scores_on_ray(ray):
    import numpy as np

    from bytespan_hf import load_lm

    lm = load_lm(next((Path(__file__).parent / "fixtures" / "transformer_run").glob("checkpoint-*")))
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
