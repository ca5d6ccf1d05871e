"""Chat templates: our ChatML preset, and the checks of one that the user gives."""

import json
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer

from ..core.errors import ByteSpanError
from ..core.inputs import protect

CHATML = "chatml"
# The second ends a reply, so it must be the EOS, or generation would not stop.
CHATML_TOKENS = ("<|im_start|>", "<|im_end|>")
# Nearly every chat has these, whether or not the corpus has any chats.
MAIN_ROLES = ("system", "user", "assistant")
CHAT_TEMPLATE_FILE = "chat_template.jinja"

# Tool calls have the layout that servers know as "hermes". The `generation` block marks what a model learns to write.
_CHATML_TEMPLATE = r"""{%- macro text_of(message) -%}
    {%- if message.content is string -%}
        {{- message.content -}}
    {%- else -%}
        {%- for part in message.content or [] -%}
            {%- if part.text is not string -%}
                {{- raise_exception('This chat template takes text alone.') -}}
            {%- endif -%}
            {{- part.text -}}
        {%- endfor -%}
    {%- endif -%}
{%- endmacro -%}
{%- macro calls_of(message) -%}
    {%- for call in message.tool_calls or [] -%}
        {%- set function = call.function or call -%}
        {%- set arguments = function.arguments or {} -%}
        {{- '\n' if message.content or not loop.first -}}
        {{- '<tool_call>\n{"name": ' + function.name | tojson + ', "arguments": ' -}}
        {{- arguments if arguments is string else arguments | tojson -}}
        {{- '}\n</tool_call>' -}}
    {%- endfor -%}
{%- endmacro -%}
{%- if tools -%}
    {{- '<|im_start|>system\n<tools>\n' -}}
    {%- for tool in tools -%}
        {{- tool | tojson + '\n' -}}
    {%- endfor -%}
    {{- '</tools><|im_end|>\n' -}}
{%- endif -%}
{%- for message in messages -%}
    {{- '<|im_start|>' + message.role + '\n' -}}
    {%- if message.role == 'assistant' -%}
        {%- generation -%}
            {{- text_of(message) + calls_of(message) + '<|im_end|>' -}}
        {%- endgeneration -%}
    {%- else -%}
        {{- text_of(message) + '<|im_end|>' -}}
    {%- endif -%}
    {{- '\n' -}}
{%- endfor -%}
{%- if add_generation_prompt -%}
    {{- '<|im_start|>assistant\n' -}}
{%- endif -%}
"""
_JINJA = re.compile(r"\{[{%]")
_CHOICES = 'Give "chatml", the text of a Jinja template, or a file that holds one.'


def is_file_name(given: Any) -> bool:
    is_other_string = isinstance(given, str) and given.lower() != CHATML and not _JINJA.search(given)
    return is_other_string or isinstance(given, os.PathLike)


def read_chat_template(given: Any) -> str:
    """The preset's name, or Jinja text that has been checked. A file may be a tokenizer's config."""
    if isinstance(given, str) and given.lower() == CHATML:
        return CHATML
    text = _read_file(Path(given).expanduser()) if is_file_name(given) else given
    if not isinstance(text, str) or not _JINJA.search(text):
        raise ByteSpanError(f"chat_template (--chat-template) {given!r:.200} holds no template. {_CHOICES}")
    import jinja2

    # Only transformers knows the `generation` block.
    standard = re.sub(r"(\{%-?\s*(?:end)?)generation\b", r"\1with", text)
    try:
        jinja2.Environment(extensions=["jinja2.ext.loopcontrols"]).parse(standard)
    except jinja2.TemplateSyntaxError as error:
        raise ByteSpanError(f"Line {error.lineno} of the chat template is not Jinja: {error.message}") from None
    return text


def _read_file(path: Path) -> Any:
    try:
        data = path.read_bytes()
        protect(path)
        text = data.decode(json.detect_encoding(data)).replace("\r\n", "\n")
        return json.loads(text)["chat_template"] if path.suffix.lower() == ".json" else text
    except (OSError, ValueError, LookupError, TypeError) as error:
        cause = getattr(error, "strerror", None) or "it is neither Jinja in UTF-8 nor JSON with a chat_template"
        raise ByteSpanError(f"Cannot read a chat template from {str(path)!r:.200}: {cause}. {_CHOICES}") from None


def chat_template_for(template: str, tokenizer: Tokenizer) -> str:
    """The Jinja text. `apply_chat_template` adds no BOS, so the preset gets the one that other texts have."""
    if template != CHATML:
        return template
    framed = tokenizer.encode("a")
    opening = "".join(framed.tokens[: framed.sequence_ids.index(0)]) if 0 in framed.sequence_ids else ""
    if not opening:
        return _CHATML_TEMPLATE
    return "{{- " + json.dumps(opening, ensure_ascii=False) + " -}}\n" + _CHATML_TEMPLATE


def warnings_about_markers(template: str, named_tokens: Collection[str]) -> Iterator[str]:
    missing = [name for name in dict.fromkeys(re.findall(r"<\|[\w/]+\|>", template)) if name not in named_tokens]
    if missing:
        yield (
            f"The chat template writes {', '.join(missing)}, which will be plain text, so a message could forge a turn "
            "with it. Add each to special_tokens (--special-tokens)."
        )
