import itertools

import numpy as np
import pytest

from asrstruct.lattice import ConfusionNetwork, combine_networks, timed_words
from asrstruct.lattice.combination import _EMPTY, _cost, _merged, network_lattice
from asrstruct.lattice.confusion import Slot


def network(*slots):
    """From (start, posteriors)."""
    return ConfusionNetwork(
        tuple(
            Slot(
                dict(sorted({**own, "": 1 - sum(own.values())}.items(), key=lambda x: -x[1])),
                dict.fromkeys(own, (start, start + 0.5)),
            )
            for start, own in slots
        )
    )


def test_sure_systems_outvote_an_unsure_one():
    unsure = network((0, {"call": 0.6, "all": 0.4}), (1, {"a": 0.6}), (2, {"home": 1.0}))
    sure = network((0.2, {"all": 0.9, "call": 0.1}), (2, {"home": 0.7, "Rome": 0.3}))
    found = combine_networks([unsure, sure])
    assert found.decode() == ("all", "home")
    assert found.slots[1].posteriors == pytest.approx({"": 0.7, "a": 0.3})
    assert combine_networks([unsure, sure], [9, 1]).decode() == ("call", "a", "home")
    words = timed_words(network_lattice(found), scale=1.0)
    assert [word.word for word in words] == ["all", "home"]
    assert words[0][1:] == pytest.approx((0.18 / 1.3, 0.5 + 0.18 / 1.3, 0.65))


def alignments(ours, theirs):
    if not ours and not theirs:
        yield []
    for down, right in itertools.product(range(bool(ours) + 1), range(bool(theirs) + 1)):
        if down or right:
            pair = (ours[0] if down else _EMPTY, theirs[0] if right else _EMPTY)
            yield from ([pair, *rest] for rest in alignments(ours[down:], theirs[right:]))


@pytest.mark.parametrize("seed", range(10))
def test_the_alignment_is_the_cheapest_of_all(seed):
    rng = np.random.default_rng(seed)

    def random(count):
        shares = rng.dirichlet([0.5] * 4, count)[:, :3]
        own = (dict(zip("abc", row, strict=True)) for row in shares)
        return network(*zip(np.sort(rng.uniform(0, 3, count)), own, strict=True))

    ours, theirs = random(seed % 5), random(3)
    best = min(alignments(ours.slots, theirs.slots), key=lambda own: sum(_cost(*p) for p in own))
    found = combine_networks([ours, theirs]).slots
    assert sorted(slot.posteriors[""] for slot in found) == pytest.approx(
        sorted(_merged(*pair, 0.5).posteriors[""] for pair in best)
    )
