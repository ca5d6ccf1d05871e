"""Names that we use although their libraries do not promise them. A failure here says which went, and who needs it."""

import ast
import inspect
import pkgutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from paths import ROOT
from small_models import STORED_CHECKPOINT

from bytespan_hf import load_lm

SOURCES = sorted(file for folder in ("bytespan_hf", "examples", "benchmarks") for file in (ROOT / folder).rglob("*.py"))
# Those that no import statement names, by the file that uses them.
ATTRIBUTES = {
    "accelerate.state:AcceleratorState._reset_state": "bytespan_hf/lm/transformer/training.py",
    "transformers.utils.logging:_tqdm_active": "bytespan_hf/core/libraries.py",
    "datasets:Features._to_yaml_list": "bytespan_hf/hub/layout.py",
    "datasets.data_files:_get_data_files_patterns": "bytespan_hf/corpus/files/splits.py",
    "numba.core.compiler:CompileResult._rebuild": "bytespan_hf/core/kernel_cache.py",
    "numba.core.compiler:CompileResult._reduce": "bytespan_hf/core/kernel_cache.py",
    "ray._private.state:state.get_max_resources_from_cluster_config": "bytespan_hf/core/cluster.py",
    "ray._private.ray_constants:ENABLE_RAY_CLUSTER": "examples/local_ray.py",
    "ray._private.node:Node.start_api_server": "examples/local_ray.py",
}


def gone(name, user):
    return f"{name} has gone or changed in this release of its library, and {user} relies on it."


def exists(name):
    try:
        pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return False
    return True


def inner_imports(node):
    """What is imported from below a library's top level, unless a `try` allows for its absence."""
    if isinstance(node, ast.ImportFrom) and not node.level:
        library, dot, _ = node.module.partition(".")
        if dot and library not in {*sys.stdlib_module_names, "bytespan_hf"}:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.Try) and any("ImportError" in ast.unparse(each) for each in node.handlers)):
        for child in ast.iter_child_nodes(node):
            yield from inner_imports(child)


def test_everything_imported_from_inside_a_library_is_there():
    used = {
        (name, str(file.relative_to(ROOT))) for file in SOURCES for name in inner_imports(ast.parse(file.read_bytes()))
    }
    assert ("ray._private.node", str(Path("examples/local_ray.py"))) in used
    assert [gone(name, user) for name, user in sorted(used) if not exists(name)] == []


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attribute(name):
    user, last = ATTRIBUTES[name], name.replace(":", ".").rpartition(".")[2]
    assert last in (ROOT / user).read_text("utf-8"), f"{user} no longer uses {name}. Take it off the list."
    assert exists(name), gone(name, user)


def test_numba_turns_reference_counting_off():
    import numba

    from bytespan_hf.core.jit import _OPTIONS, inline

    def counts_references(**options):
        compiled = numba.njit(**options)(lambda array: array)
        compiled.compile((numba.uint8[::1],))
        return "@NRT_incref" in next(iter(compiled.inspect_llvm().values()))

    try:
        helper = inline(lambda value: value + 1)
        assert numba.njit(lambda value: helper(value))(np.int64(1)) == 2
        assert counts_references() and not counts_references(**_OPTIONS)
    except Exception as error:
        pytest.fail(f"{gone('The option _nrt or no_cfunc_wrapper', 'core/jit.py')} {error}")


def test_transformers_hides_its_bars(capsys, tmp_path):
    load_lm(STORED_CHECKPOINT).save_pretrained(tmp_path)
    assert capsys.readouterr().err == "", gone("_tqdm_active", "core/libraries.py")


def test_ray_starts_its_dashboard_only_through_the_method_that_we_replace():
    from ray._private.node import Node

    message = gone("Node.start_api_server or Node._webui_url", "examples/local_ray.py")
    assert "self.start_api_server(" in inspect.getsource(Node.start_head_processes), message
    assert "self._webui_url" in inspect.getsource(Node.start_api_server), message


def test_numba_asks_our_cache_for_a_kernel():
    from bytespan_hf.core.jit import kernel

    function = kernel(lambda: 1)
    with mock.patch.object(function, "_cache", wraps=function._cache) as cache:
        function()
    assert cache.load_overload.called, gone("Dispatcher._cache", "core/jit.py")


WITHOUT_NUMBAS_NAMES = """
import sys, numba, numba.core.compiler, numba.core.cpu, numba.core.serialize
del numba.core.compiler.CompileResult._rebuild, numba.core.compiler.CompileResult._reduce
for kind in numba.core.cpu.CPUTargetOptions.__mro__:
    for name in {"_nrt", "no_cfunc_wrapper", "forceinline"} & vars(kind).keys():
        delattr(kind, name)
from bytespan_hf import Encoder
print(Encoder(sys.argv[1]).encode(sys.argv[2]))
"""


def test_without_numbas_private_names_a_run_is_only_slower(tokenizer, tmp_path):
    tokenizer.save_pretrained(tmp_path)
    text = "Unhashable 中文, and a_rather_long_identifier."
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_NUMBAS_NAMES, tmp_path, text], text=True)
    assert printed.strip() == str(tokenizer.encode(text))


def test_torch_can_tell_whether_a_cpu_has_bfloat16():
    """The private name serves only releases that lack the public one."""
    names = ["torch.cpu:get_capabilities", "torch.cpu:_is_avx512_bf16_supported"]
    assert any(map(exists, names)), gone(" or ".join(names), "lm/transformer/token_model.py")
