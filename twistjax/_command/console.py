"""Keep the output readable on a console that lacks some of its characters."""

import codecs
import sys
import unicodedata

_HANDLER = "twistjax.spell"
_PLAIN = {"²": "^2", "–": "-", "−": "-", "×": "x"}


def spell_out_what_is_missing() -> None:
    """Have both streams write `omega` for a ω that they cannot encode, and so on."""
    codecs.register_error(_HANDLER, _spelled)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=_HANDLER)


def _spelled(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


def _spelling(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER "):
        return name.split()[-1].lower()
    if name.startswith("GREEK CAPITAL LETTER "):
        return name.split()[-1].title()
    return _PLAIN.get(character) or ascii(character)[1:-1]
