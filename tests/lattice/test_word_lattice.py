import numpy as np
import pytest
from word_graphs import described, random_lattice

from asrstruct.lattice.lattice import GraphError, Lattice, number_words


def build(arcs, start, end):
    sources, targets = zip(*arcs, strict=True)
    zeros = [0] * len(arcs)
    return Lattice.from_arcs(sources, targets, zeros, [""], zeros, zeros, start, end)


def test_any_numbering_gives_the_same_paths_without_dead_arcs():
    for seed in range(40):
        lattice, rng = random_lattice(seed), np.random.default_rng(seed)
        end = lattice.num_nodes - 1
        names, order = rng.permutation(end + 4), rng.permutation(len(lattice.labels) + 3)
        times = np.empty(end + 4)
        times[names] = [*lattice.times, 0, 0, 0]
        built = Lattice.from_arcs(
            names[[*lattice.sources, 0, end + 2, end]][order],
            names[[*lattice.targets, end + 1, 0, end + 3]][order],
            np.append(lattice.labels, [1, 1, 1])[order],
            lattice.symbols,
            *(np.append(scores, [1, 1, 1])[order] for scores in (lattice.acoustic, lattice.graph)),
            *(names[0], names[end], times),
        )
        assert described(built) == described(lattice)
        assert (len(built.labels), len(built.times)) == (len(lattice.labels), end + 1)
        assert (built.sources < built.targets).all() and (np.diff(built.sources) >= 0).all()


@pytest.mark.parametrize(
    ("arcs", "culprits"),
    [([(3, 4), (2, 3), (0, 1), (1, 2), (2, 1)], {3, 4}), ([(0, 1), (1, 4), (1, 1)], {2})],
)
def test_a_cycle_is_blamed_on_one_of_its_arcs(arcs, culprits):
    with pytest.raises(GraphError, match="cycle") as caught:
        build(arcs, 0, 4)
    assert caught.value.arc in culprits


def test_a_gap_is_blamed_on_the_first_arc_after_it():
    with pytest.raises(GraphError, match="disconnected") as caught:
        build([(0, 1), (3, 4), (2, 3)], 0, 4)
    assert caught.value.arc == 2


def test_markers_and_noises_are_no_words():
    silent = "!NULL <s> </s> !SENT_START !SENT_END !ENTER !EXIT <eps> <sil> !SIL [noise] ++UM++"
    labels, symbols = number_words([*silent.split(), "sil", "<unk>", "null", "c++"])
    assert [symbols[label] for label in labels] == [""] * 12 + ["sil", "<unk>", "null", "c++"]
