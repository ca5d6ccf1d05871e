"""The same ids in a file that another program reads."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

from tokenizers import Tokenizer

from ..core.errors import ByteSpanError, check_choice, warn
from ..core.libraries import quiet_transformers
from ..core.output import atomic_file, atomic_folder, check_writable, printable
from ..core.paths import PathLike, repository_and_subfolder
from ..corpus.batches import documents_of
from ..corpus.inputs import Corpus, as_source
from ..tokenizer.loading import TokenizerLike, encode, load_tokenizer, require_ours
from ..tokenizer.saving import TOKENIZER_CONFIG, repair_config, warn_about_neighbours
from ..tokenizer.special import usual_roles
from .agreement import Cause, Encode, LongestMatch, measure_agreement
from .gguf_file import caveats, matcher_for, write_gguf
from .tokenizers_1 import CAUSE, rewritten, warn_of_unicode_tables, with_fewer_cuts

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast

Target = Literal["tokenizers-1", "gguf"]
TARGETS = get_args(Target)


def export(
    tokenizer: TokenizerLike, to: Target, output: PathLike, *, texts: Corpus | None = None, fast: bool = False
) -> dict[str, Any]:
    """Write a tokenizer in a form that another program reads, with the same ids.

    Args:
        tokenizer: A tokenizer of ours, or its folder, its tokenizer.json or its Hub name.
        to: "tokenizers-1" writes a folder for `tokenizers` 1.0, and "gguf" a vocabulary file for llama.cpp.
        output: That folder or file.
        texts: A corpus, as `evaluate` takes it, on which to compare the export's ids with the tokenizer's.
        fast: The folder is for `tokenizers` 1.0 alone, and keeps only the cuts that change ids. It mostly encodes
            faster there. Its ids can differ in long runs of letters or symbols, and earlier versions are far too slow.

    Returns:
        The "files" that were written. Given `texts`, also the number of "documents", how many are "agreeing" in their
        ids, that "share", and the "differences", each cause with its documents and an example.

    Raises:
        ByteSpanError: If the other program could not give this tokenizer's ids.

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


def _to_gguf(
    backend: Tokenizer, wrapper: "PreTrainedTokenizerFast", path: Path, texts: Corpus | None
) -> dict[str, Any]:
    matcher = matcher_for(backend)
    for caveat in list(caveats(matcher)):
        warn(printable(caveat))
    measured = _measured(backend, lambda batch: map(matcher.encode, batch), matcher.cause, texts)
    with atomic_file(path) as staged:
        write_gguf(matcher, wrapper, further_eos_ids(wrapper), staged)
    return {"files": [str(path)], **measured}


def _to_tokenizers_1(
    backend: Tokenizer, wrapper: "PreTrainedTokenizerFast", folder: Path, texts: Corpus | None, fast: bool
) -> dict[str, Any]:
    from transformers import PreTrainedTokenizerFast

    warn_of_unicode_tables(backend)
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


def _measured(backend: Tokenizer, exported: Encode, cause: Cause, texts: Corpus | None) -> dict[str, Any]:
    if texts is None:
        return {}
    documents = (text for rows in as_source(texts).read(["text"]) for text in documents_of(rows))
    result = measure_agreement(backend, exported, cause, documents)
    if not result["documents"]:
        raise ByteSpanError("There is no text to compare ids on. Give documents that are not empty, or leave them out.")
    return result | {"share": result["agreeing"] / result["documents"]}


def load_backend(tokenizer: TokenizerLike) -> Tokenizer:
    backend = load_tokenizer(tokenizer)
    require_ours(backend)
    return backend


def load_wrapper(tokenizer: TokenizerLike, backend: Tokenizer) -> "PreTrainedTokenizerFast":
    """The transformers tokenizer. With no config to say otherwise, special tokens have their usual roles."""
    with quiet_transformers():
        from transformers import PreTrainedTokenizerFast

    if hasattr(tokenizer, "backend_tokenizer"):
        return tokenizer
    place = _place_of_config(os.fspath(tokenizer)) if isinstance(tokenizer, str | os.PathLike) else None
    if place:
        try:
            wrapper = PreTrainedTokenizerFast.from_pretrained(place[0], subfolder=place[1])
            wrapper.loaded_from_subfolder = place[1]
            return wrapper
        except Exception as error:  # A damaged config fails in many ways.
            raise ByteSpanError(
                printable(f"The {TOKENIZER_CONFIG} of {tokenizer} cannot be loaded: {error}. Correct or remove it.")
            ) from error
    special = [token.content for _, token in sorted(backend.get_added_tokens_decoder().items()) if token.special]
    options = {"clean_up_tokenization_spaces": False, "model_input_names": ["input_ids", "attention_mask"]}
    return PreTrainedTokenizerFast(tokenizer_object=backend, **options, **usual_roles(special))


def _place_of_config(name: str) -> tuple[str, str] | None:
    path = Path(name).expanduser()
    if not path.exists():
        return repository_and_subfolder(name)
    folder = path.parent if path.name == "tokenizer.json" else path
    return (str(folder), "") if (folder / TOKENIZER_CONFIG).is_file() else None


def further_eos_ids(wrapper: "PreTrainedTokenizerFast") -> list[int]:
    """The ids besides the tokenizer's EOS that the model beside it stops at, by its generation_config.json."""
    from transformers.utils import cached_file

    if not wrapper.name_or_path:
        return []
    try:
        file = cached_file(
            wrapper.name_or_path, "generation_config.json", subfolder=getattr(wrapper, "loaded_from_subfolder", "")
        )
    except OSError:  # There is no model beside the tokenizer.
        return []
    try:
        listed = json.loads(Path(file).read_bytes()).get("eos_token_id")
        if listed is None:
            return []
        ids = [listed] if isinstance(listed, int) else [int(each) for each in listed]
    except (ValueError, TypeError, AttributeError) as error:
        raise ByteSpanError(printable(f"{file} cannot be read ({error}). Correct or remove it.")) from None
    return [each for each in dict.fromkeys(ids) if each != wrapper.eos_token_id and 0 <= each < len(wrapper)]
