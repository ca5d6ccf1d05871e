"""A record in, a card out."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2

from . import markdown
from .readme import Card
from .scores import corpus_name, part, scores
from .training import applied_settings, uses_signal

_HUB_DATASET = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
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
        options = {"subfolder": self.subfolder, "revision": None if self.revision == "main" else self.revision}
        keywords = [f"{name}={_literal(value)}" for name, value in options.items() if value]
        return ", ".join([_literal(self.repo_id or "."), *keywords])


def render_card(record: dict[str, Any], address: Address) -> Card:
    body = _templates().get_template(f"{record['kind']}.md.jinja").render(record=record, address=address)
    metadata = _metadata(record)
    metadata["tags"] = list(dict.fromkeys([*metadata["tags"], *map(str, record.get("tags", []))]))
    return Card(metadata, re.sub(r"\n{3,}", "\n\n", body)).stamped()


def _metadata(record: dict[str, Any]) -> dict[str, Any]:
    kind, model = record["kind"], record.get("model", {})
    tags = ["bytespan", _PAPER_TAG]
    if kind == "dataset":
        origins = _hub_datasets([subset.get("data") for subset in record["subsets"]])
        return {"tags": [*tags, "tokenization"]} | ({"source_datasets": origins} if origins else {})
    metadata: dict[str, Any] = {"tags": tags}
    if kind == "tokenizer":
        metadata = {
            "library_name": "transformers",
            "tags": [*tags, "tokenizer"] if "settings" in record else ["tokenizer"],
        }
    elif kind == "model" and model.get("kind") == "ngram":
        metadata = {"library_name": "bytespan_hf", "tags": [*tags, "byte-level", "n-gram"]}
    elif kind == "model":
        metadata = {"library_name": "transformers", "pipeline_tag": "text-generation", "tags": [*tags, "byte-level"]}
    origins = _hub_datasets([record.get("data"), model.get("data"), model])
    return metadata | ({"datasets": origins} if origins else {})


def _hub_datasets(provenances: list[Any]) -> list[str]:
    names = [provenance.get("dataset") for provenance in provenances if isinstance(provenance, dict)]
    return sorted({name for name in names if isinstance(name, str) and _HUB_DATASET.fullmatch(name)})


def _literal(text: str) -> str:
    """A Python string literal on one line, so that it cannot close the code block around it."""
    return json.dumps(text, ensure_ascii=False) if text.isprintable() else ascii(text)


def _without(facts: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in facts.items() if key not in keys}


def _without_examples(facts: Any) -> Any:
    """The names of files that a reading left out stay off the card."""
    if not isinstance(facts, dict):
        return facts
    return {
        key: _without(value, "examples")
        if key.startswith("reading") and isinstance(value, dict)
        else _without_examples(value)
        for key, value in facts.items()
    }


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__), trim_blocks=True, lstrip_blocks=True)
    filters: list[Callable[..., Any]] = [markdown.cell, markdown.code, markdown.prose, markdown.rows, _literal]
    filters += [_without, _without_examples, applied_settings, corpus_name, part, scores, uses_signal]
    environment.filters.update({each.__name__.lstrip("_"): each for each in filters})
    return environment
