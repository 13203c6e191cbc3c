import math

import pytest
import torch
from enumeration import log_sum, state_paths
from toys import inventory

from asrstruct.acoustic.durations import Durations
from asrstruct.lm.bigram import word_loop
from asrstruct.spaces.dense import DenseSpace


def test_word_states_are_shared_between_pronunciations_and_know_their_phones():
    words = inventory()
    assert words.chains == [[[4, 5], [4]], [[3]], [[3, 2]]]
    assert words.parents == [0, 1, 2, 3, 2, 3]


@pytest.mark.parametrize("transcript", [[], [1], [0, 2], [1, 1]])
def test_training_and_recognition_use_the_same_hmm(transcript):
    torch.manual_seed(0)
    words = inventory()
    emissions = torch.randn(1, 4, words.num_pdfs, dtype=torch.float64)
    space = DenseSpace.over(torch.tensor([4]), 4, 4, word_loop(3).double(), [transcript])
    scores = space.likelihoods(emissions, words.hmms.topology(emissions.device))
    total = space.weighted(scores, torch.tensor(0.0)).reference().total()
    paths = state_paths(words.transcript_hmm(transcript)[0], emissions[0])
    assert float(total) == pytest.approx(log_sum(weight for _, weight in paths))


def test_the_bound_on_durations_follows_the_alignments_but_not_one_outlier():
    durations = Durations.estimate(inventory(), {0: [20.0] * 2000 + [900.0], 1: [20.0] * 50})
    assert 20 < durations.longest < 25
    assert math.exp(durations.log_means[2]) == pytest.approx(40, rel=0.02)
