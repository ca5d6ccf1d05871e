"""Compiled kernels are reused only while all that they were made from is the same, and the cache never ends a run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bytespan_hf

PROGRAM = """
import numpy as np
from bytespan_hf.probe import probe
print(probe(np.uint64(5)), "compiled" if probe.stats.cache_misses else "loaded")
"""
# A kernel that uses a helper and two constants from other files.
PROBE = """
import numpy as np
from .core import limits
from .core.jit import SPACE_BYTE, kernel, mix

@kernel
def probe(value):
    return mix(value, np.uint64(SPACE_BYTE + limits.MAX_PRETOKEN_CHARACTERS))
"""


@pytest.fixture
def install(tmp_path):
    package = tmp_path / "bytespan_hf"
    shutil.copytree(Path(bytespan_hf.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "probe.py").write_text(PROBE)
    return package


def run(install, program=PROGRAM, **variables):
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("NUMBA_", "XDG_"))}
    environment |= {"HOME": str(install.parent / "home"), "PYTHONDONTWRITEBYTECODE": "1", **variables}
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=install.parent, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_change_to_a_helper_or_a_constant_in_another_file_is_compiled_in(install):
    values = [run(install)[0]]
    edit(install / "core/jit.py", "# A kernel that called", "\n\n# A kernel that called")
    assert run(install) == [values[0], "loaded"]
    for file, old, new in (
        ("core/jit.py", "0x9E3779B97F4A7C15", "0x9E3779B97F4A7C17"),
        ("core/jit.py", 'b" az"', 'b"!az"'),
        ("core/limits.py", "MAX_PRETOKEN_CHARACTERS = ", "MAX_PRETOKEN_CHARACTERS = 1 + "),
    ):
        edit(install / file, old, new)
        value, how = run(install)
        assert how == "compiled" and value not in values
        values.append(value)
    assert len(list(install.rglob("*.kernel"))) == 1


NAMED_PROBE = """
import numpy as np
from typing import NamedTuple
from .core.jit import kernel

Given = NamedTuple("Given", [("tens", int), ("ones", int)])
Made = NamedTuple("Made", [("low", int), ("high", int)])

@kernel
def probe(nested):
    return 100 * Made(3, 4).high + 10 * nested[0].tens + nested[0].ones
"""


def test_a_new_order_of_a_named_tuples_fields_is_compiled_in(install):
    (install / "probe.py").write_text(NAMED_PROBE)
    program = "from bytespan_hf.probe import Given, probe; print(probe((Given(1, 2), 0)))"
    assert run(install, program) == ["412"]
    edit(install / "probe.py", '("tens", int), ("ones", int)', '("ones", int), ("tens", int)')
    assert run(install, program) == ["421"]
    edit(install / "probe.py", '("low", int), ("high", int)', '("high", int), ("low", int)')
    assert run(install, program) == ["321"]


def test_a_damaged_file_is_mended_and_bounds_checking_has_kernels_of_its_own(install):
    value, _ = run(install, NUMBA_BOUNDSCHECK="0")
    (file,) = install.rglob("*.kernel")
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    runs = [run(install, NUMBA_BOUNDSCHECK=switch) for switch in "010"]
    assert runs == [[value, "compiled"], [value, "compiled"], [value, "loaded"]]


def test_a_full_disk_costs_only_time(install):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    full += "from bytespan_hf.core.kernel_cache import can_save_kernels; print(can_save_kernels())"
    can_save, value, how = run(install, full + PROGRAM)
    assert (can_save, how) == ("False", "compiled")
    assert run(install) == [value, "compiled"]


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_a_read_only_install_starts_a_second_compiler_only_if_that_can_save(install, home_is_writable):
    # Files where the cache folders would go stop even root from writing there.
    (install / "__pycache__").touch()
    home = install.parent / "home"
    home.mkdir() if home_is_writable else home.touch()
    program = """
import numpy as np
from unittest import mock
from bytespan_hf.core.kernel_cache import compiling_ahead
from bytespan_hf.probe import probe
with mock.patch("subprocess.Popen") as start, compiling_ahead(print):
    probe(np.uint64(5))
print(start.call_count)
"""
    assert run(install, program) == [str(int(home_is_writable))]
    assert any(install.parent.rglob("*.kernel")) == home_is_writable
