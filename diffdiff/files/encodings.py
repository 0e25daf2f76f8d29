"""From bytes to text: Unicode in its forms, or a Windows code page."""

import codecs
import re

from diffdiff.errors import DataError, Notes
from diffdiff.files.form import Form
from diffdiff.files.names import loosely

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # it begins as the mark of UTF-16 does
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# The most common first.
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 932, 936, 949, 950)
]
_HEAD = 2**16  # bytes
_WORDS = 2_000
_NOT_TEXT = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def decode(data: bytes, form: Form, notes: Notes) -> str:
    """The text, without the marks at either end, and without the NULs that pad some fields."""
    encoding, is_guess = form.encoding or _unicode_form(data), False
    if encoding is None:
        encoding, is_guess = _code_page(data, form), True
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        raise DataError(f"The file is not {encoding} text: {error}. Name its `encoding`.") from None
    if len(_NOT_TEXT.findall(head := text[:_HEAD])) > len(head) / 20:
        raise _not_a_table()
    if is_guess:
        word = re.search(r"\w{0,12}[^\x00-\x7f]\w{0,12}", text)
        notes.warn(
            f"The file is not Unicode, and was read as {encoding}, which gives {word and word[0]!r}. If that "
            "is wrong, name its `encoding`."
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")


def _unicode_form(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = (data[start:_HEAD:2].count(0) for start in (0, 1))
    if abs(even - odd) > len(data[:_HEAD]) / 8:  # digits and separators take two bytes, of which one is 0
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8" if _decodes(data, "utf-8") else None


def _code_page(data: bytes, form: Form) -> str:
    """The one that spells the wanted names; and of several, that whose words look most like a language."""
    import chardet

    pages = [page for page in _CODE_PAGES if _decodes(data, page)]
    if not pages:
        raise _not_a_table()
    names = [loosely(name) for name in form.columns or () if not name.isascii()]
    heads = {page: loosely(data[:_HEAD].decode(page, "ignore")) for page in pages}
    pages = [page for page in pages if all(name in heads[page] for name in names)] or pages
    start = re.search(rb"[\x80-\xff]", data)
    stretch = data[max(start.start() - 100, 0) if start else 0 :][: 16 * _HEAD]
    words = (word for word in re.split(rb"[\x00-\x2f;]+", stretch) if not word.isascii())
    sample = b" ".join(list(dict.fromkeys(words))[:_WORDS])
    if not re.search(r"(?![a-zµ])[^\W\d²³]", sample.decode(pages[0], "ignore").lower()):
        return pages[0]  # signs alone, such as £, tell nothing
    likeliest = chardet.detect(
        sample, include_encodings=pages, no_match_encoding=pages[0], compat_names=False
    )
    words_read = sample.decode(likeliest["encoding"] or pages[0], "ignore")
    return next((page for page in pages if sample.decode(page, "ignore") == words_read), pages[0])


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _not_a_table() -> DataError:
    return DataError(
        "The file is not text, and not an Excel, Stata or Parquet file. Save it as one of these; or, if it "
        "is text, name its `encoding`."
    )
