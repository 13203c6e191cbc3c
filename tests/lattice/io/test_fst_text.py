import numpy as np
import pytest

from asrstruct.errors import InputError
from asrstruct.lattice.io import fst_text


@pytest.mark.parametrize("states", [1, 10, 11, 1200])
def test_every_arc_and_final_state_has_its_line(tmp_path, monkeypatch, states):
    monkeypatch.setattr(fst_text, "_BYTES_AT_ONCE", 100)
    rng, symbols = np.random.default_rng(0), ["", "a", "Straße", "o'clock", "never used"]
    sources = np.repeat(np.arange(states), rng.choice([0, 0, 1, 20], states))
    labels, targets, costs = rng.integers([1, 0, 0], [4, states, 120], (len(sources), 3)).T
    offsets, finals = np.searchsorted(sources, np.arange(states + 1)), rng.integers(-1, 3, states)
    fst_text.write_acceptor(tmp_path / "a", offsets, labels, targets, costs, finals, symbols)
    arcs = zip(sources, targets, labels, costs, strict=True)
    lines = [f"{source} {target} {symbols[label]} {cost}\n" for source, target, label, cost in arcs]
    lines += [f"{state} {cost}\n" for state, cost in enumerate(finals) if cost >= 0]
    assert (tmp_path / "a").read_text(encoding="utf-8") == "".join(lines)


def test_a_word_with_a_space_is_refused(tmp_path):
    arrays = map(np.array, ([0, 1, 1], [1], [1], [0], [-1, 0]))
    with pytest.raises(InputError, match="cannot hold the word 'New York'"):
        fst_text.write_acceptor(tmp_path / "a", *arrays, ["", "New York"])
    assert not list(tmp_path.iterdir())
