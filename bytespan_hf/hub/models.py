"""Pushing to a model repository: a tokenizer, a model, or a training run's checkpoints."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ..cards.readme import README, is_edited
from ..cards.record import RECORD_FILE, dump_record, new_record, parse_record, with_evaluation
from ..cards.render import Address, render_card
from ..core.errors import ByteSpanError, warn
from ..core.output import printable
from ..lm.location import find_checkpoints
from ..tokenizer.config import warn_about_model_config
from .changes import Changes, Snapshot
from .remote import open_remote, warn_readme_kept
from .request import PushReport, PushRequest
from .saved import Saved, read_saved


def push_folder(folder: Path, request: PushRequest) -> PushReport:
    """Each checkpoint gets a branch, or a commit if this is a pull request. The newest weights go last."""
    _refuse_dataset_options(request)
    steps = {step: read_saved(path) for step, path in find_checkpoints(folder).items()}
    final = steps[max(steps)] if steps and not (folder / "config.json").is_file() else read_saved(folder)
    as_branches = not (request.create_pr or request.to_pull_request)
    branches = {step: _branch_name(step, request) for step in steps} if as_branches else {}
    record = _record(final, request) | ({"checkpoints": list(branches.values())} if branches else {})

    remote = open_remote(request, "model")
    message = request.commit_message or f"Upload {final.kind}"
    for step, saved in steps.items():
        address = Address(remote.repo_id, request.subfolder, branches.get(step, request.card_revision))
        remote.commit(partial(_plan, saved, saved.record, address), f"{message} (step {step})", branches.get(step))
    address = Address(remote.repo_id, request.subfolder, request.card_revision)
    remote.commit(partial(_plan, final, record, address), message)
    return remote.report()


def push_family(folders: list[Path], request: PushRequest) -> PushReport:
    """Sibling tokenizers, as training at several sizes leaves them. Each goes to a subfolder of its own name."""
    _refuse_dataset_options(request)
    request.refuse("evaluation", kind="several tokenizers", instead="Push each with its own results and subfolder.")
    members = {"/".join(filter(None, [request.subfolder, folder.name])): read_saved(folder) for folder in folders}
    remote = open_remote(request, "model")
    for subfolder, saved in members.items():
        address = Address(remote.repo_id, subfolder, request.card_revision)
        plan = partial(_plan, saved, _record(saved, request), address)
        remote.commit(plan, f"{request.commit_message or f'Upload {saved.kind}'} ({subfolder})")
    return remote.report()


def _refuse_dataset_options(request: PushRequest) -> None:
    request.refuse("config_name", "split", kind="a tokenizer or model", instead="Use subfolder to keep several apart.")


def _record(saved: Saved, request: PushRequest) -> dict[str, Any]:
    return with_evaluation(saved.record | ({"tags": request.tags} if request.tags else {}), request.evaluation)


def _branch_name(step: int, request: PushRequest) -> str:
    """Runs that go to different branches keep their steps apart too."""
    return f"step-{step}" if request.revision == "main" else f"{request.revision}-step-{step}"


def _plan(saved: Saved, record: dict[str, Any], address: Address, snapshot: Snapshot) -> Changes:
    prefix = f"{address.subfolder}/" if address.subfolder else ""
    changes = Changes({prefix + name: content for name, content in saved.files.items()})
    changes.add[prefix + RECORD_FILE] = dump_record(record | {"files": sorted(saved.files)})
    changes.delete = _replaced(saved, snapshot, prefix, address.repo_id)

    if saved.kind == "tokenizer":
        warn_about_model_config(snapshot.read(prefix + "config.json"), record.get("vocab_size", 0))

    card = saved.edited_readme or render_card(record, address).encode()
    there = snapshot.read(prefix + README)
    if there is None or there == card or not is_edited(there):
        changes.add[prefix + README] = card
    else:
        warn_readme_kept(f"{address.repo_id}/{prefix}{README}")

    root_is_taken = {RECORD_FILE, "config.json", "tokenizer.json"} & set(snapshot.files)
    if prefix and not root_is_taken and not is_edited(snapshot.read(README) or b""):
        records = (path for path in [*snapshot.files, *changes.add] if path.endswith(f"/{RECORD_FILE}"))
        family = new_record("family", {"folders": sorted({path.rpartition("/")[0] for path in records})})
        changes.add[README] = render_card(family, address).encode()
    return changes


def _replaced(saved: Saved, snapshot: Snapshot, prefix: str, repo_id: str | None) -> list[str]:
    """What an earlier push to this folder left and this one lacks. Any other file that would load with it is named."""
    content, earlier = snapshot.read(prefix + RECORD_FILE), {}
    with suppress(ByteSpanError):  # A record that cannot be read proves nothing.
        earlier = parse_record(content, RECORD_FILE) if content else {}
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
