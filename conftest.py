import gc
import os

import pytest
from paths import corpus

# Ray reads this when it is imported, which collecting doctests does. It keeps Ray on loopback.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"

# torch and transformers make a great many objects that last, and searching them for cycles takes long.
gc.set_threshold(200_000, 20, 50)


def pytest_collection_modifyitems(items):
    """The files with a Ray cluster take longest, so they start first."""
    items.sort(key=lambda item: not item.path.name.endswith("ray.py"))


@pytest.fixture(autouse=True)
def _doctests_on_frozen_text_in_a_temporary_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch = request.getfixturevalue("monkeypatch")
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
        monkeypatch.setattr("bytespan_hf.corpus.demo_text.documentation_topics", lambda: corpus("english"))
