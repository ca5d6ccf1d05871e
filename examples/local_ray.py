"""Train on a two-node Ray cluster that lives on this machine, and check it against one process.

    python examples/local_ray.py

On a real cluster, call ray.init(address=...) in place of `local_cluster`.
"""

import logging
import os
import tempfile
from contextlib import ExitStack, contextmanager
from unittest import mock


@contextmanager
def local_cluster(nodes=2, object_store_bytes=300_000_000):
    """Nodes of one core each, on loopback, that report nothing and are stopped afterwards. Import Ray inside it."""
    with ExitStack() as stack:
        # A short path, since Ray puts sockets in it. As HOME, it also takes the cluster's access token.
        home = stack.enter_context(tempfile.TemporaryDirectory(prefix="ray", dir="/tmp", ignore_cleanup_errors=True))
        environment = {
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_USAGE_STATS_ENABLED": "0",
            # Despite its name, this keeps Ray on 127.0.0.1 on every system. It is read on import.
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }
        stack.enter_context(mock.patch.dict(os.environ, environment))
        import ray
        from ray._private import node, ray_constants
        from ray.cluster_utils import Cluster

        if ray_constants.ENABLE_RAY_CLUSTER:
            raise RuntimeError("Ray was imported before local_cluster(), and would listen beyond loopback.")
        # With the dashboard and usage reporting both off, Ray still starts the dashboard's process, which asks cloud
        # metadata addresses where it runs and tells Ray's server that reporting is off. So it must not start at all.
        stack.enter_context(
            mock.patch.object(node.Node, "start_api_server", lambda self, **_: setattr(self, "_webui_url", ""))
        )
        cluster = Cluster()
        stack.callback(cluster.shutdown)
        stack.callback(ray.shutdown)
        for _ in range(nodes):
            options = {"node_ip_address": "127.0.0.1", "include_dashboard": False, "no_monitor": True}
            cluster.add_node(num_cpus=1, object_store_memory=object_store_bytes, **options)
        ray.init(address=cluster.address, logging_level=logging.ERROR)
        ray.data.DataContext.get_current().enable_progress_bars = False
        logging.getLogger("ray.data").setLevel(logging.ERROR)
        yield cluster


def compare(texts):
    import ray

    from bytespan_hf import ByteSpanTrainer, NgramLM, score_dataset

    lm, trainer = NgramLM.fit(texts[::2], show_progress=False), ByteSpanTrainer(2000, show_progress=False)
    dataset = ray.data.from_items([{"text": text} for text in texts[1::2]], override_num_blocks=4)
    on_ray = trainer.train_from_dataset(score_dataset(dataset, lm))
    here = trainer.train_from_iterator(texts[1::2], lm)
    print("Identical:", on_ray.backend_tokenizer.to_str() == here.backend_tokenizer.to_str())


if __name__ == "__main__":
    with local_cluster():
        from bytespan_hf.corpus.demo_text import documentation_topics

        compare(documentation_topics())
