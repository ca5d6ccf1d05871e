"""The same ids in a file that another program reads."""

import copy
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

from tokenizers import Tokenizer

from ..core.errors import ByteSpanError, check_choice
from ..core.inputs import job, protect_artifact
from ..core.libraries import explained, quiet_transformers
from ..core.output import atomic_file, atomic_folder, check_writable, claimed_folder, printable
from ..core.paths import PathLike, could_be_hub_name, repository_and_subfolder
from ..corpus import CorpusLike, as_corpus, documents_of
from ..tokenizer import loading, saving
from ..tokenizer.loading import TokenizerLike
from ..tokenizer.special import could_be_eos, usual_roles
from .agreement import Encode, LongestMatch, encode_ids, measure_agreement
from .gguf_file import checked_matcher, write_gguf
from .tokenizers_1 import CAUSE, rewritten, warn_of_unicode_tables, with_fewer_cuts

Target = Literal["tokenizers-1", "gguf"]


@job()
def export(
    tokenizer: TokenizerLike,
    to: Target,
    output: PathLike,
    *,
    texts: CorpusLike | None = None,
    fast: bool = False,
    eos_token: str | None = None,
) -> dict[str, Any]:
    """Write a tokenizer in a form that another program reads, with the same ids.

    Args:
        tokenizer: A tokenizer of ours, or its folder, its tokenizer.json or its Hub name.
        to: "tokenizers-1" writes a folder for `tokenizers` 1.0, and "gguf" a vocabulary file for llama.cpp.
        output: That folder or file.
        texts: A corpus, as `evaluate` takes it, on which to compare the export's ids with the tokenizer's.
        fast: The folder is for `tokenizers` 1.0 alone, and keeps only the cuts that change ids. It mostly encodes
            faster there. Its ids can differ in long runs of letters or symbols, and earlier versions are far too slow.
        eos_token: The EOS, in place of the config's. It is needed if there is no config and the file leaves doubt.

    Returns:
        The "files" that were written. Given `texts`, also the number of "documents", how many are "agreeing" in their
        ids, that "share", and the "differences", each cause with its documents and an example.

    Raises:
        ByteSpanError: If the other program could not give this tokenizer's ids, or its EOS is in doubt.

    >>> from bytespan_hf import ByteSpanTrainer
    >>> trainer = ByteSpanTrainer(vocab_size=262, continuing_subword_prefix="", show_progress=False)
    >>> tokenizer = trainer.train_from_iterator(["the cat sat on the mat", "the dog sat on the log"] * 20)
    >>> export(tokenizer, "gguf", "vocabulary.gguf", texts=["the cat sat on the dog"])
    {'files': ['vocabulary.gguf'], 'documents': 1, 'agreeing': 1, 'differences': {}, 'share': 1.0}
    """
    check_choice("to", to, get_args(Target))
    if fast and to == "gguf":
        raise ByteSpanError("fast applies only to tokenizers-1, since llama.cpp makes no cuts anyway. Leave it out.")
    backend = loading.load_tokenizer(tokenizer)
    loading.require_ours(backend)
    wrapper = _load_wrapper(tokenizer, backend, eos_token)
    name = os.fspath(tokenizer) if isinstance(tokenizer, str | os.PathLike) else wrapper.name_or_path
    if name:
        protect_artifact(name)
    path = Path(output).expanduser()
    documents = None if texts is None else _documents(texts)
    if to == "tokenizers-1":
        with claimed_folder(output, saving.TOKENIZER_FILES):
            return _to_tokenizers_1(backend, wrapper, path, documents, fast)
    check_writable(output, folder=False)
    further_eos_ids, matcher = _further_eos_ids(name, wrapper), checked_matcher(backend)
    measured = measure_agreement(backend, matcher.encode_batch, matcher.cause, documents)
    with atomic_file(path) as staged:
        write_gguf(matcher, wrapper, further_eos_ids, staged)
    return {"files": [str(path)], **measured}


def _documents(texts: CorpusLike) -> Iterator[str]:
    for rows in as_corpus(texts).read(["text"]):
        yield from documents_of(rows)


def _to_tokenizers_1(
    backend: Tokenizer, wrapper: Any, folder: Path, documents: Iterator[str] | None, fast: bool
) -> dict[str, Any]:
    from transformers import PreTrainedTokenizerFast

    warn_of_unicode_tables(backend)
    simpler, is_uncut = with_fewer_cuts(backend) if fast else (backend, False)
    exported = rewritten(simpler)
    ids_of: Encode = partial(encode_ids, exported)
    if is_uncut and documents:  # The installed `tokenizers` would take hours to match in uncut text.
        ids_of = LongestMatch(simpler, prepares_text=True).encode_batch
    measured = measure_agreement(backend, ids_of, lambda *_: CAUSE if fast else "the rewriting is wrong", documents)
    with atomic_folder(folder) as staged:
        PreTrainedTokenizerFast.save_pretrained(wrapper, str(staged))
        saving.write_tokenizer_file(staged / "tokenizer.json", exported)
        saving.repair_config(staged / saving.TOKENIZER_CONFIG, wrapper, exported.get_added_tokens_decoder())
        (staged / "special_tokens_map.json").unlink(missing_ok=True)
        files = sorted(str(folder / file.relative_to(staged)) for file in staged.rglob("*") if file.is_file())
    saving.warn_about_neighbours(folder, files, backend.get_vocab_size())
    return {"files": files, **measured}


def _load_wrapper(tokenizer: TokenizerLike, backend: Tokenizer, eos_token: str | None) -> Any:
    """The transformers tokenizer. With no config to say otherwise, special tokens have their usual roles."""
    with quiet_transformers():
        from transformers import PreTrainedTokenizerFast

    special = list(loading.special_tokens_of(backend))
    if eos_token is not None:
        check_choice("eos_token", eos_token, special)
    wrapper: Any = tokenizer
    name = os.fspath(tokenizer) if isinstance(tokenizer, str | os.PathLike) else ""
    if name and loading.config_beside(name, saving.TOKENIZER_CONFIG):
        # transformers would take a failed download for a file that is not there.
        loading.file_beside(name, "chat_template.jinja")
        path = Path(name).expanduser()
        local = str(path if path.is_dir() else path.parent), ""
        folder, subfolder = local if path.exists() else repository_and_subfolder(name)
        with explained(f"The tokenizer_config.json of {tokenizer} cannot be loaded", "Correct it."):
            wrapper = PreTrainedTokenizerFast.from_pretrained(folder, subfolder=subfolder)
    elif not hasattr(tokenizer, "backend_tokenizer"):
        if eos_token is None and could_be_eos(special) and loading.eos_token_of(backend, backend) is None:
            raise ByteSpanError(loading.unknown_eos(special))
        options = {"clean_up_tokenization_spaces": False, "model_input_names": ["input_ids", "attention_mask"]}
        wrapper = PreTrainedTokenizerFast(tokenizer_object=backend, **options, **usual_roles(special))
    if eos_token is not None:
        wrapper = copy.deepcopy(wrapper)
        wrapper.eos_token = eos_token
    return wrapper


def _further_eos_ids(name: str, wrapper: Any) -> list[int]:
    """The ids besides the tokenizer's EOS that the model beside it stops at, by its generation_config.json."""
    has_place = os.path.exists(os.path.expanduser(name)) or could_be_hub_name(repository_and_subfolder(name)[0])
    config = loading.config_beside(name, "generation_config.json") if name and has_place else {}
    listed = config.get("eos_token_id")
    if listed is None:
        return []
    ids = listed if isinstance(listed, list) else [listed]
    if not all(isinstance(each, int) for each in ids):
        raise ByteSpanError(printable(f"The generation_config.json of {name} has eos_token_id={listed!r}. Correct it."))
    return [each for each in dict.fromkeys(ids) if each != wrapper.eos_token_id and 0 <= each < len(wrapper)]
