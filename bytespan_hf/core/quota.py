"""The CPU time that Linux allows this process. A container sees all of its host's cores, whatever its share."""

import math
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """The tightest quota of this process's control groups and their parents, rounded up to cores, or None."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return None
    quotas = []
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 2 names no controllers. In a container, the mount may start at any of the group's parents.
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        mount, path = root / "sys/fs/cgroup" / ("cpu" if controllers else ""), PurePosixPath(group.lstrip("/"))
        for folder in (path, *path.parents):
            # No limit is spelled "max" or -1.
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((mount / folder / name).read_text() for name in files).split())
                if quota > 0 and period > 0:
                    quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)
