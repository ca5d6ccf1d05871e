"""Pushing to a model repository: a tokenizer, a model, or a training run's checkpoints."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from safetensors import SafetensorError, safe_open

from ..cards.manifest import MANIFEST_FILE, dump_manifest, new_manifest, parse_manifest, read_manifest, with_evaluation
from ..cards.readme import README, is_edited, read_edited
from ..cards.render import Address, render_card
from ..core.errors import ByteSpanError, warn
from ..core.output import printable
from ..lm.location import find_checkpoints
from ..lm.transformer.settings import read_run_info, summarize_run
from ..tokenizer.saving import TOKENIZER_CONFIG, portable_config, warn_about_model_config
from .remote import Changes, Snapshot, open_remote, warn_readme_kept
from .request import PushReport, PushRequest

# Nothing else leaves a folder: not optimizer state, pickles, logs, or whatever else is kept there.
_TOKENIZER_FILES = (
    "tokenizer.json",
    TOKENIZER_CONFIG,
    "special_tokens_map.json",
    "added_tokens.json",
    "chat_template.jinja",
    "additional_chat_templates/*.jinja",
)
_MODEL_FILES = (
    "config.json",
    "generation_config.json",
    "model.safetensors",
    "model-*-of-*.safetensors",
    "model.safetensors.index.json",
)
PUBLISHED = {"tokenizer": _TOKENIZER_FILES, "model": _MODEL_FILES + _TOKENIZER_FILES}

# A file with one of these names is part of the weights, or restates tokenizer.json, whoever wrote it.
_WEIGHTS = re.compile(r"model(-\d+-of-\d+)?\.safetensors|model\.safetensors\.index\.json")
_TOKEN_LISTS = ("special_tokens_map.json", "added_tokens.json")

# transformers copies these from the arguments of from_pretrained into the configs that it saves.
_PRIVATE_KEYS = re.compile(r"_?name_or_path|token|use_auth_token|cache_dir|(?!gguf_)\w+_file")
# 256 bytes, with room for special tokens.
_LARGEST_BYTE_VOCABULARY = 512


@dataclass(frozen=True)
class Saved:
    kind: str
    files: dict[str, bytes | Path]
    manifest: dict[str, Any]
    edited_readme: bytes | None

    def would_load(self, name: str) -> bool:
        """Whether loaders take a file at this path, from the artifact's folder, for a part of it."""
        path = PurePosixPath("/", name)
        return any(path.match(f"/{pattern}") for pattern in PUBLISHED[self.kind])

    def replaces(self, name: str, earlier: dict[str, Any]) -> bool:
        """Whether the file belongs to an earlier push of this kind, whose manifest lies in the same folder."""
        if earlier.get("kind") != self.kind:
            return False
        if name in earlier.get("files", ()):
            return True
        return self.would_load(name) and (name in _TOKEN_LISTS or bool(_WEIGHTS.fullmatch(name)))


def read_saved(folder: Path) -> Saved:
    kind = "model" if (folder / "config.json").is_file() else "tokenizer"
    # An index may give its shards any names.
    patterns = [*PUBLISHED[kind], "model*.safetensors"] if kind == "model" else PUBLISHED[kind]
    paths = sorted({path for pattern in patterns for path in folder.glob(pattern)})
    files = {path.relative_to(folder).as_posix(): _public_form(path) for path in paths}
    manifest = read_manifest(folder, kind)
    if kind == "model":
        manifest = new_manifest(kind, {"model": _describe_model(folder, trusted="model" in manifest)} | manifest)
    return Saved(kind, files, manifest, read_edited(folder))


def _public_form(path: Path) -> bytes | Path:
    """Also checks that the file is whole."""
    if path.suffix == ".safetensors":
        try:
            with safe_open(path, "numpy"):
                return path
        except SafetensorError as error:
            raise ByteSpanError(f"{path} is damaged ({error}). Save the model again.") from error
    if path.suffix != ".json":
        return path
    content = _read_json(path)
    if not path.name.endswith("config.json"):
        return path
    public = {key: value for key, value in portable_config(content).items() if not _PRIVATE_KEYS.fullmatch(key)}
    return path if public == content else json.dumps(public, indent=2, ensure_ascii=False).encode() + b"\n"


def _read_json(path: Path) -> dict[str, Any]:
    content = path.read_bytes()
    try:
        # The Hub's loaders take UTF-8 with no byte-order mark, and nothing else.
        value = json.loads(content.decode())
    except (ValueError, RecursionError) as error:
        raise ByteSpanError(f"{path} is not JSON in plain UTF-8 ({error}). Save it again.") from error
    if not isinstance(value, dict):
        raise ByteSpanError(f"{path} is not a JSON object. Save it again.")
    return value


def _describe_model(folder: Path, trusted: bool) -> dict[str, Any]:
    """What the config alone says, for a model that was saved without a manifest."""
    config = _read_json(folder / "config.json")
    index = folder / "model.safetensors.index.json"
    weights = set(_read_json(index).get("weight_map", {}).values()) if index.is_file() else {"model.safetensors"}
    missing = sorted(name for name in weights if not (folder / name).is_file())
    if missing:
        raise ByteSpanError(f"{folder} has a config.json but no {missing[0]}. Save the model again, as safetensors.")
    if config.get("model_type") == "bytespan_ngram":
        return {"kind": "ngram", "order": config.get("order")}
    size = config.get("vocab_size")
    if not trusted and not (isinstance(size, int) and size <= _LARGEST_BYTE_VOCABULARY):
        raise ByteSpanError(
            f"{folder} holds a model that is not byte-level (vocab_size is {size!r}). Send it with its own "
            "push_to_hub, and the tokenizer beside it with tokenizer.push_to_hub."
        )
    # A checkpoint keeps its run's settings, data and progress in its config.
    run = summarize_run(read_run_info(config.get("bytespan")))
    shown = ("model_type", "num_hidden_layers", "num_attention_heads", "hidden_size", "max_position_embeddings")
    return {"kind": "transformer"} | (run or {key: config[key] for key in shown if key in config})


def push_folder(folder: Path, request: PushRequest) -> PushReport:
    """Each checkpoint gets a branch, or a commit if this is a pull request. The newest weights go last."""
    _refuse_dataset_options(request)
    steps = {step: read_saved(path) for step, path in find_checkpoints(folder).items()}
    final = steps[max(steps)] if steps and not (folder / "config.json").is_file() else read_saved(folder)
    as_branches = not (request.create_pr or request.to_pull_request)
    branches = {step: _branch_name(step, request) for step in steps} if as_branches else {}
    manifest = _manifest(final, request) | ({"checkpoints": list(branches.values())} if branches else {})

    remote = open_remote(request, "model")
    message = request.commit_message or f"Upload {final.kind}"
    for step, saved in steps.items():
        address = Address(remote.repo_id, request.subfolder, branches.get(step, request.card_revision))
        remote.commit(partial(_plan, saved, saved.manifest, address), f"{message} (step {step})", branches.get(step))
    address = Address(remote.repo_id, request.subfolder, request.card_revision)
    remote.commit(partial(_plan, final, manifest, address), message)
    return remote.report()


def push_family(folders: list[Path], request: PushRequest) -> PushReport:
    """Sibling tokenizers, as training at several sizes leaves them. Each goes to a subfolder of its own name."""
    _refuse_dataset_options(request)
    request.refuse("evaluation", kind="several tokenizers", instead="Push each with its own results and subfolder.")
    members = {"/".join(filter(None, [request.subfolder, folder.name])): read_saved(folder) for folder in folders}
    remote = open_remote(request, "model")
    for subfolder, saved in members.items():
        address = Address(remote.repo_id, subfolder, request.card_revision)
        plan = partial(_plan, saved, _manifest(saved, request), address)
        remote.commit(plan, f"{request.commit_message or f'Upload {saved.kind}'} ({subfolder})")
    return remote.report()


def _refuse_dataset_options(request: PushRequest) -> None:
    request.refuse("config_name", "split", kind="a tokenizer or model", instead="Use subfolder to keep several apart.")


def _manifest(saved: Saved, request: PushRequest) -> dict[str, Any]:
    return with_evaluation(saved.manifest | ({"tags": request.tags} if request.tags else {}), request.evaluation)


def _branch_name(step: int, request: PushRequest) -> str:
    """Runs that go to different branches keep their steps apart too."""
    return f"step-{step}" if request.revision == "main" else f"{request.revision}-step-{step}"


def _plan(saved: Saved, manifest: dict[str, Any], address: Address, snapshot: Snapshot) -> Changes:
    prefix = f"{address.subfolder}/" if address.subfolder else ""
    changes = Changes({prefix + name: content for name, content in saved.files.items()})
    changes.add[prefix + MANIFEST_FILE] = dump_manifest(manifest | {"files": sorted(saved.files)})
    changes.delete = _replaced(saved, snapshot, prefix, address.repo_id)

    if saved.kind == "tokenizer":
        warn_about_model_config(snapshot.read(prefix + "config.json"), manifest.get("vocab_size", 0))

    card = saved.edited_readme or render_card(manifest, address).encode()
    there = snapshot.read(prefix + README)
    if there is None or there == card or not is_edited(there):
        changes.add[prefix + README] = card
    else:
        warn_readme_kept(f"{address.repo_id}/{prefix}{README}")

    root_is_taken = {MANIFEST_FILE, "config.json", "tokenizer.json"} & set(snapshot.files)
    if prefix and not root_is_taken and not is_edited(snapshot.read(README) or b""):
        manifests = (path for path in [*snapshot.files, *changes.add] if path.endswith(f"/{MANIFEST_FILE}"))
        family = new_manifest("family", {"folders": sorted({path.rpartition("/")[0] for path in manifests})})
        changes.add[README] = render_card(family, address).encode()
    return changes


def _replaced(saved: Saved, snapshot: Snapshot, prefix: str, repo_id: str | None) -> list[str]:
    """What an earlier push to this folder left and this one lacks. Any other file that would load with it is named."""
    content = snapshot.read(prefix + MANIFEST_FILE)
    earlier = {}
    with suppress(ByteSpanError):  # A manifest that cannot be read proves nothing.
        earlier = parse_manifest(content, MANIFEST_FILE) if content else {}
    replaced, foreign = [], []
    for path in snapshot.files:
        name = path.removeprefix(prefix)
        if not path.startswith(prefix) or name in saved.files:
            continue
        if saved.replaces(name, earlier):
            replaced.append(path)
        elif saved.would_load(name):
            foreign.append(path)
    if foreign:
        warn(
            f"{repo_id} also holds {printable(', '.join(foreign))}, which loaders will take for a part of this "
            f"{saved.kind}. Nothing shows that an earlier push of it wrote them, so they were kept. Delete them on the "
            "Hub if they do not belong to it, or push to a subfolder."
        )
    return replaced
