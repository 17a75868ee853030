"""The one place where input is opened and decoded, and where text becomes numbers."""

from __future__ import annotations

import codecs
import io
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path

from dq_sync_ros.errors import DqSyncError, FileError
from dq_sync_ros.io import compression
from dq_sync_ros.io.output import PathLike

MAX_FILE_SIZE = 2 * 2**30  # bytes; a million 3D poses with two edges each take about half of it

_HEAD_SIZE = 4096
_OPENING_LINES = 50
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Marks that editors leave behind, also in the middle of files that were joined with `cat`.
_INVISIBLE = " \t\r\n\x1a\xa0\ufeff\u200b"
_TRAILING_COMMENT = re.compile(r"\s#")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_WHOLE = re.compile(r"([-+]?[0-9]{1,20})(?:[.,]0*)?")


@contextmanager
def opened(path: PathLike) -> Iterator[Source]:
    try:
        with open(path, "rb") as stream:
            yield Source(Path(path), stream)
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror or error}") from None


class Source:
    """An open input file. A binary format goes by `head` and `path`, and the rest is never read."""

    def __init__(self, path: Path, stream: io.BufferedReader) -> None:
        self.path = path
        with self._reading():
            self._stream = compression.unpacked(stream)
            self.head = self._stream.read(_HEAD_SIZE)
        self.compressed = self._stream is not stream
        self._stated = os.fstat(stream.fileno()).st_size  # zero for a pipe
        self.split: Callable[[str], list[str]] = str.split  # a format with cells sets its own

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (DqSyncError, MemoryError):
            raise
        except Exception as error:  # each decompressor has errors of its own
            cause = getattr(error, "strerror", None) or f"cannot unpack it: {error}"
            raise self.error(cause) from None

    @cached_property
    def data(self) -> bytes:
        """The whole file, unpacked, if it is within the limit."""
        blocks, size = [self.head], len(self.head)
        while max(size, self._stated) <= MAX_FILE_SIZE:
            with self._reading():
                blocks.append(self._stream.read(2**24))
            if not blocks[-1]:
                return b"".join(blocks)
            size += len(blocks[-1])
        what = "the file, once unpacked," if self.compressed else "the file"
        raise self.error(f"{what} is larger than the limit of {MAX_FILE_SIZE / 2**30:g} GiB")

    @cached_property
    def encoding(self) -> str | None:
        """None if the file is not text."""
        for mark, encoding in _BYTE_ORDER_MARKS:
            if self.head.startswith(mark):
                return encoding
        even, odd = self.head[::2].count(0), self.head[1::2].count(0)
        if not even + odd:
            return "utf-8"
        if abs(even - odd) > 0.4 * len(self.head):  # ASCII in UTF-16 has every other byte zero
            return "utf-16-be" if even > odd else "utf-16-le"
        return None

    def text(self) -> io.TextIOWrapper:
        """Numbers are ASCII, so a legacy code page can spoil only titles and comments."""
        if self.encoding is None:
            raise self.error("this is not a text file")
        return io.TextIOWrapper(io.BytesIO(self.data), self.encoding, errors="replace")

    def lines(self, comments: list[str] | None = None) -> Iterator[tuple[int, str]]:
        """The number and text of each line that holds data. Comment lines go into `comments`."""
        for number, raw in enumerate(self.text(), 1):
            line = raw.strip(_INVISIBLE)
            if line.startswith(("#", "//", "%")):
                if comments is not None:
                    comments.append(line)
            elif line := (_TRAILING_COMMENT.split(line, 1)[0] if "#" in line else line).strip():
                yield number, line

    @cached_property
    def opening(self) -> list[str]:
        """The first lines that hold data, by which to recognise a text format."""
        if self.encoding is None:
            return []
        return [line for _, line in islice(self.lines(), _OPENING_LINES)]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The fields of each line in a file of bare numbers, past its title if it has one."""
        started = False
        for number, line in self.lines():
            fields = line.split()
            started = started or is_numeric(fields)
            if started:
                yield number, fields

    def error(self, cause: str, line: int | None = None) -> FileError:
        return FileError(f"{place(self.path, line)}: {cause}")

    def numbers(self, fields: Sequence[str], line: int) -> list[float]:
        """Finite numbers, written with decimal points or decimal commas."""
        if not self._has_commas and "_" not in "".join(fields):
            try:
                values = list(map(float, fields))
                if math.isfinite(sum(values)):
                    return values
            except ValueError:
                pass
        return [self._number(field, line) for field in fields]

    def whole_number(self, field: str, line: int) -> int:
        """An id, never by way of a float: keys need all 64 bits."""
        if len(field) <= 20 and field.isdecimal():
            return int(field)
        match = _WHOLE.fullmatch(field)
        if not match or _GROUPED.fullmatch(field):
            raise self.error(f"the id {shown(field)} is not a whole number of 64 bits", line)
        return int(match[1])

    def _number(self, field: str, line: int) -> float:
        try:
            value = _to_float(field)
        except ValueError:
            raise self.error(f"{shown(field)} is not a number", line) from None
        if not math.isfinite(value):
            raise self.error(f"{shown(field)} is not a finite number", line)
        if _GROUPED.fullmatch(field) and self._decimal_marks - {field[-4]}:
            cause = (
                f"{shown(field)} may be a decimal or have a thousands separator, as the file has "
                "both points and commas in its numbers; write them all with a decimal point alone"
            )
            raise self.error(cause, line)
        return value

    @cached_property
    def _has_commas(self) -> bool:
        return b"," in self.data and "," in self._marks

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return {mark for mark, certain in self._marks.items() if certain}

    @cached_property
    def _marks(self) -> dict[str, bool]:
        """The marks inside the numbers, and whether each was seen where it must be decimal."""
        marks: dict[str, bool] = {}
        for _, line in self.lines():
            fields = self.split(line)
            if is_numeric(fields):
                for field in filter(_is_number, fields):
                    for mark in ".,":
                        if mark in field and not marks.get(mark):
                            marks[mark] = not _GROUPED.fullmatch(field)
        return marks


def _to_float(field: str) -> float:
    if "_" in field:  # Python alone reads 1_5 as 15
        raise ValueError(field)
    return float(field.replace(",", ".").replace("\N{MINUS SIGN}", "-"))


def _is_number(field: str) -> bool:
    try:
        _to_float(field)
    except ValueError:
        return False
    return True


def is_numeric(fields: Sequence[str]) -> bool:
    """Whether most fields are numbers, as in a line of data, even a broken one, but no title."""
    return 2 * sum(map(_is_number, fields)) > len(fields)


def place(path: PathLike, line: int | None) -> str:
    return f"{path}:{line}" if line else str(path)


def shown(field: str) -> str:
    """Text from a file, made safe and short for a message."""
    return repr(field if len(field) <= 40 else field[:40] + "...")
