"""What `help()`, an editor and an error message show a user."""

import ast
import inspect
import re
from typing import Any, get_args

import pytest
from paths import ROOT

import bytespan_hf
from bytespan_hf import ByteSpanTrainer, evaluation
from bytespan_hf.pretrained import ByteSpanTokenizer
from bytespan_hf.tokenizer.patterns import PRESETS, PresetName
from bytespan_hf.vocab import METHODS, MethodName


@pytest.mark.parametrize("name", bytespan_hf.__all__)
def test_every_public_name_has_an_example_and_is_in_the_reference(name):
    assert ">>>" in inspect.getdoc(getattr(bytespan_hf, name))
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text("utf-8")


TRAINER_METHODS = [method for name, method in vars(ByteSpanTrainer).items() if callable(method) and name[0] != "_"]
FUNCTIONS = [
    *filter(inspect.isfunction, (getattr(bytespan_hf, name) for name in bytespan_hf.__all__)),
    *TRAINER_METHODS,
    bytespan_hf.NgramLM.fit,
    bytespan_hf.NgramLM.score,
    bytespan_hf.TransformerLM.fit,
    bytespan_hf.SpanCounts.load,
    ByteSpanTokenizer.push_to_hub,
    evaluation.baselines_for,
    evaluation.compare,
    evaluation.compare_lm,
    evaluation.train_baselines,
    evaluation.vocabulary_overlap,
]


def documented_arguments(function):
    section = inspect.getdoc(function).partition("Args:\n")[2].partition("\n\n")[0]
    return {
        name
        for names in re.findall(r"^    ([\w*][\w*, ]*):", section, re.MULTILINE)
        for name in names.replace("*", "").split(", ")
    }


@pytest.mark.parametrize("function", [*FUNCTIONS, ByteSpanTrainer], ids=lambda function: function.__qualname__)
def test_every_option_is_in_the_signature_and_in_the_docstring(function):
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    assert not any(each.annotation is Any for each in parameters)
    assert all("Unpack[" in str(each.annotation) for each in parameters if each.kind is each.VAR_KEYWORD)
    documented, names = documented_arguments(function), {each.name for each in parameters}
    if "options" in names:
        # They are listed one by one, or by pointing to the function that has them.
        assert documented >= names - {"options"} and documented - (names - {"options"})
    else:
        assert documented == names


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_results_and_errors_are_described(function):
    assert inspect.signature(function).return_annotation not in (Any, inspect.Signature.empty)
    assert "Returns:" in inspect.getdoc(function) and "Raises:" in inspect.getdoc(function)


def test_the_choices_that_an_editor_offers_are_those_that_are_taken():
    assert get_args(MethodName) == tuple(METHODS)
    assert get_args(PresetName) == tuple(PRESETS)


def test_a_message_names_a_flag_only_beside_the_python_argument():
    """A flag stands in brackets, after the argument, as in "text_column (--text-column)"."""
    # Other programs' flags, and a heading that stored cards already have.
    others = ("ray start --head", "zstd -dc --long", "(see --errors)")
    bare = []
    for file in (ROOT / "bytespan_hf").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if file.parent.name != "cli" and isinstance(node, ast.Constant) and isinstance(node.value, str):
                text = re.sub(r"\(--[^)]*", "", node.value)
                if re.search(r"(?<![\w-])--[a-z]", text) and not any(other in text for other in others):
                    bare.append(node.value)
    assert bare == []
