"""From a text file's bytes to UTF-8 with plain line ends."""

import codecs
import re
import warnings

from zoo.errors import InputError, InputWarning

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]
_SAMPLE = 200_000


def _marked(raw: bytes) -> str | None:
    """The encoding that a mark, or a zero in every other byte, gives away."""
    if name := next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None):
        return name
    even, odd = (raw[start:400:2].count(0) / max(len(raw[start:400:2]), 1) for start in (0, 1))
    if min(even, odd) < 0.1 and max(even, odd) > 0.6:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(raw: bytes, name: str) -> str:
    """A guess, and so always told."""
    words = b" ".join(
        dict.fromkeys(re.findall(rb"[^\n,;\t|]*[\x80-\xff][^\n,;\t|]*", raw[:_SAMPLE]))
    )
    guess = "cp1252"
    # Western words have an accent here and there; other scripts are runs of such bytes.
    if re.search(rb"[\x80-\xff]{4}", words):
        from charset_normalizer import from_bytes

        best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
        guess = best.encoding if best else guess
    warnings.warn(
        f"{name} is not UTF-8, and was read as {guess}: {words.decode(guess, 'replace')[:40]!r}. "
        "If that looks wrong, give --encoding, or zoo.File(path, encoding=...).",
        InputWarning,
        stacklevel=2,
    )
    return guess


def _is_utf8(raw: bytes) -> bool:
    try:
        return raw.isascii() or bool(raw.decode())
    except UnicodeDecodeError:
        return False


def as_utf8(raw: bytes, name: str, encoding: str | None) -> bytes:
    encoding = encoding or _marked(raw)
    if encoding is None and b"\0" not in raw and not _is_utf8(raw):
        encoding = _code_page(raw, name)
    if encoding:
        try:
            raw = raw.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(
                f"Cannot read {name} as {encoding} ({error}). Give its --encoding, or "
                "zoo.File(path, encoding=...)."
            ) from None
    if b"\0" in raw:
        raise InputError(f"{name} is not a text table. Save it as CSV in UTF-8.")
    raw = raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw
