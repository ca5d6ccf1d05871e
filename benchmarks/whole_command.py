"""`bytespan train` on raw text beside a Rust trainer, as whole processes that take turns. Linux only.

pip install rustbpe gigabpe py-spy
python benchmarks/whole_command.py --peer rustbpe train.parquet
python benchmarks/whole_command.py --peer gigabpe large.txt --rounds 1
python benchmarks/whole_command.py --peer BpeTrainer train.parquet --superwords

Other options go to `bytespan train`.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

from common import GPT2_PATTERN, peak_megabytes
from timing import describe_ratio, in_turns, median_time, timed

TEXTS = "import pyarrow.parquet as pq; texts = pq.read_table(file)['text'].to_pylist()"
RUSTBPE = f"import rustbpe; rustbpe.Tokenizer().train_from_iterator(iter(texts), size, pattern={GPT2_PATTERN!r})"
PEERS = {
    "rustbpe": f"{TEXTS}; {RUSTBPE}",
    "gigabpe": "import gigabpe; gigabpe.train_bpe([file], size, pretokenizer='bytelevel')",
    "BpeTrainer": f"{TEXTS}; from common import train_bpe; train_bpe(texts, size)",
}


def temporary_bytes(pid, folder):
    """The size of the folder's files, and of those in it that the process holds open but has unlinked."""
    try:
        held = [link for link in Path(f"/proc/{pid}/fd").iterdir() if os.readlink(link).startswith(str(folder))]
        files = {(info := path.stat()).st_ino: info.st_size for path in [*held, *folder.rglob("*")]}
    except OSError:
        return 0
    return sum(files.values())


def run(command, scratch, checkout=None, **environment):
    """Returns the peak megabytes of memory, and of temporary files."""
    (folder := scratch / "tmp").mkdir(exist_ok=True)
    memory = files = 0
    options = {"env": os.environ | environment | {"TMPDIR": str(folder)}, "stdout": subprocess.DEVNULL}
    process = subprocess.Popen(list(map(str, command)), cwd=checkout, **options)
    while process.poll() is None:
        memory = max(memory, peak_megabytes(process.pid))
        files = max(files, temporary_bytes(process.pid, folder))
        time.sleep(0.01)
    if process.returncode:
        sys.exit(f"Failed: {command}")
    return memory, files / 1e6


def gil_seconds(command, scratch, checkout):
    profile, rate = scratch / "profile.txt", 100
    spy = ["py-spy", "record", "--gil", "--nonblocking", "--rate", rate, "--format", "raw", "--output", profile, "--"]
    subprocess.run(list(map(str, [*spy, *command])), cwd=checkout, stdout=subprocess.DEVNULL, check=False)
    return sum(int(line.rpartition(" ")[2]) for line in profile.read_text().splitlines()) / rate


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", type=os.path.abspath)
    parser.add_argument("--peer", choices=PEERS)
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--vocab-size", type=int, default=32_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--first-run", action="store_true", help="also time a run that has to compile")
    parser.add_argument("--gil", action="store_true", help="also measure how long the GIL is held, with py-spy")
    parser.add_argument("--earlier", type=Path, help="a checkout of another version, to take turns with")
    parser.add_argument("--against", metavar="OPTIONS", help="also run `bytespan train` with these options more")
    args, options = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        ours = [sys.executable, "-m", "bytespan_hf", "train", args.file, "-q", "-o", scratch / "out", *options]
        commands = {"bytespan": [*ours, "--vocab-size", args.vocab_size]}
        if args.against:
            commands[args.against] = [*commands["bytespan"], *args.against.split()]
        if args.peer:
            code = f"import sys; sys.path.append({str(Path(__file__).parent)!r})"
            code += f"; file, size = {args.file!r}, {args.vocab_size}"
            commands[args.peer] = [args.peer_python, "-c", f"{code}; {PEERS[args.peer]}"]
        jobs = {label: partial(run, command, scratch) for label, command in commands.items()}
        if args.earlier:
            # Python finds the package in its working directory first.
            jobs["earlier"] = partial(run, commands["bytespan"], scratch, args.earlier)
        timings = in_turns(jobs, args.rounds)
        for label, own in timings.items():
            memory = max(timing.result[0] for timing in own)
            files = max(timing.result[1] for timing in own)
            print(f"{label}: {median_time(own):.2f} s, {memory:,.0f} MB, {files:,.0f} MB of temporary files")
            if label != "bytespan":
                print(f"Our time against that: {describe_ratio(timings['bytespan'], own)}")
        if args.gil:
            checkouts = filter(None, [Path(__file__).parents[1], args.earlier])
            jobs = {checkout: partial(gil_seconds, commands["bytespan"], scratch, checkout) for checkout in checkouts}
            for checkout, own in in_turns(jobs, args.rounds).items():
                seconds = sorted(timing.result for timing in own)
                print(f"The GIL is held for {median(seconds):.1f} s by {checkout}. All rounds: {seconds}")
        if args.first_run:
            cold = timed(run, commands["bytespan"], scratch, NUMBA_CACHE_DIR=str(scratch / "cache"))
            print(f"The first run: {cold.seconds - median_time(timings['bytespan']):.1f} s more")


if __name__ == "__main__":
    main()
