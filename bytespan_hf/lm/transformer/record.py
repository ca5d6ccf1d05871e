"""What a model that we trained says about its training, under "bytespan" in its config.json."""

from dataclasses import asdict
from typing import Any

from ...core.errors import ByteSpanError
from .settings import ADJUSTABLE, RunSettings, check_window

FORMAT_VERSION = 1


def new_run_record(preset: str, settings: RunSettings, data: dict[str, Any], text_digest: str) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "preset": preset,
        "settings": asdict(settings),
        "data": data,
        "text_digest": text_digest,
        "steps": 0,
        "history": [],
    }


def read_run_record(config: Any) -> dict[str, Any]:
    """A config's record, checked, or {} for someone else's model."""
    record = getattr(config, "bytespan", None)
    if record is None:
        return {}
    try:
        newer = record["format_version"] > FORMAT_VERSION
        if not newer:
            summarize_record(record)
            check_window(record["settings"]["context"], record["settings"]["stride"])
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise ByteSpanError('The "bytespan" entry of config.json is damaged. Remove that entry.') from error
    if newer:
        raise ByteSpanError("This model was written by a later release of bytespan_hf. Upgrade the package.")
    return record


def summarize_record(record: dict[str, Any]) -> dict[str, Any]:
    if not record:
        return {}
    measured = [entry["bits_per_byte"] for entry in record["history"] if entry["step"] == record["steps"]]
    return {
        "preset": record["preset"],
        "steps": record["steps"],
        **({"held_out_bits_per_byte": measured[-1]} if measured else {}),
        **{name: value for name, value in record["settings"].items() if name not in ADJUSTABLE},
        "data": record["data"],
    }
