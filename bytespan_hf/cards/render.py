"""A manifest in, a card out."""

import json
import re
from functools import cache
from typing import Any

from .readme import Card
from .tables import cell, change, label, rows

_METADATA: dict[str, dict[str, Any]] = {
    "tokenizer": {"library_name": "transformers", "tags": ["tokenizer"]},
    "ngram": {"library_name": "bytespan_hf", "tags": ["byte-level", "n-gram"]},
    "model": {"library_name": "transformers", "pipeline_tag": "text-generation", "tags": ["byte-level"]},
    "dataset": {"tags": ["tokenization"]},
}
_OF_THE_SIGNAL = ("signal", "constraint", "threshold", "threshold_percentile", "margin", "sample_bytes")


@cache
def _templates() -> Any:
    import jinja2  # Commands that write no card need not wait for it.

    # What a manifest lacks is false and empty in a template, however deep it would lie.
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        undefined=jinja2.ChainableUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"cell": cell, "change": change, "label": label, "rows": rows, "literal": json.dumps}
    return templates


def render_card(manifest: dict[str, Any], repo_id: str = "", subfolder: str = "", revision: str = "main") -> Card:
    """The other arguments say where the card's snippet finds the artifact. By default that is its own folder."""
    kind, model = manifest["kind"], manifest.get("model", {})
    address = json.dumps(repo_id or ".") + (f", subfolder={json.dumps(subfolder)}" if subfolder else "")
    # A pull request's card should be right once it is merged.
    address += "" if re.fullmatch("main|refs/pr/.*", revision) else f", revision={json.dumps(revision)}"
    template = _templates().get_template(f"{kind}.md.jinja")
    body = template.render(manifest, address=address, is_pushed=bool(repo_id), applied=_applied_settings(manifest))

    metadata = dict(_METADATA["ngram" if model.get("kind") == "ngram" else kind])
    ours = ["bytespan", "arxiv:2506.18639"] if kind != "tokenizer" or "settings" in manifest else []
    metadata["tags"] = list(dict.fromkeys([*ours, *metadata["tags"], *map(str, manifest.get("tags", []))]))
    names = {each.get("data", {}).get("dataset", "") for each in [manifest, model, *manifest.get("subsets", [])]}
    if on_hub := sorted(name for name in names if "/" in name):
        metadata["source_datasets" if kind == "dataset" else "datasets"] = on_hub
    return Card(metadata, re.sub(r"\n{3,}", "\n\n", body)).stamped()


def _applied_settings(manifest: dict[str, Any]) -> dict[str, Any]:
    """Without what is switched off, and what the method or the constraint ignores."""
    settings = manifest.get("settings", {})
    method, constraint = settings.get("method"), settings.get("constraint")
    applies = {
        "seed_fraction": method == "seeding",
        "boundary_weight": method == "pruning",
        "lexicon_weight": method == "pruning",
        "threshold": constraint != "monotonic",
        "threshold_percentile": constraint != "monotonic" and method != "incremental" and "threshold" not in settings,
        "margin": constraint != "global",
        "reserved_tokens": settings.get("reserved_tokens"),
        "sample_bytes": "scored_bytes" in manifest.get("data", {}),
    }
    if any(applies[weight] and settings.get(weight) == 0 for weight in ("seed_fraction", "boundary_weight")):
        applies |= dict.fromkeys(_OF_THE_SIGNAL, False)
    return {key: value for key, value in settings.items() if applies.get(key, True) and value is not False}
