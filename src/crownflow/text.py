"""Text as editors and spreadsheets save it."""

import codecs

LEGACY_NOTE = "it is not UTF-8, so it was read as Windows-1252. If accents look wrong, save it as UTF-8."
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Byte by byte, since a file that two programs have edited may hold both encodings."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("crownflow-cp1252", _as_cp1252)


def encoding_of(start: bytes) -> str:
    """Going by a file's first bytes. A legacy code page cannot be told from UTF-8 by them."""
    if encoding := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return encoding
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4:  # UTF-16 without a mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed. Raises UnicodeDecodeError."""
    if (encoding := encoding_of(data)) != "utf-8-sig":
        return data.decode(encoding), False
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8"), False
    except UnicodeDecodeError:
        return data.decode("utf-8", "crownflow-cp1252"), True
