"""Other programs that read our files: llama.cpp through its C interface, and other versions of our own libraries."""

import ctypes
import json
import os
import subprocess
import sys
from contextlib import contextmanager
from ctypes import POINTER, c_bool, c_char_p, c_int32, c_void_p
from functools import cache
from pathlib import Path

import pytest

# For each line [folder, texts], answers with the ids and their decoding. Its argument names the library to load with.
READER = """
import functools, json, sys, tokenizers

@functools.cache
def load(folder):
    if sys.argv[1] == "transformers":
        from transformers import AutoTokenizer
        loaded = AutoTokenizer.from_pretrained(folder)
        return loaded.encode, loaded.decode
    loaded = tokenizers.Tokenizer.from_file(folder + "/tokenizer.json")
    loaded = loaded.compile() if hasattr(loaded, "compile") else loaded
    return lambda text: loaded.encode(text).ids, lambda ids: loaded.decode(ids, skip_special_tokens=False)

print(tokenizers.__version__, flush=True)
for line in sys.stdin:
    folder, texts = json.loads(line)
    try:
        encode, decode = load(folder)
        answer = [(ids, decode(ids)) for ids in map(encode, texts)]
    except Exception as error:
        answer = str(error)
    print(json.dumps(answer), flush=True)
"""


def installed(name):
    """The folder where `make test-integration` has put this."""
    folder = Path(sys.prefix, "consumers", name)
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"`make test-integration` installs {name}")
    return folder


@contextmanager
def reader(environment, library, tokenizers_version):
    """A function from a folder and texts to [ids, decoded] for each, or to an error's text, in another process."""
    variables = os.environ | {"PYTHONPATH": str(installed(environment)), "USE_TORCH": "0", "HF_HUB_OFFLINE": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", READER, library], env=variables, **pipes) as process:
        assert process.stdout.readline().startswith(tokenizers_version)

        def read(folder, texts):
            print(json.dumps([str(folder), texts]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield read


class ModelParameters(ctypes.Structure):
    """`llama_model_params` of the version in pyproject.toml, with room to spare."""

    _fields_ = [("before", ctypes.c_byte * 72), ("vocab_only", c_bool), ("after", ctypes.c_byte * 127)]


@cache
def library():
    from xllamacpp import xllamacpp

    loaded = ctypes.CDLL(xllamacpp.__file__)
    for name, result, *arguments in [
        ("model_default_params", ModelParameters),
        ("model_load_from_file", c_void_p, c_char_p, ModelParameters),
        ("model_get_vocab", c_void_p, c_void_p),
        ("model_chat_template", c_char_p, c_void_p, c_char_p),
        ("tokenize", c_int32, c_void_p, c_char_p, c_int32, POINTER(c_int32), c_int32, c_bool, c_bool),
        ("token_to_piece", c_int32, c_void_p, c_int32, c_char_p, c_int32, c_int32, c_bool),
        ("vocab_is_eog", c_bool, c_void_p, c_int32),
        ("vocab_bos", c_int32, c_void_p),
    ]:
        function = getattr(loaded, f"llama_{name}")
        function.restype, function.argtypes = result, arguments
    return loaded


class LlamaVocabulary:
    def __init__(self, path):
        parameters = library().llama_model_default_params()
        parameters.vocab_only = True
        self.model = library().llama_model_load_from_file(os.fsencode(path), parameters)
        assert self.model, f"llama.cpp refused {path}"
        self.vocabulary = library().llama_model_get_vocab(self.model)

    def encode(self, text, add_special=False):
        data = text.encode()
        ids = (c_int32 * (len(data) + 2))()
        return ids[: library().llama_tokenize(self.vocabulary, data, len(data), ids, len(ids), add_special, True)]

    def piece(self, token, special=True):
        buffer = ctypes.create_string_buffer(2048)
        length = library().llama_token_to_piece(self.vocabulary, token, buffer, len(buffer), 0, special)
        return buffer.raw[:length]

    def ends_generation(self, token):
        return library().llama_vocab_is_eog(self.vocabulary, token)

    def bos(self):
        return library().llama_vocab_bos(self.vocabulary)

    def chat_template(self, name=None):
        return library().llama_model_chat_template(self.model, name)
