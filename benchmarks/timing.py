"""How the benchmarks time a job. A machine's speed drifts, so jobs take turns and are compared round by round."""

import time
from statistics import median
from typing import NamedTuple


class Timing(NamedTuple):
    result: object
    seconds: float
    # Of all this process's threads together.
    cpu_seconds: float


def timed(job, *arguments, **options):
    started, cpu_started = time.perf_counter(), time.process_time()
    result = job(*arguments, **options)
    return Timing(result, time.perf_counter() - started, time.process_time() - cpu_started)


def in_turns(jobs, rounds):
    """Each job's timings by its name. One more round comes first, to load libraries and compile kernels."""
    for job in jobs.values():
        job()
    timings = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            timings[name].append(timed(job))
    return timings


def median_time(timings, clock="seconds"):
    return median(getattr(timing, clock) for timing in timings)


def median_ratio(ours, theirs, clock="seconds"):
    return median(getattr(one, clock) / getattr(other, clock) for one, other in zip(ours, theirs, strict=True))


def describe_ratio(ours, theirs, clock="seconds"):
    """The median over the rounds, with the range."""
    ratios = [getattr(one, clock) / getattr(other, clock) for one, other in zip(ours, theirs, strict=True)]
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
