"""The `--bits` and `--diagnostics` files."""

import contextlib
import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

from cu_receiver.errors import InputError
from cu_receiver.outputs.messages import Message
from cu_receiver.outputs.stderr import write_all

STDOUT = Path("-")


class OutputFile:
    """Opened at once, to fail early, but emptied only by the first write."""

    def __init__(self, path: Path, *, holds_bits: bool) -> None:
        self.path = path
        self.name = "standard output" if path == STDOUT else str(path)
        self._holds_bits = holds_bits
        self._untouched = True
        self._closed = False
        self._created = path != STDOUT and not os.path.lexists(path)
        self._end = 0
        try:
            self.fd = os.dup(1) if path == STDOUT else self._open()
        except OSError as error:
            raise InputError(self._describe(error)) from None
        self._regular = path != STDOUT and stat.S_ISREG(os.fstat(self.fd).st_mode)

    def share_of(self, messages: Sequence[Message]) -> bytes:
        if self._holds_bits:
            return b"".join(each.payload for each in messages if each.topic == "bits")
        return b"".join(each.json + b"\n" for each in messages)

    def write(self, data: bytes, *, after_bytes: int = 0) -> str | None:
        """Returns what went wrong, if anything did. A file then keeps no part of `data`.

        A file of bits has a hole for those, and for the `after_bytes` that never got here.
        """
        try:
            if self._regular:
                self._write_in_place(data, after_bytes)
            else:
                write_all(self.fd, data)
        except OSError as error:
            return self._describe(error)
        return None

    def reopen(self) -> str | None:
        """Go on at `path` if the file is no longer there, as after logrotate."""
        if not self._regular:
            return None
        try:
            descriptor = self._open()
            if not os.path.sameopenfile(descriptor, self.fd):
                descriptor, self.fd = self.fd, descriptor
                self._untouched = False
            os.close(descriptor)
            self._end = os.fstat(self.fd).st_size
        except OSError as error:
            return self._describe(error)
        return None

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        os.close(self.fd)
        if self._regular and self._untouched and self._created:
            self.path.unlink(missing_ok=True)

    def _open(self) -> int:
        return os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o666)

    def _write_in_place(self, data: bytes, after_bytes: int) -> None:
        if self._untouched:
            os.ftruncate(self.fd, 0)
            self._untouched, self._end = False, 0
        start = self._end + after_bytes * self._holds_bits
        self._end = start + len(data)
        try:
            os.lseek(self.fd, start, os.SEEK_SET)
            write_all(self.fd, data)
        except OSError:
            if not self._holds_bits:
                self._end = start
            os.ftruncate(self.fd, min(start, os.fstat(self.fd).st_size))
            raise

    def _describe(self, error: OSError) -> str:
        return f"cannot write {self.name}: {error.strerror}"


class OutputFiles(contextlib.ExitStack):
    """A run that is refused before its first message leaves both files as they were."""

    def __init__(self, bits: Path | None, diagnostics: Path | None) -> None:
        super().__init__()
        with contextlib.ExitStack() as opened:
            self._bits, self._diagnostics = (
                opened.enter_context(contextlib.closing(OutputFile(path, holds_bits=holds_bits)))
                if path
                else None
                for path, holds_bits in ((bits, True), (diagnostics, False))
            )
            self._refuse_clashes()
            self.push(opened.pop_all())

    def __iter__(self) -> Iterator[OutputFile]:
        return filter(None, (self._bits, self._diagnostics))

    def _refuse_clashes(self) -> None:
        bits, diagnostics = self._bits, self._diagnostics
        if bits and os.isatty(bits.fd):
            raise InputError("the bits would garble this terminal: send --bits to a file or a pipe")
        if bits and diagnostics and bits.path == diagnostics.path == STDOUT:
            raise InputError("only one of --bits and --diagnostics can go to standard output")

    def write(self, messages: Sequence[Message]) -> list[str]:
        """Write what can be written, and return a line for each file that failed."""
        return [problem for file in self if (problem := file.write(file.share_of(messages)))]
