"""One of the user's data sets, in any layout, checked against its recordings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from asrstruct.audio.htk_parameters import NOMINAL_RATE, ParameterKind, open_parameters
from asrstruct.audio.reader import AudioSource
from asrstruct.data import validation
from asrstruct.data.layouts.detection import read_listing
from asrstruct.data.layouts.listing import Recording, Segment, Transcript
from asrstruct.data.layouts.normalisation import as_meant, as_spoken
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.layouts.timed_transcripts import by_passage, within
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.frontend.precomputed import stored_deltas
from asrstruct.text.lexicon import Lexicon

_MAX_OVERSHOOT_SECONDS = 0.5
"""As in Kaldi, a segment that ends this little after its recording is cut short, not refused."""
_FAR_OVERSHOOT = 10  # times the length of a recording, which suggests another unit


@dataclass
class DataSet:
    """What could be read. ``seconds``, ``rates`` and ``recordings`` are by utterance id.

    ``kinds`` has the first origin of each kind of features, and under None that of audio.
    """

    transcripts: list[Transcript] = field(default_factory=list)
    utterances: list[Utterance] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    rates: dict[str, int] = field(default_factory=dict)
    recordings: dict[str, str] = field(default_factory=dict)
    kinds: dict[ParameterKind | None, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def read(
        cls,
        paths: Sequence[Path],
        options: ReadingOptions,
        problems: list[str],
        lexicon: Lexicon | None = None,
        needs_text: bool = True,
        may_skip: bool = False,
        as_written: bool = False,
    ) -> DataSet:
        """Without ``needs_text`` the set is to be transcribed. A recording that is not divided is
        then left unopened, with a rate of 0 and endless seconds. If it ``may_skip``, a long
        recording whose text cannot be read is a note, and not a problem. Words ``as_written``
        keep their capitals and punctuation."""
        listing = read_listing(paths, problems, needs_text, options)
        data = cls([*listing.transcripts.values()], notes=listing.notes)
        if may_skip and data.transcripts:
            data.notes += [f"Left out: {problem}." for problem in listing.skipped]
        else:
            problems += listing.skipped
        if listing.may_be_prose and needs_text and not as_written:
            data.transcripts, notes = by_passage(lambda t: as_spoken(t, lexicon), data.transcripts)
            data.notes += notes
        elif needs_text:
            data.transcripts = as_meant(data.transcripts)
        if needs_text:
            validation.check_has_words(data.transcripts, problems)
        divided = {s.recording.id for s in listing.segments.values() if s.start or s.end}
        probed: dict[str, tuple[int, float] | None] = {}
        for key, recording in listing.recordings.items():
            if recording.pipe and not options.allow_pipes:
                problems.append(
                    f"{recording.origin}: '{key}' is a shell pipe, which was not run; "
                    f"pass {options.advice('allow_pipes')} if you trust this file"
                )
            elif not needs_text and key not in divided:
                probed[key] = 0, math.inf
            else:
                probed[key] = data._probe(recording, problems)
        transcripts = {transcript.id: transcript for transcript in data.transcripts}
        is_guessed = "time_unit" in options.applied and options.time_unit is None
        advice = f"; if its times are not seconds, pass {options.advice('time_unit', 'UNIT')}"
        for key, segment in listing.segments.items():
            if found := probed.get(segment.recording.id):
                data._add(segment, transcripts.get(key), *found, problems, advice * is_guessed)
        return data

    def _probe(self, recording: Recording, problems: list[str]) -> tuple[int, float] | None:
        """The rate and the length in seconds."""
        try:
            if file := None if recording.pipe else open_parameters(recording.location):
                stored_deltas(file.kind)
                file.read(max(file.frames - 1, 0))
                self.kinds.setdefault(file.kind, recording.origin)
                return NOMINAL_RATE, file.seconds
        except InputError as error:
            problems.append(f"{recording.origin}: {error}")
            return None
        if found := validation.check_audio(_source(recording), recording.origin, problems):
            self.kinds.setdefault(None, recording.origin)
        return found

    def _add(
        self,
        segment: Segment,
        said: Transcript | None,
        rate: int,
        length: float,
        problems: list[str],
        advice: str,
    ) -> None:
        key, end = segment.id, length if segment.end is None else segment.end
        latest = length + max(_MAX_OVERSHOOT_SECONDS, segment.rounding)
        if end > latest or (segment.start and segment.start >= length):
            problems.append(
                f"{segment.origin}: segment '{key}' ({segment.start:g} to {end:g} s) runs past "
                f"the end of recording '{segment.recording.id}' at {length:.2f} s"
                + advice
                * (end > _FAR_OVERSHOOT * length)
            )
        elif said is not None:
            stop = end if end + segment.rounding < length else None
            source = replace(_source(segment.recording), start=segment.start, end=stop)
            speaker, (said, notes) = said.speaker or key, within(said, length)
            found = Utterance(
                key, source, said.words, speaker, speaker, said.origin, segment.origin
            )
            self.utterances.append(
                replace(found, passages=said.passages) if said.passages else found
            )
            self.notes += notes
            self.seconds[key] = (length if stop is None else stop) - segment.start
            self.rates[key] = rate
            self.recordings[key] = segment.recording.id


def _source(recording: Recording) -> AudioSource:
    return AudioSource(
        recording.location, pipe=recording.pipe, cwd=recording.cwd, channel=recording.channel
    )


def one_kind(sets: Sequence[DataSet], problems: list[str]) -> ParameterKind | None:
    """The kind of features that all the sets must share; None if they are audio."""
    origins: dict[ParameterKind | None, str] = {}
    for data in sets:
        origins |= {kind: origin for kind, origin in data.kinds.items() if kind not in origins}
    first, *others = origins or [None]
    problems += [
        f"{origins[kind]}: holds {kind or 'audio'}, but {origins[first]} holds {first or 'audio'}; "
        "all recordings must be audio, or features of one kind"
        for kind in others
    ]
    return first
