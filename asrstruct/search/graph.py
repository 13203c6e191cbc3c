"""The first pass's decoding graph: HMMs, a lexicon and an n-gram model in one transducer.

``graph_stages`` makes G, L and min(det(L o G)) with kaldilm and kaldifst, and ``graph_hmms`` puts
HMMs in place of the phones. Input labels name a pdf, and say whether the frame starts a word or a
silence. Output label ``w + 1`` is word ``w``, and lies somewhere within the word's frames.

For triphones, windows of three phones take the place of LG's labels in between. A word's label then
comes up to one phone before its frames, which ``raw_lattice`` allows.
"""

from __future__ import annotations

import json
import math
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.io.atomic import atomic_file, write_text
from asrstruct.io.json_file import read_json, require_version
from asrstruct.lm.arpa_writer import write_arpa
from asrstruct.search.graph_arrays import map_transducer, write_transducer
from asrstruct.search.graph_hmms import INSIDE, NUM_ROLES, SILENCE, WORD, Labels, expand_hmms
from asrstruct.search.graph_stages import ARPA, RESULT, WINDOWS, Lexicon, run_stages, word_symbols

if TYPE_CHECKING:
    from asrstruct.kernels.structures import Topology
    from asrstruct.lm.model import NgramModel

InContext = Callable[[NDArray, NDArray], tuple["Topology", NDArray]]
_VERSION = 1
_FST, _DESCRIPTION = "graph.fst", "graph.json"


class DecodingGraph:
    """A graph whose paths cost -(ln P(words) + scale * HMM transition weights).

    Back-off is an epsilon arc, so a word sequence takes the best of its listed and its backed-off
    probabilities. ``arrays`` is the graph, mapped from its file.
    """

    def __init__(self, path: Path, labels: Labels) -> None:
        self.labels, self._path = labels, path
        self.arrays = map_transducer(path)

    def __reduce__(self) -> tuple[type[DecodingGraph], tuple[Path, Labels]]:
        """Another process opens the same file, so this is for graphs that were loaded."""
        return type(self), (self._path, self.labels)

    @classmethod
    def build(
        cls,
        hmms: Topology,
        lexicon: Lexicon,
        lm: NgramModel,
        scale: float,
        in_context: InContext | None = None,
    ) -> DecodingGraph:
        """Compile a graph, in the system's temporary folder.

        Args:
            hmms: one HMM for each phone, and last the silence, which the grammar does not see and
                which may repeat before, between and after words.
            lexicon: for each of ``lm.words``, its pronunciations as unit numbers. A word that has
                none is left out.
            lm: a model of any order.
            scale: the factor on the HMMs' transition weights.
            in_context: from (n, 3) units and whether each opens a word, gives HMMs to use in place
                of ``hmms``, and the one for each window's middle.
        """
        num_units = len(hmms.offsets) - 1
        _check(lexicon, len(lm.words), num_units, scale)
        pronunciations = [
            [[_label(u, INSIDE if at else WORD) for at, u in enumerate(phones)] for phones in entry]
            for entry in lexicon
        ]
        silence, backoff = _label(num_units - 1, SILENCE), _label(num_units, INSIDE)
        with tempfile.TemporaryDirectory(prefix="asrstruct-", ignore_cleanup_errors=True) as name:
            folder = Path(name)
            write_arpa(folder / ARPA, lm, word_symbols(len(lexicon)))
            run_stages(folder, pronunciations, silence, backoff, bool(in_context))
            phones = map_transducer(folder / RESULT)
            if not len(phones.states):
                raise InputError(f"{lm.path}: allows no sentence of the words in the lexicon")
            if in_context is None:
                units, roles = np.divmod(np.arange(-1, phones.arcs["input"].max()), NUM_ROLES)
                units[backoff:] = -1
            else:
                windows = json.loads((folder / WINDOWS).read_text(encoding="ascii"))
                hmms, units, roles = _of_windows(windows, num_units - 1, in_context)
            expanded, labels = expand_hmms(phones, units, roles, hmms, scale)
            write_transducer(folder / _FST, expanded)
            del phones, expanded
            return cls(folder / _FST, labels)

    def save(self, folder: Path) -> None:
        """Write ``graph.fst``, which OpenFst's tools read, and ``graph.json``."""
        pdfs, roles = self.labels.pdfs.tolist(), self.labels.roles.tolist()
        description = {"version": _VERSION, "pdfs": pdfs, "roles": roles}
        with atomic_file(folder / _FST) as partial:
            write_transducer(partial, self.arrays)
            description["bytes"] = partial.stat().st_size
            description["crc32"] = _checksum(partial, description)
        write_text(folder / _DESCRIPTION, json.dumps(description))

    @classmethod
    def load(cls, folder: Path) -> DecodingGraph:
        """Read what ``save`` wrote. Only a file of the right size and checksum is searched."""
        path = folder / _FST
        try:
            description = read_json(folder / _DESCRIPTION)
            require_version(folder / _DESCRIPTION, description, _VERSION)
            if (size := path.stat().st_size) != description["bytes"]:
                raise InputError(f"{path}: damaged: {size} bytes, not {description['bytes']}")
            if _checksum(path, description) != description["crc32"]:
                raise InputError(f"{path}: damaged: it does not agree with {_DESCRIPTION}")
            return cls(path, Labels(np.array(description["pdfs"]), np.array(description["roles"])))
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be read: {error.strerror}") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{folder / _DESCRIPTION}: damaged: it describes no graph") from None


def _label(unit: int, role: int) -> int:
    """A phone's label in L."""
    return 1 + NUM_ROLES * int(unit) + role


def _of_windows(
    windows: list[list[int]], silence: int, in_context: InContext
) -> tuple[Topology, NDArray, NDArray]:
    """The HMMs, and the unit and the role of each label."""
    real = [label for label, window in enumerate(windows) if len(window) == 3]
    labels = np.array([windows[label] for label in real], np.int64).reshape(-1, 3)
    around, parts = np.divmod(np.where(labels, labels, _label(silence, SILENCE)) - 1, NUM_ROLES)
    units, roles = np.full(len(windows), -1), np.zeros(len(windows), np.int64)
    hmms, units[real] = in_context(around, parts == WORD)
    roles[real] = parts[:, 1]
    return hmms, units, roles


def _check(lexicon: Lexicon, num_words: int, num_units: int, scale: float) -> None:
    if not 0 < scale < math.inf:
        raise ValueError(f"scale must be a positive number, not {scale}")
    if len(lexicon) != num_words:
        raise ValueError(f"the lexicon has {len(lexicon)} words, the language model {num_words}")
    for word, variants in enumerate(lexicon):
        for phones in variants:
            if not len(phones) or not all(0 <= unit < num_units for unit in phones):
                raise ValueError(
                    f"lexicon[{word}] must use units 0 to {num_units - 1}, not {phones}"
                )


def _checksum(path: Path, description: dict[str, Any]) -> int:
    """CRC-32 of the label tables and the file."""
    value = zlib.crc32(json.dumps([description["pdfs"], description["roles"]]).encode())
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            value = zlib.crc32(block, value)
    return value
