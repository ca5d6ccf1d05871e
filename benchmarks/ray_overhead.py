"""What Ray costs: the same job in one process with two threads, and on two local nodes of one core each.

    python benchmarks/ray_overhead.py ENGLISH

The folder holds lm.parquet and train.parquet.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from common import scored
from timing import in_turns, median_time

from bytespan_hf import ByteSpanTrainer

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from local_ray import local_cluster


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("english", type=Path)
    parser.add_argument("--files", type=int, default=4)
    args = parser.parse_args()
    trainer, stats = ByteSpanTrainer(32_000, num_threads=2, show_progress=False), scored(args.english)
    with tempfile.TemporaryDirectory() as folder, local_cluster(object_store_bytes=2 << 30):
        import ray

        files = [f"{folder}/{index}.parquet" for index in range(args.files)]
        for index, file in enumerate(files):
            stats.shard(args.files, index).to_parquet(file)
        jobs = {
            "one process": lambda: trainer.train(files),
            "Ray": lambda: trainer.train_from_dataset(ray.data.read_parquet(files)),
        }
        timings = in_turns(jobs, 3)
    results = set()
    for name, own in timings.items():
        print(f"{name}: {median_time(own):.1f} s")
        results.update(timing.result.backend_tokenizer.to_str() for timing in own)
    print("Identical tokenizers:", len(results) == 1)


if __name__ == "__main__":
    main()
