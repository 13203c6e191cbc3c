"""Telling Windows-1252, which includes Latin-1, from damaged UTF-8 and from other code pages.

Any bytes are some text in Windows-1252, so the test is whether its words could be Western European.
"""

from __future__ import annotations

import re

_FROM_LATIN_1 = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)
}
# The letters beyond ASCII that one word may mix: French and Dutch, Spanish and Catalan, Portuguese,
# Italian, German, Swedish and Finnish, Estonian, Danish and Norwegian, Icelandic and Faroese.
_ALPHABETS = [
    frozenset(letters)
    for letters in (
        *("àâæçéèêëîïôöœùûüÿ", "áàçéèíïñóòúü", "áàâãçéêíóôõúü", "àèéìíîòóùú"),
        *("äöüßé", "åäöéšž", "äöõüšž", "æøåéèêóòô", "áðéíóúýþæöø"),
    )
]
_SMALL, _CAPITAL = "ß-öø-ÿœšž", "À-ÖØ-ÞŒŠŽŸ"
_LETTER = f"[A-Za-z{_SMALL}{_CAPITAL}]"
_WORD = re.compile(f"{_LETTER}+")
_ODD = re.compile(
    "[\x80-\x9f]"  # bytes that Windows-1252 leaves out
    f"|[{_SMALL}{_CAPITAL}]{{5}}"
    f"|[a-z{_SMALL[1:]}][{_CAPITAL}]"
    f"|{_LETTER}[€\u201aƒ„†‡\u02c6‰\u02dc¡¢¤¥¦§¨©¬¯±¶\xb8¹¼½¾¿÷]"
    f"|{_LETTER}[“”•™£ª«®°²³º»]{_LETTER}"
    f"|[ƒ\u02c6\u02dc¤¦¨¬¯\xb8³¹¼½¾÷]{_LETTER}"
    "|[\u201aƒ†‡\u02c6‰\u02dc¢-ª¬®-º¼-¾\xd7÷][\xa1-\xaa\xac-\xba\xbc-\xff]{2}"
)


def from_windows_1252(data: bytes) -> str:
    """The five bytes that it leaves out become control characters."""
    return data.decode("latin-1").translate(_FROM_LATIN_1)


def foreign_word(text: str) -> str | None:
    """The first word that no Western European language would have, if there is one."""
    for token in text.split():
        if not token.isascii() and (_ODD.search(token) or any(map(_is_odd, _WORD.findall(token)))):
            return token
    return None


def decode_word(data: bytes) -> str:
    """UTF-8, or else a Western word in Windows-1252. Any other raises ``UnicodeDecodeError``."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        if foreign_word(western := from_windows_1252(data)):
            raise
        return western


def _is_odd(word: str) -> bool:
    accented = [letter for letter in word.lower() if not letter.isascii()]
    # Only Icelandic has words, such as þú, of several letters and none from ASCII.
    if len(accented) == len(word) > 1 and not (len(word) < 4 and {"þ", "ð"} & {*accented}):
        return word.lower() != "çà"
    return not any(alphabet.issuperset(accented) for alphabet in _ALPHABETS)
