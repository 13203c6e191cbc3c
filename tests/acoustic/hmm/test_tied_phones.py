import itertools
from dataclasses import asdict

import numpy as np
import pytest
import torch

from asrstruct.acoustic.gmm.alignment_passes import Aligned
from asrstruct.acoustic.gmm.phone_times import PhoneTimes
from asrstruct.acoustic.hmm.decision_tree import ContextStatistics, ContextTree
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.hmm.lexicon_counts import LexiconCounts, spoken_pronunciations
from asrstruct.acoustic.hmm.tied_phones import TiedPhones, phone_contexts
from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.acoustic.neural.hybrid import Hybrid
from asrstruct.frontend.derived import Stacked
from asrstruct.frontend.spectral import FeatureConfig
from asrstruct.kernels.cpu.beam_alignment import Occupancies
from asrstruct.kernels.dispatch import body
from asrstruct.segmental.hmm_set import pack

PRONUNCIATIONS = {"ab": [["a", "b"], ["a", "c", "b"]], "ba": [["b", "a"]], "c": [["c"]]}
MONOPHONES = Inventory.spell(PRONUNCIATIONS, 2, 1)
TRIPHONES = TriphoneInventory.untied(MONOPHONES, PRONUNCIATIONS, 2)


def tied(leaves=4):
    """Phone a sounds different at a word's end, and no other phone varies."""
    contexts = np.unique(
        [c for ways in phone_contexts(PRONUNCIATIONS) for w in ways for c in w], axis=0
    )
    means = (contexts[:, :1] + 5.0 * (contexts[:, [0, 2]] == 0).all(1, keepdims=True)).repeat(3, 1)
    statistics = 100 * np.concatenate([np.ones((len(means), 1)), means, means**2 + 1], 1)
    return TiedPhones.grow(PRONUNCIATIONS, ContextStatistics(contexts, statistics), leaves, 10)


def test_the_tree_parts_the_phone_that_varies_and_spells_the_words():
    inventory = tied()
    ((ab, acb), (ba,), (c,)), tree = inventory.chains, ContextTree(**inventory.tree)
    assert inventory.num_pdfs == 9 and ab[0] == acb[0] != ba[1] and ab[1] == ba[0]
    assert acb[1] == c[0]
    assert (1 + 2 * tree.pdfs(np.array(phone_contexts(PRONUNCIATIONS)[1][0]))).tolist() == ba


def test_a_transcripts_total_is_the_sum_over_its_ways_durations_and_pauses():
    inventory, frames = tied(), 5
    emissions = torch.randn(frames, 9, generator=torch.Generator().manual_seed(0)).double()
    terms = []
    for chain in inventory.chains[0]:
        units = [0, *chain, 0, *inventory.chains[2][0], 0]
        for spans in itertools.product(*(range(unit > 0, 4) for unit in units)):
            if sum(spans) == frames:
                pdfs = [
                    u + (u and t > 0) for u, n in zip(units, spans, strict=True) for t in range(n)
                ]
                terms.append(emissions[range(frames), pdfs].sum())
    hmm = pack([inventory.transcript_hmm([0, 2])[0]])
    found = body("alignment", emissions).align(emissions[None], hmm, torch.tensor([frames]))
    assert found[0].item() == pytest.approx(torch.stack(terms).logsumexp(0).item())


def spoken(inventory):
    """Four frames of pause, the long way of ab with its b drawn out, one frame of pause, and c."""
    places = [0] * 4 + [5, 6, 7, 8, 9, 9, 10, 10] + [11] + [12, 13, 13]
    own = inventory.chain_places([0, 2]).tolist()
    return np.array([own.index(place) for place in places]), np.array(own)


@pytest.mark.parametrize("inventory", [MONOPHONES, TRIPHONES])
def test_each_state_of_a_transcript_has_its_place_in_the_chains(inventory):
    words = [2, 0, 2, 1]
    row = [0, *(pdf for w in words for pdf in [*itertools.chain(*inventory.chains[w]), 0])]
    assert [row[at] for at in inventory.chain_places(words)] == inventory.transcript_hmm(words)[
        0
    ].pdfs


@pytest.mark.parametrize("inventory", [MONOPHONES, TRIPHONES])
def test_phone_times_take_the_likeliest_way_and_share_out_a_short_pause(inventory):
    states, pdfs = spoken(inventory)
    found = Occupancies(0.0, np.arange(16), states, np.ones(16), None, states)
    aligned = Aligned(0, [0, 2], np.zeros((16, 1)), None, pdfs, found)
    times = PhoneTimes.of(inventory, [[2, 3], [2], [1]], aligned)
    assert times.edges.tolist() == [0, 4, 6, 8, 12.5, 16]
    assert times.first_pdfs(tied(), [0, 2]).tolist() == [
        0,
        *tied().chains[0][1],
        *tied().chains[2][0],
    ]
    assert times.word_frames(2).tolist() == [8.5, 3.5]
    assert spoken_pronunciations(inventory, [0, 2], states).tolist() == [[0, 1, 1, 1], [2, 0, 1, 1]]


COUNTS = LexiconCounts(np.array([[0, 1, 1, 0], [2, 0, 0, 1]] * 9))


@pytest.mark.parametrize("inventory", [MONOPHONES, TRIPHONES, tied()])
def test_a_rare_way_costs_its_ratio_to_the_commonest(inventory):
    weighted = COUNTS.weigh(inventory, 2.0)
    initial = type(inventory)(**asdict(weighted)).topology(torch.device("cpu")).initial
    np.testing.assert_allclose(
        initial[initial.isfinite()], [-2 * np.log(10), 0, 0, 0, 0], atol=1e-3
    )
    assert weighted.phones(PRONUNCIATIONS) == inventory.phones(PRONUNCIATIONS)


def test_triphones_pay_for_a_pause_that_is_unusual_beside_their_word():
    sides = (np.array([0, 0, 2, 2]), np.array([0, 0, 0, 2]), np.array([0, 2, 0, 0]))
    plain, (own, _) = TRIPHONES.between(*sides)[0], COUNTS.weigh(TRIPHONES, 1.0).between(*sides)
    after = (own.final - plain.final)[own.offsets[1:] - 1].exp()
    np.testing.assert_allclose(after, [2 / 13, 11 / 13, 11 / 13, 11 / 13], atol=1e-3)
    before = own.initial[own.offsets[2:4]]
    assert before[0] < 0 < before[1]


def test_the_network_ignores_padding_and_sees_a_frame_further_for_each_layer():
    torch.manual_seed(0)
    features = Stacked.of([FeatureConfig(8000, "fbank", 4, deltas=0)], 3)
    model = Hybrid(tied(), features, 16, 3, network="tdnnf", rank=4, bottleneck=8).eval()
    frames = torch.randn(2, 20, 12, requires_grad=True)
    together = model(frames, torch.tensor([20, 9]))
    torch.testing.assert_close(together[1, :9], model(frames[1:, :9], torch.tensor([9]))[0])
    together[0, 10, 0].backward()
    assert frames.grad[0].any(1).nonzero().flatten().tolist() == [*range(7, 14)]


def test_stacking_repeats_the_last_frame():
    features = Stacked.of([FeatureConfig(8000, "fbank", 4, deltas=0)], 3)
    frames = torch.arange(4.0)[:, None].expand(-1, 4)
    assert features.convert(frames)[:, ::4].tolist() == [[0, 1, 2], [3, 3, 3]]
    assert features.convert(frames[:0]).shape == (0, 12)
