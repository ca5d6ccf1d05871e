"""Default thread counts keep to a container's CPU quota."""

from unittest import mock

import pytest

from bytespan_hf.core.parallel import cpu_quota, thread_count
from bytespan_hf.lm.transformer.runtime import torch_threads


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/", {"cpu.max": "max 100000\n"}, None),
        ("0::/pod/job", {"pod/cpu.max": "200000 100000", "pod/job/cpu.max": "800000 100000"}, 2),
        ("0::/mine", {"theirs/cpu.max": "100000 100000", "mine/cpu.max": ""}, None),
        (
            "5:cpuset:/\n4:cpu,cpuacct:/docker/1f",
            {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "50000"},
            8,
        ),
        ("1:cpu:/\n0::/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, None),
        (None, {}, None),
    ],
)
def test_quota(tmp_path, groups, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == cores


@pytest.mark.parametrize(("quota", "threads"), [(3, 3), (None, 64), (100, 64)])
def test_the_default_is_the_lesser_of_cores_and_quota(quota, threads):
    with (
        mock.patch("bytespan_hf.core.parallel.cpu_quota", return_value=quota),
        mock.patch("os.sched_getaffinity", return_value=range(64), create=True),
    ):
        assert (thread_count(None), thread_count(7)) == (threads, 7)


def test_torch_keeps_to_the_quota_too():
    import torch

    with torch_threads(4), mock.patch("bytespan_hf.core.parallel.cpu_quota", return_value=1):
        with torch_threads(None):
            assert torch.get_num_threads() == 1
        assert torch.get_num_threads() == 4
