"""Another recogniser's lattices, checked once and then read by utterance."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file, save_file

from asrstruct.cluster.cache import Stages, digest
from asrstruct.corpora.corpus import Corpus
from asrstruct.errors import InputError
from asrstruct.evaluation.word_errors import count_errors
from asrstruct.io.progress import progress
from asrstruct.lattice import best_path, oracle_error
from asrstruct.lattice.io.matching import timed_lattices
from asrstruct.lattice.lattice import Lattice

_INDEX = "index.json"


@dataclass(frozen=True)
class GivenSettings:
    """The keys of ``space.given`` in ``conf/space/imported.yaml``, which explains them."""

    paths: Sequence[str] | str | None
    words: str | Path | None
    frame_shift: float

    def __post_init__(self) -> None:
        if not self.paths:
            raise InputError("space=imported needs space.given.paths=[FILE_OR_FOLDER,...]")
        if not self.frame_shift > 0:
            raise InputError(f"space.given.frame_shift must be positive, not {self.frame_shift}")

    @property
    def files(self) -> list[Path]:
        paths = self.paths if isinstance(self.paths, list | tuple) else [self.paths]
        return [Path(str(path)).expanduser() for path in paths]


def _stamps(path: Path) -> list[tuple[str, int, int]]:
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [
        (str(f.absolute()), f.stat().st_size, f.stat().st_mtime_ns) for f in files if f.exists()
    ]


class GivenLattices:
    """A lattice with times for every utterance of the corpus. ``words`` are all that they hold."""

    def __init__(self, settings: GivenSettings, corpus: Corpus, stages: Stages) -> None:
        tested = [u for part in corpus.test.values() for u in part]
        utterances = {u.id: u for u in [*corpus.train, *corpus.dev, *tested]}
        if len({(u.id, u.audio) for u in [*corpus.train, *corpus.dev, *tested]}) > len(utterances):
            raise InputError("lattices are found by utterance id, but two sets share an id")
        table = None if settings.words is None else Path(settings.words).expanduser()
        references = {u.id: u.words for u in tested}

        def build(folder: Path) -> None:
            entries, words, errors = {}, set[str](), np.zeros(2)
            found = timed_lattices(settings.files, utterances, table, settings.frame_shift)
            with progress("reading lattices", len(utterances)) as advance:
                for number, (name, lattice) in enumerate(found):
                    arrays = {k: v for k, v in vars(lattice).items() if isinstance(v, np.ndarray)}
                    save_file({k: v.copy() for k, v in arrays.items()}, folder / str(number))
                    rest = {k: v for k, v in vars(lattice).items() if k not in arrays}
                    (folder / f"{number}.json").write_text(json.dumps(rest))
                    entries[name] = number
                    words.update(lattice.symbols[1:])
                    if name in references:
                        errors[0] += count_errors(references[name], best_path(lattice).words).errors
                        errors[1] += oracle_error(lattice, references[name])[0]
                    advance()
            if missing := [u for name, u in utterances.items() if name not in entries]:
                raise InputError(
                    f"{missing[0].origin or 'the corpus'}: '{missing[0].id}' has no lattice in "
                    f"space.given.paths, nor have {len(missing) - 1} other utterances"
                )
            rates = 100 * errors / max(sum(map(len, references.values())), 1)
            index = {"entries": entries, "words": sorted(words), "rates": rates.tolist()}
            (folder / _INDEX).write_text(json.dumps(index))

        stamps = [_stamps(path) for path in [*settings.files, *([table] if table else [])]]
        self.key = digest(stamps, settings.frame_shift, sorted(utterances), references)
        self._folder = stages.run("given-lattices", self.key, build)
        index = json.loads((self._folder / _INDEX).read_text())
        self._entries: dict[str, int] = index["entries"]
        self.words: list[str] = index["words"]
        self.note = (
            "The given test lattices have {:.2f}% WER by their own scores, and {:.2f}% at best."
        ).format(*index["rates"])

    def __getitem__(self, name: str) -> Lattice:
        number = self._entries[name]
        rest = json.loads((self._folder / f"{number}.json").read_text())
        rest["symbols"] = tuple(rest["symbols"])
        return Lattice(**(rest | load_file(self._folder / str(number))))
