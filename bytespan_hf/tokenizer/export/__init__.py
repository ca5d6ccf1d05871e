"""The same ids in a file that another program reads."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer

from ...core.errors import ByteSpanError, check_choice, warn
from ...core.output import atomic_file, atomic_folder, check_writable, printable
from ..config import TOKENIZER_CONFIG, repair_config, warn_about_neighbours
from ..loading import encode
from .agreement import Cause, Encode, agreement, documents_in
from .fast import CAUSE, with_fewer_cuts
from .gguf_file import caveats, matcher_for, write_gguf
from .longest_match import LongestMatch
from .source import further_eos_ids, load_backend, load_wrapper
from .tokenizers_1 import rewritten

TARGETS = ("tokenizers-1", "gguf")


def export(
    tokenizer: Any, to: str, output: str | os.PathLike[str], *, texts: Iterable[str] | Any = None, fast: bool = False
) -> dict[str, Any]:
    """Write a folder for `tokenizers` 1.0 (`to="tokenizers-1"`), or a vocabulary file for llama.cpp (`to="gguf"`).

    `tokenizer` is a tokenizer, its folder, its tokenizer.json or its Hub name. The result has the `files` written.
    Given `texts`, which are strings or a corpus from `read_files`, it also has the number of `documents`, how many are
    `agreeing` in their ids, that `share`, and the `differences`, each cause with its documents and an example.

    With `fast`, the folder is for `tokenizers` 1.0 alone, and keeps only the cuts that change ids. It encodes many
    times faster there, but its ids can differ in very long runs, and earlier versions are far too slow with it.

    >>> from bytespan_hf import ByteSpanTrainer
    >>> trainer = ByteSpanTrainer(vocab_size=262, continuing_subword_prefix="", show_progress=False)
    >>> tokenizer = trainer.train_from_iterator(["the cat sat on the mat", "the dog sat on the log"] * 20)
    >>> export(tokenizer, "gguf", "vocabulary.gguf", texts=["the cat sat on the dog"])
    {'files': ['vocabulary.gguf'], 'documents': 1, 'agreeing': 1, 'differences': {}, 'share': 1.0}
    """
    check_choice("to", to, TARGETS)
    if fast and to == "gguf":
        raise ByteSpanError("fast applies only to tokenizers-1, since llama.cpp makes no cuts anyway. Leave it out.")
    backend = load_backend(tokenizer)
    wrapper = load_wrapper(tokenizer, backend)
    check_writable(output, folder=to != "gguf")
    path = Path(output).expanduser()
    source = tokenizer if isinstance(tokenizer, str | os.PathLike) else wrapper.name_or_path
    if source and _tokenizer_file(path) == _tokenizer_file(Path(source).expanduser()):
        raise ByteSpanError(f"The export would replace its own source, {printable(str(path))}. Choose another output.")
    if to == "gguf":
        return _to_gguf(backend, wrapper, path, texts)
    return _to_tokenizers_1(backend, wrapper, path, texts, fast)


def _tokenizer_file(path: Path) -> Path:
    return (path.resolve() / "tokenizer.json") if path.is_dir() else path.parent.resolve() / path.name


def _to_gguf(backend: Tokenizer, wrapper: Any, path: Path, texts: Any) -> dict[str, Any]:
    matcher = matcher_for(backend)
    for caveat in list(caveats(matcher)):
        warn(printable(caveat))
    measured = _measured(backend, lambda batch: map(matcher.encode, batch), matcher.cause, texts)
    with atomic_file(path) as staged:
        write_gguf(matcher, wrapper, further_eos_ids(wrapper), staged)
    return {"files": [str(path)], **measured}


def _to_tokenizers_1(backend: Tokenizer, wrapper: Any, folder: Path, texts: Any, fast: bool) -> dict[str, Any]:
    from transformers import PreTrainedTokenizerFast

    simpler, is_uncut = with_fewer_cuts(backend) if fast else (backend, False)
    exported = rewritten(simpler)
    # The installed `tokenizers` would take hours to match in uncut text.
    matcher = LongestMatch(simpler, prepares_text=True) if is_uncut and texts is not None else None

    def ids_of(batch: list[str]) -> list[list[int]]:
        return list(map(matcher.encode, batch)) if matcher else [each.ids for each in encode(exported, batch)]

    measured = _measured(backend, ids_of, lambda *_: CAUSE if fast else "the rewriting is wrong", texts)
    with atomic_folder(folder) as staged:
        PreTrainedTokenizerFast.save_pretrained(wrapper, str(staged))
        exported.save(str(staged / "tokenizer.json"))
        repair_config(staged / TOKENIZER_CONFIG, wrapper, exported.get_added_tokens_decoder())
        (staged / "special_tokens_map.json").unlink(missing_ok=True)
        files = sorted(str(folder / file.relative_to(staged)) for file in staged.rglob("*") if file.is_file())
    warn_about_neighbours(folder, files, backend.get_vocab_size())
    return {"files": files, **measured}


def _measured(backend: Tokenizer, exported: Encode, cause: Cause, texts: Any) -> dict[str, Any]:
    if texts is None:
        return {}
    result = agreement(backend, exported, cause, documents_in(texts))
    if not result["documents"]:
        raise ByteSpanError("There is no text to compare ids on. Give documents that are not empty, or leave them out.")
    return result | {"share": result["agreeing"] / result["documents"]}
