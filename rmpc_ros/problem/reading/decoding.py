"""From a file on disk to text, however an editor saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import ProblemError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins like the mark of UTF-16, so it goes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ODD_SPACES = re.compile("[\u00a0\u2002-\u200a\u202f\u3000]")
_INVISIBLE = re.compile("[\u200b\u2060\ufeff]")
_STRAY = re.compile("[\udc80-\udcff]")  # how surrogateescape keeps a byte that is not UTF-8
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ufffe\uffff]")


def read_text(path: Path) -> tuple[str, bool]:
    """The file's text with Unix line ends, and whether its code page had to be guessed."""
    source = str(path)
    try:
        with path.open("rb") as file:
            raw = file.read(capacity.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ProblemError(f"cannot read the file: {cause}", source) from None
    if len(raw) > capacity.FILE_BYTES:
        raise ProblemError(f"the file is larger than {capacity.FILE_BYTES:,} bytes", source)

    encoding = _marked_encoding(raw)
    guessed = False
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            cause = f"damaged {encoding} text at byte {error.start}; save the file again as UTF-8"
            raise ProblemError(cause, source) from None
        text, guessed = _STRAY.sub(_as_windows_1252, raw.decode(errors="surrogateescape")), True

    text = re.sub("\r{1,2}\n|\r", "\n", text.rstrip("\x1a\x00"))
    if guessed:  # a comment in another code page may pass for a UTF-8 control or line break
        text = re.sub("[\x80-\x9f\u2028\u2029]", "\ufffd", text)
    text = _INVISIBLE.sub("", _ODD_SPACES.sub(" ", text))
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        cause = f"expected YAML text, found the control character {control.group()!r}"
        raise ProblemError(cause, source, line)
    return text, guessed


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray.group().encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, YAML tells the encoding by the zero bytes of the first character.
    zeros = "".join("x" if byte else "0" for byte in raw[:4])
    patterns = {"000x": "utf-32-be", "x000": "utf-32-le", "0x0x": "utf-16-be", "x0x0": "utf-16-le"}
    return patterns.get(zeros)
