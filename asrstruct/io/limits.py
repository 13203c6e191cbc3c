"""The limits on what is read, far above real use. ``docs/formats.md`` states them."""

from __future__ import annotations

TEXT_BYTES = 256 << 30  # of a text file, and of what any packed file unpacks to
LINE_CHARACTERS = 1 << 27
NESTING = 100  # brackets within brackets, or files that name further files
# No stretch of this many unpacked bytes may come from fewer than 1 / PACKING_RATIO as many.
PACKING_STRETCH = 32 << 20
PACKING_RATIO = 200

SAMPLE_RATES = range(1000, 768_001)
AUDIO_HOURS = 240
SAMPLES_IN_MEMORY = 1 << 31  # of audio that is read whole, not a block at a time
# Beyond PACKING_STRETCH samples, a file may give no more than this many for each of its bytes.
SAMPLES_PER_BYTE = 1000
