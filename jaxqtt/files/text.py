"""Reading text files as people and editors save them."""

import codecs
import difflib
import re
from collections.abc import Collection
from pathlib import Path

from jaxqtt.errors import InputError
from jaxqtt.files.storage import reading

MAX_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path, max_bytes: int = MAX_BYTES) -> list[str]:
    """The lines of a UTF-8, UTF-16 or UTF-32 file. Bytes of another code page become U+FFFD; see `require_decoded`."""
    with reading(path):
        if path.stat().st_size > max_bytes:
            raise InputError(f"such a file may have {max_bytes} bytes, and this one has {path.stat().st_size}")
        content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) // 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    text = content.decode(encoding, errors="replace").translate({0xFEFF: None, 0x200B: None, 0x1A: None})
    return re.split(r"\r\n|\r|\n", text)


def require_decoded(value: str) -> str:
    if "\ufffd" in value:
        raise InputError(f"{value!r} has characters in an unknown code page; save the file as UTF-8")
    return value


def nearest(word: str, known: Collection[str]) -> str:
    by_case = {name.lower(): name for name in known}
    return by_case[difflib.get_close_matches(word.lower(), by_case, n=1, cutoff=0)[0]]
