"""Chats, and prompts with their completions, as ids with a mask of those that the loss counts."""

import ast
import json
import re
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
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
    usual = _ROLES.get(role.lower(), role.lower())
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
        self._ordinary, self._special = encoding, Encoding(encoding.engine)
        self._templates, self._tokens, self._skips_errors = templates, tokens, skips_errors
        self._frames = [[] if index is None else [index] for index in (bos_id, eos_id)]
        self._chat_frames = [frame * is_added for frame, is_added in zip(self._frames, adds, strict=True)]
        names = sorted(encoding.engine.special_ids, key=len, reverse=True)
        whole = "|".join(map(re.escape, names)) or "(?!)"
        # The start of a name could be finished by the next string of the chat.
        openings = "|".join({re.escape(name[:end]) for name in names for end in range(1, len(name))}) or "(?!)"
        firsts = re.escape("".join({name[0] for name in names})) or " "
        self._first_character = re.compile(f"[{firsts}]")
        self._before_name = re.compile(rf"(?=[{firsts}])(?={whole}|(?:{openings})\s*\Z)")
        self._unmarked_name = re.compile(f"(?<!{_TEXT_MARK})({whole})")

    def encode(self, chats: list[bytes]) -> Iterator[Masked]:
        """A chat that is skipped has no ids."""
        for stored in chats:
            chat = json.loads(stored)
            try:
                yield self._messages(chat) if "messages" in chat else self._pair(chat)
            except _TemplateError as error:
                if not self._skips_errors:
                    raise ByteSpanError(
                        printable(
                            f"The chat template fails on the chat that starts {stored.decode()[:200]}: {error}. Mend "
                            'the row, or leave such rows out with errors="skip" (--errors skip).'
                        )
                    ) from None
                yield Masked(np.empty(0, np.int32), np.empty(0, np.bool_), 0)

    def check_has_replies(self, chats: list[bytes]) -> None:
        if not any(masked.mask.any() for masked in self.encode(chats)):
            raise ByteSpanError(
                "None of the first chats has a reply, so the loss would count nothing. Give replies the role that the "
                f'chat template marks, which is usually "assistant". {_AS_TEXT}'
            )

    def _messages(self, chat: dict[str, Any]) -> Masked:
        marked, spans = self._render(chat["messages"], chat["options"], return_assistant_tokens_mask=True)
        ids, starts, ends = self._encode(marked)
        mask = np.zeros(len(ids), np.bool_)
        for span in spans:
            start, end = (len(marked[:place].replace(_TEXT_MARK, "").encode()) for place in span)
            mask |= (ends > start) & (starts < end)
        return _masked(marked, ids, mask, self._chat_frames)

    def _pair(self, chat: dict[str, Any]) -> Masked:
        """As in TRL, the loss starts where the ids of the prompt and those of the whole part ways."""
        prompt, whole = chat["prompt"], chat["prompt"] + chat["completion"]
        is_text = isinstance(prompt, str)
        if is_text:
            prompt_ids, ids = (np.array(self._ordinary.encode_text(text), np.int32) for text in (prompt, whole))
        else:
            prompt = self._render(prompt, chat["options"], add_generation_prompt=True)[0]
            whole = self._render(whole, chat["options"])[0]
            prompt_ids, ids = (self._encode(text)[0] for text in (prompt, whole))
        shared = min(len(prompt_ids), len(ids))
        mask = np.arange(len(ids)) >= np.append(prompt_ids[:shared] != ids[:shared], True).argmax()
        return _masked(whole, ids, mask, self._frames if is_text else self._chat_frames, counts_eos=is_text)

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
        if self._ordinary.as_text:
            turns, options = self._marked(turns), self._marked(options)
            for turn in turns:
                # Some templates make a token of a role, as in "<|" + role + "|>".
                if turn["role"] not in _USUAL_ROLES and not re.search(
                    f"""['"]{re.escape(turn["role"])}['"]""", template
                ):
                    turn["role"] = _TEXT_MARK + turn["role"]
        try:
            texts, spans = _renderer()([turns], chat_template=template, **{**self._tokens, **options, **how})
        # A template is a program, and may raise anything.
        except Exception as error:
            raise _TemplateError(str(error).replace(_TEXT_MARK, "").rstrip(".")) from error
        return texts[0], spans[0] if spans else []

    def _marked(self, value: Any) -> Any:
        if isinstance(value, str):
            return self._before_name.sub(_TEXT_MARK, value) if self._first_character.search(value) else value
        if isinstance(value, dict):
            return {self._marked(key): self._marked(item) for key, item in value.items()}
        return list(map(self._marked, value)) if isinstance(value, list) else value

    def _encode(self, marked: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ids, and the bytes at which each starts and ends in the text without marks."""
        text = marked.replace(_TEXT_MARK, "")
        if text == marked or len(self._unmarked_name.findall(text)) == len(self._unmarked_name.findall(marked)):
            return _with_places(self._special, text)
        parts, position = [], 0
        for index, part in enumerate(self._unmarked_name.split(marked)):
            part = part.replace(_TEXT_MARK, "")
            ids, starts, ends = _with_places(self._special if index % 2 else self._ordinary, part)
            parts.append((ids, starts + position, ends + position))
            position += len(part.encode())
        ids, starts, ends = map(np.concatenate, zip(*parts, strict=True))
        return ids, starts, ends


def _masked(
    marked: str, ids: np.ndarray, mask: np.ndarray, frames: list[list[int]], counts_eos: bool = False
) -> Masked:
    """With the BOS and the EOS of `frames`, unless they are there."""
    bos, eos = (frame if frame != end.tolist() else [] for frame, end in zip(frames, (ids[:1], ids[-1:]), strict=True))
    if bos or eos:
        ids, mask = np.array([*bos, *ids, *eos]), np.array([False] * len(bos) + [*mask] + [counts_eos] * len(eos))
    return Masked(ids, mask, len(marked.replace(_TEXT_MARK, "").encode()))


class _TemplateError(Exception):
    pass


@cache
def _renderer() -> Any:
    with quiet_transformers():
        from transformers.utils.chat_template_utils import render_jinja_template

    return render_jinja_template


def _with_places(encoding: Encoding, text: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kernels give no offsets. But if the text is not changed on the way, they follow from the tokens' sizes."""
    engine, data = encoding.engine, text.encode()
    if encoding.has_kernels and not engine.trims_offsets and (not engine.normalize or engine.normalize(text) == text):
        ids = encoding.encode_bytes([data]).ids
        offsets = offsets_of(engine.token_sizes[ids])
        if offsets[-1] == len(data):
            return ids, offsets[:-1], offsets[1:]
    (encoded,) = encode(encoding.tokenizer, [text], offsets=True)
    characters = np.append(np.flatnonzero(np.frombuffer(data, np.uint8) & 0xC0 != 0x80), len(data))
    places = characters[np.array(encoded.offsets, np.int64).reshape(-1, 2)]
    return np.array(encoded.ids, np.int32), places[:, 0], places[:, 1]
