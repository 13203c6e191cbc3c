"""A CTC network's outputs as emissions, and its collapsing rule as word HMMs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from asrstruct.acoustic.hmm.inventory import Inventory, WordPronunciations
from asrstruct.acoustic.model import AcousticModel, Information
from asrstruct.frontend.base import FrontEnd
from asrstruct.segmental.hmm_set import Hmm

_BLANK = 0
_DELIMITER = "|"


@dataclass(frozen=True)
class CtcInventory(Inventory):
    """Pdf 0 is the blank, and pdf 1 the word delimiter if ``silence_pdfs`` is 2.

    A chain lists the letters, a blank between two that are the same, and the delimiter. Letters
    and blanks repeat, and any letter may be followed by blanks. A word ends with the first frame
    of its delimiter; later ones are silence. All transitions weigh nothing. Where there is no
    delimiter, the blanks after a whole word are silence too; after a phone, they are its own.
    """

    whole_words: bool = True

    @classmethod
    def of_letters(
        cls, pronunciations: WordPronunciations, letters: Sequence[str], has_delimiter: bool
    ) -> CtcInventory:
        """``letters`` become the pdfs after the blank and the delimiter."""
        silence = 1 + has_delimiter
        states = {letter: [pdf] for pdf, letter in enumerate(letters, silence)}
        empty = cls([], [], silence, list(range(silence + len(letters))), [])
        chains = [[empty._chain(v, states) for v in own] for own in pronunciations.values()]
        return replace(empty, words=list(pronunciations), chains=chains)

    def _chain(self, phones: Sequence[str], states: Mapping[str, list[int]]) -> list[int]:
        chain: list[int] = []
        for pdf in (states[phone][0] for phone in phones):
            chain += [_BLANK] * (chain[-1:] == [pdf]) + [pdf]
        return chain + [1] * (self.silence_pdfs - 1)

    def _add_word(self, hmm: Hmm, word: int) -> list[tuple[int, int, float]]:
        ends = []
        for chain in self.chains[word]:
            first, before = len(hmm.pdfs), list[int]()
            for pdf, following in zip(chain, [*chain[1:], None], strict=True):
                state = len(hmm.pdfs)
                hmm.pdfs.append(pdf)
                hmm.arcs += [(source, state, 0.0) for source in before]
                before = [state]
                if pdf == _BLANK or pdf >= self.silence_pdfs:
                    hmm.arcs.append((state, state, 0.0))
                ends_word = following is None and self.whole_words
                if pdf >= self.silence_pdfs and following != _BLANK and not ends_word:
                    hmm.pdfs.append(_BLANK)
                    hmm.arcs += [(state, state + 1, 0.0), (state + 1, state + 1, 0.0)]
                    before.append(state + 1)
            ends += [(first, last, 0.0) for last in before]
        return ends

    def _add_silence(self, hmm: Hmm) -> list[tuple[int, int, float]]:
        return [(first, last, 0.0) for first, last, _ in super()._add_silence(hmm)]

    def _cut(self, chain: list[int], phones: Sequence[str]) -> list[tuple[str, list[int]]]:
        pieces: list[list[int]] = []
        for pdf in chain:
            if pdf == _BLANK:
                pieces[-1].append(pdf)
            else:
                pieces.append([pdf])
        return list(zip([*phones, _DELIMITER], pieces, strict=False))

    def phones(self, pronunciations: WordPronunciations) -> tuple[Inventory, list[list[list[int]]]]:
        letters, lexicon = super().phones(pronunciations)
        return replace(self, words=letters.words, chains=letters.chains, whole_words=False), lexicon


class Ctc(AcousticModel):
    """Reads pdf p from feature ``columns[p]``. The last ``hidden`` features are an inner layer."""

    inventory_type: ClassVar[type[Inventory]] = CtcInventory

    def __init__(
        self, inventory: Inventory, front_end: FrontEnd, columns: list[int], hidden: int = 0
    ) -> None:
        super().__init__(inventory, front_end, columns=columns, hidden=hidden)
        self._columns, self._hidden = columns, hidden

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        return features[..., self._columns]

    def layer_sizes(self) -> dict[str, int]:
        return {"posteriors": len(self._columns), "hidden": self._hidden}

    def layer(self, name: str, features: Tensor, lengths: Tensor) -> Tensor:
        if name == "posteriors":
            return self(features, lengths).exp()
        return features[..., features.shape[-1] - self._hidden :]

    def information(self) -> dict[str, Information]:
        """The output layer's weights, where the hidden layer is kept, and its bias."""
        diagonal = self.centre.new_ones(1, len(self._columns), self._hidden + 1)
        return {"output": Information(diagonal)}

    def moved(
        self, changes: Mapping[str, Tensor], pdfs: Tensor, features: Tensor, lengths: Tensor
    ) -> Tensor:
        change, hidden = changes["output"][0], self.layer("hidden", features, lengths)
        shift = torch.nn.functional.linear(hidden, change[:, :-1]) + change[:, -1]
        return self(features, lengths)[..., pdfs] + shift
