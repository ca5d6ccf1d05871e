"""Pushing to a model repository: a tokenizer or several sizes of one, a model, or a training run's checkpoints."""

import json
import re
import secrets
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from huggingface_hub import CommitOperationAdd, CommitOperationDelete
from safetensors import safe_open

from ..cards.manifest import MANIFEST_FILE, dump_manifest, new_manifest, parse_manifest, with_evaluation
from ..cards.readme import README, may_replace, read_edited
from ..cards.render import render_card
from ..core.errors import ByteSpanError, warn
from ..core.libraries import explained
from ..core.output import printable
from ..core.storage import load_arrays, looks_like_ours, save_arrays
from ..lm.location import find_checkpoints
from ..lm.ngram.model import FORMAT_VERSION as NGRAM_VERSION
from ..lm.transformer.settings import read_run_info, summarize_run
from ..tokenizer.saving import portable_config, warn_about_model_config
from .remote import Operation, Remote

# Nothing else leaves a folder: not optimizer state, pickles, logs, or whatever else is kept there.
_TOKEN_LISTS = ("special_tokens_map.json", "added_tokens.json")
_TEMPLATES = ("chat_template.jinja", "additional_chat_templates/*.jinja")
_WEIGHTS = ("model.safetensors", "model-*-of-*.safetensors", "model.safetensors.index.json")
_PUBLISHED = {"tokenizer": ["tokenizer.json", "tokenizer_config.json", *_TOKEN_LISTS, *_TEMPLATES]}
_PUBLISHED["model"] = ["config.json", "generation_config.json", *_WEIGHTS, *_PUBLISHED["tokenizer"]]
# transformers copies these from the arguments of from_pretrained into the configs that it saves.
_PRIVATE_KEYS = re.compile(r"_?name_or_path|token|use_auth_token|cache_dir|(?!gguf_)\w+_file")
# 256 bytes, with room for special tokens.
_LARGEST_BYTE_VOCABULARY = 512


def saved_in(folder: Path) -> dict[str, Path]:
    """The folder's model, newest checkpoint or tokenizer, under "", or else its tokenizers by their sizes."""
    checkpoints = find_checkpoints(folder)
    if checkpoints and not (folder / "config.json").is_file():
        return {"": checkpoints[max(checkpoints)]}
    if (folder / "tokenizer.json").is_file() or (folder / "config.json").is_file():
        return {"": folder}
    # Only folders named by a number count, so that a mistaken "." does not publish whatever lies below it.
    sizes = filter(str.isdecimal, (file.parent.name for file in folder.glob("*/tokenizer.json")))
    return {size: folder / size for size in sorted(sizes, key=int)}


def push_folder(folder: Path, remote: Remote, scratch: Path) -> None:
    """Each checkpoint gets a branch, or a commit if this is a pull request. The newest weights go last."""
    remote.refuse("a tokenizer or model", "config_name", "split", instead="Use subfolder to keep several apart.")
    steps = {step: _Saved(path, scratch) for step, path in find_checkpoints(folder).items()}
    members = {size: _Saved(path, scratch) for size, path in saved_in(folder).items()}
    if "" not in members:
        remote.refuse("several tokenizers", "evaluation", instead="Push each with its own results and subfolder.")
    # Runs that go to different branches keep their steps apart too.
    run = "" if remote.revision == "main" else f"{remote.revision}-"
    branches = {} if remote.in_pull_request else {step: f"{run}step-{step}" for step in steps}
    extras = {"tags": remote.options["tags"], "checkpoints": list(branches.values())}
    for saved in members.values():
        saved.manifest = with_evaluation(saved.manifest | extras, remote.options["evaluation"])

    remote.open("model")
    message = remote.options["commit_message"] or f"Upload {saved.kind}"
    for step, saved in steps.items():
        branch = branches.get(step)
        remote.commit(partial(saved.plan, remote, "", branch), f"{message} (step {step})", branch)
    for size, saved in members.items():
        remote.commit(partial(saved.plan, remote, size, None), f"{message} ({size})" if size else message)


class _Saved:
    """A folder's files in the form in which they are published. The constructor checks that they are whole."""

    def __init__(self, folder: Path, scratch: Path) -> None:
        self.kind = "model" if (folder / "config.json").is_file() else "tokenizer"
        paths = {path for pattern in _PUBLISHED[self.kind] for path in folder.glob(pattern)}
        stored = folder / MANIFEST_FILE
        manifest = parse_manifest(stored.read_bytes() if stored.is_file() else b"", self.kind, str(stored))
        if self.kind == "model":
            paths |= _weights_in(folder)
            manifest = manifest or {"model": _describe(folder)}
        self.manifest = new_manifest(self.kind, manifest)
        self.files = {path.relative_to(folder).as_posix(): _public_form(path, scratch) for path in sorted(paths)}
        self.edited_readme = read_edited(folder)

    def plan(self, remote: Remote, size: str, branch: str | None) -> list[Operation]:
        subfolder = "/".join(filter(None, [remote.options["subfolder"], size]))
        prefix = f"{subfolder}/" if subfolder else ""
        files = self.files | {MANIFEST_FILE: dump_manifest(self.manifest | {"files": list(self.files)})}
        revision = branch or remote.options["revision"]
        card = self.edited_readme or render_card(self.manifest, remote.repo_id, subfolder, revision).encode()
        if may_replace(remote.read(prefix + README), card, f"{remote.repo_id}/{prefix}{README}"):
            files[README] = card
        if self.kind == "tokenizer":
            warn_about_model_config(remote.read(prefix + "config.json"), self.manifest.get("vocab_size", 0))
        additions = [CommitOperationAdd(prefix + name, content) for name, content in files.items()]
        return [*additions, *(CommitOperationDelete(prefix + name) for name in self._replaced(remote, prefix))]

    def _replaced(self, remote: Remote, prefix: str) -> list[str]:
        """What an earlier push of this kind left here and this one lacks. Other files that would load are named."""
        names = {path.removeprefix(prefix) for path in remote.files if path.startswith(prefix)} - self.files.keys()
        would_load = _matching(names, *_PUBLISHED[self.kind])
        replaced = set()
        with suppress(ByteSpanError):  # A manifest that cannot be read proves nothing.
            if earlier := parse_manifest(remote.read(prefix + MANIFEST_FILE), self.kind, MANIFEST_FILE):
                # Whoever wrote them, weights and lists of tokens are a part of what they lie beside.
                replaced = names & set(earlier.get("files", ())) | _matching(would_load, *_WEIGHTS, *_TOKEN_LISTS)
        if would_load - replaced:
            warn(
                f"{remote.repo_id}/{prefix} also holds {printable(', '.join(sorted(would_load - replaced)))}, which "
                f"loaders will take for a part of this {self.kind}. Nothing shows that an earlier push wrote them, so "
                "they were kept. Delete them on the Hub if they do not belong to it, or push to a subfolder."
            )
        return sorted(replaced)


def _matching(names: set[str], *patterns: str) -> set[str]:
    return {name for name in names if any(PurePosixPath("/", name).match(f"/{pattern}") for pattern in patterns)}


def _weights_in(folder: Path) -> set[Path]:
    index = folder / "model.safetensors.index.json"
    names = set(_read_json(index).get("weight_map", {}).values()) if index.is_file() else {"model.safetensors"}
    for name in sorted(names - {path.name for path in folder.glob("*.safetensors")}):
        raise ByteSpanError(f"{folder} has a config.json but no {name}. Save the model again, as safetensors.")
    return {folder / name for name in names}


def _describe(folder: Path) -> dict[str, Any]:
    """What the config alone says, for a model that was saved without a manifest, as a checkpoint is."""
    config = _read_json(folder / "config.json")
    if config.get("model_type") == "bytespan_ngram":
        return {"kind": "ngram", "order": config.get("order")}
    size = config.get("vocab_size")
    if not (isinstance(size, int) and size <= _LARGEST_BYTE_VOCABULARY):
        raise ByteSpanError(
            f"{folder} holds a model that is not byte-level (vocab_size is {size!r}). Send it with its own "
            "push_to_hub, and the tokenizer beside it with tokenizer.push_to_hub."
        )
    return {"kind": "transformer"} | summarize_run(read_run_info(config.get("bytespan")))


def _public_form(path: Path, scratch: Path) -> bytes | Path:
    """A model notes its data in its own files too: an n-gram model in a header, and a Transformer in its config."""
    if looks_like_ours(path):
        header, arrays = load_arrays(path, "n-gram model", NGRAM_VERSION, {"nodes": np.uint32})
        facts = new_manifest("model", {"model": header.get("facts")}).get("model", {})
        path = scratch / secrets.token_hex()
        save_arrays(path, "n-gram model", header["format_version"], {"order": header["order"], "facts": facts}, arrays)
    if path.suffix == ".safetensors":
        with explained(f"{path} is damaged", "Save the model again."), safe_open(path, "numpy"):
            return path
    content = _read_json(path) if path.suffix == ".json" else {}
    if not path.name.endswith("config.json"):
        return path
    public = {key: value for key, value in portable_config(content).items() if not _PRIVATE_KEYS.fullmatch(key)}
    if run := read_run_info(public.get("bytespan")):
        public["bytespan"] = run | {"data": new_manifest("model", {"data": run["data"]}).get("data", {})}
    return path if public == content else json.dumps(public, indent=2, ensure_ascii=False).encode() + b"\n"


def _read_json(path: Path) -> dict[str, Any]:
    # The Hub's loaders take UTF-8 with no byte-order mark, and nothing else.
    with explained(f"{path} is not a JSON object in plain UTF-8", "Save it again."):
        return {**json.loads(path.read_bytes().decode())}
