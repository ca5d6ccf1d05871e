import os

import pytest
from paths import corpus

# Ray reads this when it is imported, which collecting doctests does. It keeps Ray on loopback.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"


@pytest.fixture(autouse=True)
def _doctests_on_frozen_text_in_a_temporary_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch = request.getfixturevalue("monkeypatch")
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
        monkeypatch.setattr("bytespan_hf.corpus.demo_text.documentation_topics", lambda: corpus("english"))
