"""An example's audio and spectrogram, in forms that every browser takes."""

from __future__ import annotations

import base64
import io
import struct
import zlib

import numpy as np
import soundfile
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from asrstruct.report.findings import Sound

_WINDOW, _HOP, _HERTZ_PER_ROW, _MOST_COLUMNS = 0.02, 0.005, 31.25, 1200
_ROWS, _SHADES, _LEAST_DB, _MOST_DB = 128, 24, 20, 55
_COLOURS = [
    (8, 8, 32),
    (62, 24, 112),
    (160, 46, 124),
    (240, 106, 84),
    (254, 196, 128),
    (255, 252, 214),
]


def _png(shades: NDArray) -> bytes:
    """(rows, columns) of indices into the palette."""

    def chunk(kind: bytes, content: bytes) -> bytes:
        body = kind + content
        return struct.pack(">I", len(content)) + body + struct.pack(">I", zlib.crc32(body))

    steps = np.linspace(0, len(_COLOURS) - 1, _SHADES)
    palette = [np.interp(steps, range(len(_COLOURS)), hue) for hue in np.transpose(_COLOURS)]
    rows = np.pad(shades, ((0, 0), (1, 0))).astype(np.uint8)  # each starts with "no filter"
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        [
            chunk(b"IHDR", struct.pack(">IIBBBBB", *shades.shape[::-1], 8, 3, 0, 0, 0)),
            chunk(b"PLTE", np.stack(palette, 1).astype(np.uint8).tobytes()),
            chunk(b"IDAT", zlib.compress(rows.tobytes())),
            chunk(b"IEND", b""),
        ]
    )


def spectrogram(samples: NDArray, rate: int) -> NDArray:
    """(frequencies, times) of shades, with half the rate at the top. High tones are lifted.

    The shades start at the background's level, so that speech stands out of noise.
    """
    width, size = round(_WINDOW * rate), round(rate / _HERTZ_PER_ROW)
    hop = max(round(_HOP * rate), -(-len(samples) // _MOST_COLUMNS))
    lifted = np.append(samples[:1], samples[1:] - 0.9 * samples[:-1])
    frames = sliding_window_view(np.pad(lifted, width // 2), width)[hop // 2 :: hop]
    power = np.abs(np.fft.rfft(frames * np.hanning(width), size)[:, 1:]) ** 2
    power = np.pad(power.reshape(len(power), _ROWS, -1).mean(2), ((1, 1), (0, 0)), "edge")
    levels = 10 * np.log10(sliding_window_view(power, 3, 0).mean(2) + 1e-12)
    floor, top = np.percentile(levels, [20, 99.8])
    span = np.clip(top - floor, _LEAST_DB, _MOST_DB)
    return np.rint(np.clip((levels - max(top - span, floor)) / span, 0, 1) * (_SHADES - 1)).T[::-1]


def _encoded(samples: NDArray, rate: int) -> tuple[str, bytes]:
    """MP3, since an Ogg file has a random serial number, and no two pages would be the same."""
    has_mp3, file = "MP3" in soundfile.available_formats(), io.BytesIO()
    peak = max(float(np.abs(samples).max()), 0.01)
    soundfile.write(file, 0.8 / peak * samples, rate, format="MP3" if has_mp3 else "FLAC")
    return "audio/mpeg" if has_mp3 else "audio/flac", file.getvalue()


def sound_of(samples: NDArray, rate: int, start: float, length: float) -> Sound | None:
    """The samples begin ``start`` seconds into an utterance. The rate is 8000 or 16000."""
    if len(samples) < _WINDOW * rate:
        return None
    audio_type, audio = _encoded(samples, rate)
    return Sound(
        start=start,
        end=start + len(samples) / rate,
        length=length,
        hertz=rate // 2,
        audio_type=audio_type,
        audio=base64.b64encode(audio).decode(),
        spectrogram=base64.b64encode(_png(spectrogram(samples, rate))).decode(),
    )
