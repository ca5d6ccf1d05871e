"""Chats, and prompts with their completions, as ids with a mask of those that the loss counts."""

import ast
import json
import re
import secrets
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..core.errors import ByteSpanError
from ..core.jit import offsets_of
from ..core.libraries import quiet_transformers
from ..core.output import printable
from ..corpus import Rows
from ..tokenizer.loading import encode
from .encoder import mended
from .engine import Encoding
from .texts import Texts

PAIR = ("prompt", "completion")
# The other columns that go into a chat.
EXTRAS = ("system", "tools", "chat_template_kwargs")
_AS_TEXT = (
    "To tokenize the turns' text alone, name its field, such as messages.content, with text_column (--text-column)."
)
# ShareGPT's senders.
_ROLES = {"human": "user", "gpt": "assistant", "chatgpt": "assistant", "bot": "assistant", "observation": "tool"}
_USUAL_ROLES = ("system", "developer", "user", "assistant", "tool")
# While a chat is rendered, this stands before each name that is to stay text. No filter of Jinja's changes digits.
_TEXT_MARK = f"7{secrets.randbelow(10**30):030d}3"
# In transformers 4, all renderings of a template share one record of its replies.
_RENDERING = threading.Lock()


def chats_of(rows: Rows, columns: Sequence[str], text_field: str) -> Texts:
    """Each row that is not empty, as JSON in one layout. `columns` is `PAIR`, or names the column of turns."""
    # The reader calls a column of strings "text" if it takes that for the text.
    spelled = {text_field.lower(): "text"} | {name.strip().lower(): name for name in rows.table.column_names}
    wanted = {name: rows.table[spelled[name]] for name in (*columns, *EXTRAS) if name in spelled}
    cells = {name: [_plain(value, column.type) for value in column.to_pylist()] for name, column in wanted.items()}
    texts = []
    for index in range(rows.table.num_rows):
        row = {name: values[index] for name, values in cells.items() if values[index]}
        try:
            if any(row.get(name, "[]") != "[]" for name in columns):
                texts.append(mended(json.dumps(_chat(row, columns), ensure_ascii=False, default=str)).encode())
        except (TypeError, ValueError) as error:
            raise ByteSpanError(f"{rows.where(index)}: {error}. Mend the row. {_AS_TEXT}") from None
    offsets = offsets_of(np.array(list(map(len, texts)), np.int64))
    return Texts.of(np.frombuffer(b"".join(texts), np.uint8), offsets[:-1], offsets[1:])


def _plain(value: Any, kind: pa.DataType) -> Any:
    """Arrow gives each object the keys of all the others, with nulls."""
    if isinstance(value, list) and hasattr(kind, "value_type"):
        return [_plain(item, kind.value_type) for item in value]
    if isinstance(value, dict):
        return {each.name: _plain(value[each.name], each.type) for each in kind if value[each.name] is not None}
    return json.loads(value) if value and isinstance(kind, pa.JsonType) else value


def _opened(value: Any) -> Any:
    """The list or object that a string spells, as it does in a CSV file, or else the value."""
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                return parse(value.strip())
    return value


def _are_turns(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(turn, dict) and turn.keys() & {"role", "from"} for turn in value)


def _chat(row: dict[str, Any], columns: Sequence[str]) -> dict[str, Any]:
    parts = [_opened(row.get(name, [])) for name in columns]
    if tuple(columns) == PAIR and not all(map(_are_turns, parts)):
        pair = {name: row.get(name, "") for name in PAIR}
        if not all(isinstance(text, str) for text in pair.values()) or "system" in row:
            raise TypeError("the prompt and the completion must both be lists of turns, or be strings with no system")
        return pair
    if not all(map(_are_turns, parts)):
        raise TypeError(f'{columns[0]!r} must be a list of turns, each with a "role" or a "from"')
    turns = [list(map(_turn, part)) for part in parts]
    if "system" in row and not any(turn["role"] == "system" for turn in turns[0]):
        turns[0].insert(0, {"role": "system", "content": row["system"]})
    options = {**_opened(row.get("chat_template_kwargs", {})), "tools": _opened(row.get("tools")) or None}
    return dict(zip(PAIR if len(turns) == 2 else ["messages"], turns, strict=True)) | {"options": options}


def _turn(stored: dict[str, Any]) -> dict[str, Any]:
    turn = {key: value for key, value in stored.items() if value is not None}
    role = str(turn.pop("role", None) or turn.pop("from", ""))
    usual = _ROLES.get(name := role.strip().lower(), name)
    for key in ("value", "text"):
        if key in turn and "content" not in turn:
            turn["content"] = turn.pop(key)
    if usual == "function_call":
        calls = _opened(turn.get("content"))
        functions = calls if isinstance(calls, list) else [calls]
        calls = [{"type": "function", "function": function} for function in functions]
        return {"role": "assistant", "content": "", "tool_calls": calls}
    return {"role": usual if usual in _USUAL_ROLES else role, **turn}


class Masked(NamedTuple):
    ids: np.ndarray
    mask: np.ndarray
    # The bytes of its text.
    size: int


class _Rendered(NamedTuple):
    """Text with marks. The loss counts its replies, or else all that follows its prompt."""

    text: str
    replies: Sequence[tuple[int, int]] = ()
    prompt: str | None = None
    has_template: bool = True


# Ids, and the bytes at which each starts and ends.
_Placed = tuple[np.ndarray, np.ndarray, np.ndarray]


class ChatEncoder:
    """`templates` are by name, and `tokens` has the special tokens by their roles, which a template may use.

    The template frames a chat. It gets the BOS and the EOS as well only if `adds` says so of each.
    """

    def __init__(
        self,
        encoding: Encoding,
        bos_id: int | None,
        eos_id: int | None,
        templates: Mapping[str, str],
        tokens: Mapping[str, str],
        adds: tuple[bool, bool],
        skips_errors: bool,
    ) -> None:
        with quiet_transformers():
            from transformers.utils.chat_template_utils import render_jinja_template

        self._render_chats = render_jinja_template
        self._ordinary, self._special = encoding, Encoding(encoding.engine)
        self._templates, self._tokens, self._skips_errors = templates, tokens, skips_errors
        self._frames = [[] if index is None else [index] for index in (bos_id, eos_id)]
        self._chat_frames = [frame * is_added for frame, is_added in zip(self._frames, adds, strict=True)]
        names = sorted(encoding.engine.special_ids, key=len, reverse=True)
        self._special_ids = list(encoding.engine.special_ids.values())
        # A normalizer could then make a name of other text.
        self._normalizes_names = any(
            each.normalized for each in encoding.engine.added.values() if each.content in encoding.as_text
        )
        whole = "|".join(map(re.escape, names)) or "(?!)"
        # The start of a name could be finished by the next string of the chat.
        openings = "|".join({re.escape(name[:end]) for name in names for end in range(1, len(name))}) or "(?!)"
        firsts = re.escape("".join({name[0] for name in names})) or " "
        self._first_character = re.compile(f"[{firsts}]")
        self._before_name = re.compile(rf"(?=[{firsts}])(?={whole}|(?:{openings})\s*\Z)")
        self._unmarked_name = re.compile(f"(?<!{_TEXT_MARK})({whole})")

    def encode(self, chats: list[bytes]) -> Iterator[Masked]:
        """A chat that is skipped has no ids."""
        rendered = list(map(self._rendered, chats))
        wholes = self._encode([each.text for each in rendered])
        prompts = iter(self._encode([each.prompt for each in rendered if each.prompt is not None]))
        for chat, (ids, starts, ends) in zip(rendered, wholes, strict=True):
            mask = np.zeros(len(ids), np.bool_)
            for start, end in chat.replies:
                mask |= (ends > _size(chat.text[:start])) & (starts < _size(chat.text[:end]))
            if chat.prompt is not None:
                # As in TRL, the loss starts where the ids of the prompt and those of the whole part ways.
                prompt_ids = next(prompts)[0][: len(ids)]
                mask[np.append(prompt_ids != ids[: len(prompt_ids)], True).argmax() :] = True
            bos, eos = self._chat_frames if chat.has_template else self._frames
            bos, eos = bos * (ids[:1].tolist() != bos), eos * (ids[-1:].tolist() != eos)
            if chat.text and (bos or eos):
                ids = np.concatenate([bos, ids, eos]).astype(np.int32)
                mask = np.concatenate([[False] * len(bos), mask, [not chat.has_template] * len(eos)])
            yield Masked(ids, mask, _size(chat.text))

    def check_has_replies(self, chats: list[bytes]) -> None:
        if not any(masked.mask.any() for masked in self.encode(chats)):
            raise ByteSpanError(
                "None of the first chats has a reply, so the loss would count nothing. Give replies the role that the "
                f'chat template marks, which is usually "assistant". {_AS_TEXT}'
            )

    def _rendered(self, stored: bytes) -> _Rendered:
        chat = json.loads(stored)
        if "options" not in chat:
            prompt, whole = self._marked([chat["prompt"], chat["prompt"] + chat["completion"]])
            return _Rendered(whole, prompt=prompt, has_template=False)
        try:
            if "messages" in chat:
                return _Rendered(*self._render(chat["messages"], chat["options"], return_assistant_tokens_mask=True))
            prompt, _ = self._render(chat["prompt"], chat["options"], add_generation_prompt=True)
            return _Rendered(self._render(chat["prompt"] + chat["completion"], chat["options"])[0], prompt=prompt)
        except ByteSpanError:
            raise
        # A template is a program, and may raise anything.
        except Exception as error:
            if self._skips_errors:
                return _Rendered("")
            cause = str(error).replace(_TEXT_MARK, "").rstrip(".")
            raise ByteSpanError(
                printable(
                    f"The chat template fails on the chat that starts {stored.decode()[:200]}: {cause}. Mend the row, "
                    'or leave such rows out with errors="skip" (--errors skip).'
                )
            ) from None

    def _render(self, turns: list[Any], options: dict[str, Any], **how: bool) -> tuple[str, list[tuple[int, int]]]:
        """The text, with marks, and where the replies are in it."""
        name = "tool_use" if options["tools"] and "tool_use" in self._templates else "default"
        template = self._templates.get(name)
        if template is None:
            raise ByteSpanError(
                'These rows are chats, but the tokenizer has no chat template. Train it with chat_template="chatml" '
                f"(--chat-template chatml), or put a chat_template.jinja in its folder. {_AS_TEXT}"
            )
        if "return_assistant_tokens_mask" in how and not re.search(r"\{%[-+]?\s*generation\s*[-+]?%\}", template):
            raise ByteSpanError(
                "The chat template does not mark the replies, so there would be no mask. In its chat_template.jinja, "
                "put {% generation %} and {% endgeneration %} around each reply and the token that ends it. Rows of "
                '"prompt" and "completion" need no marks.'
            )
        turns, options = self._marked(turns), self._marked(options)
        for turn in turns if self._ordinary.as_text else ():
            # Some templates make a token of a role, as in "<|" + role + "|>".
            if turn["role"] not in _USUAL_ROLES and turn["role"] not in re.findall(r"""['"](\w+)['"]""", template):
                turn["role"] = _TEXT_MARK + turn["role"]
        with _RENDERING:
            texts, spans = self._render_chats([turns], chat_template=template, **{**self._tokens, **options, **how})
        return texts[0], spans[0] if spans else []

    def _marked(self, value: Any) -> Any:
        if isinstance(value, str) and self._ordinary.as_text and self._first_character.search(value):
            return self._before_name.sub(_TEXT_MARK, value)
        if isinstance(value, dict):
            return {self._marked(key): self._marked(item) for key, item in value.items()}
        return list(map(self._marked, value)) if isinstance(value, list) else value

    def _encode(self, marked_texts: list[str]) -> list[_Placed]:
        """The places are those in the texts without marks."""
        texts = [marked.replace(_TEXT_MARK, "") for marked in marked_texts]
        results, names_in = _with_places(self._special, texts), self._unmarked_name.findall
        for index, (text, marked) in enumerate(zip(texts, marked_texts, strict=True)):
            is_forged = text != marked and len(names_in(text)) != len(names_in(marked))
            if self._normalizes_names:
                is_forged |= bool(np.isin(results[index][0], self._special_ids).sum() > len(names_in(marked)))
            if is_forged:
                results[index] = self._with_marked_names_as_text(marked)
        return results

    def _with_marked_names_as_text(self, marked: str) -> _Placed:
        parts, position = [], 0
        for index, part in enumerate(self._unmarked_name.split(marked)):
            encoding = self._special if index % 2 else self._ordinary
            ((ids, starts, ends),) = _with_places(encoding, [part.replace(_TEXT_MARK, "")])
            parts.append((ids, starts + position, ends + position))
            position += _size(part)
        ids, starts, ends = map(np.concatenate, zip(*parts, strict=True))
        return ids, starts, ends


def _size(marked: str) -> int:
    return len(marked.replace(_TEXT_MARK, "").encode())


def _with_places(encoding: Encoding, texts: list[str]) -> list[_Placed]:
    """The kernels give no offsets. But if the text is not changed on the way, they follow from the tokens' sizes."""
    engine, data, results = encoding.engine, list(map(str.encode, texts)), []
    is_changed = engine.normalize and list(map(engine.normalize, texts)) != texts
    if texts and encoding.has_kernels and not (is_changed or engine.trims_offsets or engine.has_flags.any()):
        encoded = encoding.encode_bytes(data)
        for ids in np.split(encoded.ids, encoded.offsets[1:-1]):
            offsets = offsets_of(engine.token_sizes[ids])
            results.append((ids, offsets[:-1], offsets[1:]))
        return results
    for text, each in zip(data, encode(encoding.tokenizer, texts, offsets=True), strict=True):
        characters = np.append(np.flatnonzero(np.frombuffer(text, np.uint8) & 0xC0 != 0x80), len(text))
        places = characters[np.array(each.offsets, np.int64).reshape(-1, 2)]
        results.append((np.array(each.ids, np.int32), places[:, 0], places[:, 1]))
    return results
