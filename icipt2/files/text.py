"""The one place where a user's file becomes text, however it was compressed or saved."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from ..errors import InputError
from .reading import raise_if_system_fault

DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and web pages put in place of a blank, a minus, or nothing.
LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None, "\ufeff": None})


def _encoding(head: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if len(head) >= 4 and head[0::2].strip(b"\0") and not head[1::2].strip(b"\0"):
        return "utf-16-le"
    if len(head) >= 4 and head[1::2].strip(b"\0") and not head[0::2].strip(b"\0"):
        return "utf-16-be"
    return "utf-8-sig"


def plain(text: str) -> str:
    """Return the text with the special blanks and minus signs of word processors replaced by ASCII."""
    return text if text.isascii() else text.translate(LOOKALIKES)


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Yield a file as text, whatever its compression and encoding.

    Bytes that do not decode become U+FFFD, which is harmless in a comment and an error anywhere else.
    """
    try:
        with ExitStack() as stack:
            stream = stack.enter_context(path.open("rb"))
            for magic, decompress in DECOMPRESSORS.items():
                if stream.peek(8).startswith(magic):
                    stream = stack.enter_context(decompress(stream))
                    break
            yield io.TextIOWrapper(stream, _encoding(stream.peek(8)[:8]), errors="replace")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Paths in an input are relative to the input file.") from None
    except EOFError:
        raise InputError(f"{path}: the compressed file was cut short. Copy or compress it again.") from None
    except (OSError, zlib.error, lzma.LZMAError, UnicodeError) as error:
        raise_if_system_fault(path, error)
        reason = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise InputError(f"{path}: cannot be read: {reason}. Check the path and the file.") from None
