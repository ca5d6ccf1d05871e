"""A manifest in, a card out."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2

from ..core.paths import could_be_hub_name
from .facts import data_facts, model_facts
from .readme import Card
from .tables import cell, code, corpus_name, part, prose, rows, scores

_PAPER_TAG = "arxiv:2506.18639"


@dataclass(frozen=True)
class Address:
    """Where a card's snippet finds the artifact. With no repository, that is the card's own folder."""

    repo_id: str | None = None
    subfolder: str | None = None
    revision: str | None = None

    @property
    def arguments(self) -> str:
        """
        >>> print(Address("me/family", subfolder="32k").arguments)
        "me/family", subfolder="32k"
        """
        options = {
            "subfolder": self.subfolder,
            "revision": None if re.fullmatch("main|refs/pr/.*", self.revision or "") else self.revision,
        }
        keywords = [f"{name}={_literal(value)}" for name, value in options.items() if value]
        return ", ".join([_literal(self.repo_id or "."), *keywords])


def render_card(manifest: dict[str, Any], address: Address) -> Card:
    body = _templates().get_template(f"{manifest['kind']}.md.jinja").render(manifest=manifest, address=address)
    metadata = _metadata(manifest)
    metadata["tags"] = list(dict.fromkeys([*metadata["tags"], *map(str, manifest.get("tags", []))]))
    return Card(metadata, re.sub(r"\n{3,}", "\n\n", body)).stamped()


def _metadata(manifest: dict[str, Any]) -> dict[str, Any]:
    kind = manifest["kind"]
    model = manifest.get("model", {})
    tags = ["bytespan", _PAPER_TAG]
    if kind == "dataset":
        origins = _hub_datasets([subset.get("data") for subset in manifest["subsets"]])
        return {"tags": [*tags, "tokenization"]} | ({"source_datasets": origins} if origins else {})
    metadata: dict[str, Any] = {"tags": tags}
    if kind == "tokenizer":
        metadata = {
            "library_name": "transformers",
            "tags": [*tags, "tokenizer"] if "settings" in manifest else ["tokenizer"],
        }
    elif kind == "model" and model.get("kind") == "ngram":
        metadata = {"library_name": "bytespan_hf", "tags": [*tags, "byte-level", "n-gram"]}
    elif kind == "model":
        metadata = {"library_name": "transformers", "pipeline_tag": "text-generation", "tags": [*tags, "byte-level"]}
    origins = _hub_datasets([manifest.get("data"), model.get("data"), model])
    return metadata | ({"datasets": origins} if origins else {})


def _hub_datasets(provenances: list[Any]) -> list[str]:
    names = [provenance.get("dataset") for provenance in provenances if isinstance(provenance, dict)]
    return sorted({name for name in names if isinstance(name, str) and "/" in name and could_be_hub_name(name)})


def _literal(text: str) -> str:
    """A Python string literal on one line, so that it cannot close the code block around it."""
    return json.dumps(text, ensure_ascii=False) if text.isprintable() else ascii(text)


def _without(facts: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in facts.items() if key not in keys}


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__), trim_blocks=True, lstrip_blocks=True)
    filters: list[Callable[..., Any]] = [cell, code, prose, rows, _literal]
    filters += [_without, data_facts, model_facts, applied_settings, corpus_name, part, scores, uses_signal]
    environment.filters.update({each.__name__.lstrip("_"): each for each in filters})
    return environment


_OF_THE_SIGNAL = ("signal", "constraint", "threshold", "threshold_percentile", "margin", "sample_bytes")
_INCIDENTAL = ("show_progress", "progress_format", "num_threads")


def applied_settings(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Without what is unset or switched off, and what the method or the constraint ignores.

    >>> applied_settings({"settings": {"method": "frequency", "seed_fraction": 0.5, "superwords": False}})
    {'method': 'frequency'}
    """
    settings = part(manifest, "settings")
    method = settings.get("method")
    constraint = settings.get("constraint")
    threshold_comes_otherwise = method == "incremental" or settings.get("threshold") is not None
    applies = {
        "seed_fraction": method == "seeding",
        "boundary_weight": method == "pruning",
        "threshold": constraint != "monotonic",
        "threshold_percentile": constraint != "monotonic" and not threshold_comes_otherwise,
        # The card has a table of the groups.
        "group_weights": False,
        "lexicon_weight": method == "pruning",
        "reserved_tokens": bool(settings.get("reserved_tokens")),
        "margin": constraint != "global",
        "sample_bytes": "scored_bytes" in part(manifest, "data"),
    }
    idle = [*_INCIDENTAL, *(() if uses_signal(manifest) else _OF_THE_SIGNAL)]
    return {
        name: value
        for name, value in settings.items()
        if applies.get(name, True) and name not in idle and value is not False and value not in (None, [])
    }


def uses_signal(manifest: Mapping[str, Any]) -> bool:
    settings = part(manifest, "settings")
    weight = {"pruning": "boundary_weight", "seeding": "seed_fraction"}.get(str(settings.get("method")))
    return weight is None or settings.get(weight) != 0
