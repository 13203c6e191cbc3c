from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from toys import RATE, TONES, speak

from asrstruct.acoustic.gmm.baum_welch import BaumWelch, leave_out
from asrstruct.acoustic.gmm.flat_start import (
    GmmSettings,
    TriphoneSettings,
    train_triphones,
    train_word_states,
)
from asrstruct.audio.reader import AudioSource
from asrstruct.data.feature_store import FeatureStore
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.frontend.spectral import FeatureConfig

FEATURES = FeatureConfig(RATE, num_ceps=6, deltas=0, normalize="none")
PRONUNCIATIONS = {word: [[str(hertz) for hertz in tones]] for word, tones in TONES.items()}
SETTINGS = GmmSettings(
    gaussians=1,
    passes=3,
    min_frames=5,
    variance_floor=1e-3,
    smoothing=1e-3,
    states_per_phone=2,
    silence_states=1,
    min_word_count=None,
    word_states=None,
    frames_per_state=3.0,
)
TRANSCRIPTS = [[i % 3, i // 3 % 3] for i in range(18)]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder, rng, utterances = tmp_path_factory.mktemp("tones"), np.random.default_rng(0), []
    for index, units in enumerate(TRANSCRIPTS):
        words = tuple(list(TONES)[unit] for unit in units)
        soundfile.write(folder / f"{index}.wav", speak(words, rng), RATE)
        utterances.append(
            Utterance(str(index), AudioSource(f"{folder}/{index}.wav"), words, "", "")
        )
    return FeatureStore.of_audio(folder / "features", FEATURES, utterances)


def train(store, transcripts=TRANSCRIPTS, from_lexicon=True, **changes):
    history, settings = [], replace(SETTINGS, **changes)
    passes = BaumWelch(settings, store, transcripts, history.append)
    result = train_word_states(passes, PRONUNCIATIONS, from_lexicon, FEATURES, [0] * 9 + [1] * 9)
    assert len(history) == settings.total_passes
    return result, history


def test_the_likelihood_never_falls_and_the_words_are_found(store):
    result, history = train(store)
    assert np.diff(history).min() > -1e-3
    assert history[-1] > history[0] + 3
    for durations in result.durations.values():
        assert np.mean(durations) == pytest.approx(21, abs=3)


def test_tied_triphones_fit_better_and_the_likelihood_never_falls(store):
    history, settings = [], TriphoneSettings(1, 3, 5, 1e-3, 1e-3, 2, 1, 12, 5)
    passes = BaumWelch(settings, store, TRANSCRIPTS, history.append)
    inventory = train_triphones(passes, PRONUNCIATIONS, FEATURES, [0] * 18).model.inventory
    assert len(history) == settings.total_passes
    assert np.diff(history).min() > -1e-3
    assert history[-1] > history[10] + 0.3
    assert inventory.num_roots + len(inventory.tree["nodes"]) == 12


def test_more_gaussians_fit_better(store):
    assert train(store, gaussians=3)[1][-1] > train(store)[1][-1] + 0.05


def test_only_frequent_words_get_states_of_their_own(store):
    transcripts = [[2, 0], *TRANSCRIPTS[1:]]
    inventory = train(store, transcripts, min_word_count=13, word_states=7)[0].model.inventory
    assert [len(ways[0]) for ways in inventory.chains] == [4, 4, 7]
    assert set(inventory.chains[0][0]) == set(inventory.chains[1][0])


def test_whole_words_need_no_lexicon(store):
    inventory = train(store, from_lexicon=False, min_word_count=1)[0].model.inventory
    pdfs = [pdf for (chain,) in inventory.chains for pdf in chain]
    assert sorted(pdfs) == list(range(1, inventory.num_pdfs))


def test_a_left_out_fold_has_no_say_in_its_model(store):
    result = train(store)[0]
    spoiled = result.fold_statistics.clone()
    spoiled[0] *= 5
    kept, changed = (
        leave_out(result.model, s, SETTINGS) for s in (result.fold_statistics, spoiled)
    )
    torch.testing.assert_close(kept[0].means, changed[0].means)
    assert not torch.allclose(kept[0].means, result.model.means, atol=1e-3)


def test_an_utterance_too_short_for_its_transcript_is_skipped(store):
    result, history = train(store, [[0] * 50, *TRANSCRIPTS[1:]])
    assert sorted(result.alignments) == list(range(1, 18))
    assert np.isfinite(history).all()
    with pytest.raises(InputError, match="too short"):
        train(store, [[0] * 50] * 18)
