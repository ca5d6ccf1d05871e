"""Training examples: a corpus on disk, cut into windows whose order follows from the step number alone."""

import hashlib
from typing import IO

import numpy as np

from ...core.errors import ByteSpanError
from ...core.progress import Progress
from ...corpus.batches import text_buffers
from ...corpus.source import Source
from ...tokenizer.alphabet import BYTES_IN_ID_ORDER, END_OF_TEXT_ID, FIRST_BYTE_ID
from .settings import RunSettings

# UTF-8 never holds this byte, so it can stand for the end of a text and the corpus takes one byte a token.
_SEPARATOR = 0xFF
_IDS = np.argsort(np.frombuffer(BYTES_IN_ID_ORDER, np.uint8)).astype(np.int64) + FIRST_BYTE_ID
_IDS[_SEPARATOR] = END_OF_TEXT_ID
_MOST_HELD_OUT = 0.05


class Examples:
    """Windows of `context + 1` ids. Each id is a target in one window only, and some windows are held out."""

    def __init__(self, source: Source, file: IO[bytes], settings: RunSettings, progress: Progress) -> None:
        self._file, self._settings = file, settings
        self.documents = self.bytes = self.skipped = 0
        self.digest = self._write(source, progress)

        count = (self.bytes + self.documents) // settings.context
        if count < 2:
            raise ByteSpanError(
                f"The corpus has {self.bytes:,} bytes of text, and a context of {settings.context:,} needs at least "
                f"{2 * settings.context:,}. Give more text, or a smaller context."
            )
        held = max(1, min(settings.eval_bytes // settings.context, int(count * _MOST_HELD_OUT)))
        self.held_out = (2 * np.arange(held) + 1) * count // (2 * held)
        self._training = np.delete(np.arange(count), self.held_out)
        self._epoch, self._order = -1, self._training

    def _write(self, source: Source, progress: Progress) -> str:
        digest = hashlib.sha256()
        self._file.write(bytes([_SEPARATOR]))
        with progress.stage("Reading", source.total_bytes) as advance:
            for rows in source.read(["text"]):
                data, offsets = text_buffers(rows)
                ends = offsets[1:][np.diff(offsets) > 0]
                stream = np.insert(data, ends, _SEPARATOR).tobytes()
                self._file.write(stream)
                digest.update(stream)
                self.documents += len(ends)
                self.skipped += len(rows.table) - len(ends)
                self.bytes += len(data)
                advance(rows.input_bytes)
        return digest.hexdigest()

    def batch(self, step: int) -> np.ndarray:
        """The numbers of the windows that this step trains on. Every epoch is shuffled anew."""
        size, windows = self._settings.batch_size, []
        for position in range(step * size, (step + 1) * size):
            epoch, index = divmod(position, len(self._training))
            if epoch != self._epoch:
                shuffler = np.random.default_rng([self._settings.seed, epoch])
                self._epoch, self._order = epoch, shuffler.permutation(self._training)
            windows.append(self._order[index])
        return np.array(windows)

    def ids(self, windows: np.ndarray) -> np.ndarray:
        context, rows = self._settings.context, []
        for window in windows:
            self._file.seek(int(window) * context)
            rows.append(np.frombuffer(self._file.read(context + 1), np.uint8))
        return _IDS[np.stack(rows)]
