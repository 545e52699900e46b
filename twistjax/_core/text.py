"""Text files, however an editor or a spreadsheet saved them."""

import re

import charset_normalizer

# Numbers are ASCII, so which code page it is matters only to names. Latin-1 takes the bytes that cp1252 lacks.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
# What word processors put in place of quotes, the minus sign and the space, and marks that cannot be seen.
PLAIN = str.maketrans("“”„‘’−–\u00a0", '"""\'\'-- ', "\ufeff\u200b\x1a")


def encoding_of(data: bytes) -> str:
    """The likeliest encoding of these bytes, which must not end within a character. Raises if they are not text."""
    # A table of numbers looks like noise to it, so its threshold for noise is lifted.
    found = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1, preemptive_behaviour=False).best()
    if found is None or re.search("[\0-\x08]", str(found)[:4096]):
        raise ValueError("this is not text. Save a run as CSV, and a vehicle as TOML.")
    return "utf_8_sig" if found.encoding == "utf_8" else found.encoding
