"""HTK's backslashes, which stand before a special character or before a byte in octal."""

from __future__ import annotations

import re

_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|.)", re.DOTALL)


def unescaped_bytes(text: str) -> bytes:
    """HTK knows no encoding, and writes each byte outside ASCII in octal."""
    return _ESCAPE.sub(lambda m: bytes([int(m[1], 8)]) if len(m[1]) == 3 else m[1], text.encode())
