"""A speaker's speech, heard before recognition by a mixture whose gate sees speakers."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from asrstruct.heads.gate_inputs import SPEAKER_SECONDS
from asrstruct.scorespace.evidence import Evidence, Frames, Speaker


def _digest(samples: NDArray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(samples).data).digest()


class HeardSpeaker:
    """``frames`` gives each member's for some samples, and none if they are silent.

    It is called for as much of the ``speech`` as the gate hears, at ``frame_rate`` frames a second
    of the first model. Those frames are handed on to recognition, so no network runs twice.
    """

    def __init__(
        self,
        speech: Sequence[NDArray],
        frames: Callable[[NDArray], Sequence[Frames]],
        frame_rate: float,
    ) -> None:
        self._waiting: dict[bytes, Sequence[Frames]] = {}
        self._heard: list[Frames] = []
        left = SPEAKER_SECONDS * frame_rate
        for samples in speech:
            if left > 0 and (members := frames(samples)):
                self._waiting[_digest(samples)] = members
                self._heard.append(members[0])
                left -= len(next(iter(members[0].values())))
        self._speaker = Speaker(self._heard.copy, {})

    def taken(self, samples: NDArray) -> Sequence[Frames] | None:
        """Each member's frames of these samples, if they were heard. They are given only once."""
        return self._waiting.pop(_digest(samples), None) if self._waiting else None

    def name_in(self, evidence: Evidence) -> None:
        """As the speaker of all of the first member's batch."""
        speakers = [self._speaker] * len(evidence.space.lengths)
        evidence.speakers = speakers.copy
        if self._speaker.known:  # The gate has what it needs.
            self._heard.clear()
