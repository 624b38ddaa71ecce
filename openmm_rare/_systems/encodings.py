"""Decoding text files, in whichever encoding an editor has saved them."""

import codecs

UNKNOWN = "\N{REPLACEMENT CHARACTER}"  # stands for a byte of some code page, which cannot be told from the file

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def decoded(raw: bytes) -> str:
    """Return the text with plain line ends, and without byte-order marks or the Ctrl-Z that ends some old files."""
    text = raw.decode(_encoding(raw), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")


def wide_encoding(raw: bytes) -> str | None:
    """Return "UTF-16" or "UTF-32" if the bytes are in either, or else None."""
    encoding = _encoding(raw)
    return None if encoding.startswith("utf-8") else encoding[:6].upper()


def oddity(raw: bytes) -> str | None:
    """Describe why the bytes are not plain UTF-8, for an error message. Return None if they are."""
    if encoding := wide_encoding(raw):
        return f"is saved as {encoding}"
    if raw.startswith(codecs.BOM_UTF8):
        return "starts with a byte-order mark"
    before, found, _ = decoded(raw).partition(UNKNOWN)
    line = before.count("\n") + 1
    return f"has a character of another code page in line {line}" if found else None


def _encoding(raw: bytes) -> str:
    marked = next((encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)), None)
    zeros = "".join("x" if byte else "0" for byte in raw[:4])  # UTF-16 without a mark shows in its first two letters
    return marked or {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros, "utf-8")
