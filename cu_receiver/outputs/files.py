"""The `--bits` and `--diagnostics` files."""

import contextlib
import os
import stat
from collections.abc import Sequence
from pathlib import Path

from cu_receiver.errors import InputError
from cu_receiver.outputs.messages import Message

STDOUT = Path("-")


class _File:
    """Opened at once, to fail early, but emptied only by the first write."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._untouched = True
        self._created = path != STDOUT and not os.path.lexists(path)
        self._end = 0
        try:
            flags = os.O_WRONLY | os.O_CREAT
            self.fd = os.dup(1) if path == STDOUT else os.open(path, flags, 0o666)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        self._regular = path != STDOUT and stat.S_ISREG(os.fstat(self.fd).st_mode)

    def write(self, data: bytes, *, keep_place: bool) -> None:
        """If it fails, a file keeps no part of `data`, and with `keep_place` a hole of its size."""
        if self._untouched and self._regular:
            os.ftruncate(self.fd, 0)
        self._untouched = False
        start, rest = self._end, memoryview(data)
        self._end += len(data)
        try:
            while rest:
                rest = rest[os.write(self.fd, rest) :]
        except OSError:
            if self._regular:
                os.ftruncate(self.fd, min(start, os.fstat(self.fd).st_size))
                self._end = os.lseek(self.fd, self._end if keep_place else start, os.SEEK_SET)
            raise

    def close(self) -> None:
        os.close(self.fd)
        if self._untouched and self._created:
            self.path.unlink(missing_ok=True)


class OutputFiles(contextlib.ExitStack):
    """A run that is refused before its first message leaves both files as they were."""

    def __init__(self, bits: Path | None, diagnostics: Path | None) -> None:
        super().__init__()
        with contextlib.ExitStack() as opened:
            self._bits, self._diagnostics = (
                opened.enter_context(contextlib.closing(_File(path))) if path else None
                for path in (bits, diagnostics)
            )
            self._refuse_clashes()
            self.push(opened.pop_all())

    def _refuse_clashes(self) -> None:
        bits, diagnostics = self._bits, self._diagnostics
        if bits and os.isatty(bits.fd):
            raise InputError("the bits would garble this terminal: send --bits to a file or a pipe")
        if bits and diagnostics and bits.path == diagnostics.path == STDOUT:
            raise InputError("only one of --bits and --diagnostics can go to standard output")

    def write(self, messages: Sequence[Message]) -> list[str]:
        """Write what can be written, and return a line for each file that failed."""
        problems = []
        for file in filter(None, (self._bits, self._diagnostics)):
            if file is self._bits:
                data = b"".join(each.payload for each in messages if each.topic == "bits")
            else:
                data = b"".join(each.json + b"\n" for each in messages)
            try:
                file.write(data, keep_place=file is self._bits)
            except OSError as error:
                name = "standard output" if file.path == STDOUT else file.path
                problems.append(f"cannot write {name}: {error.strerror}")
        return problems
