"""CMLLR and VTS, on frames drawn from a known model."""

from dataclasses import astuple, replace

import numpy as np
import pytest
import torch
from hmmlearn.hmm import GaussianHMM

from asrstruct.acoustic.adaptation.cmllr import CmllrSettings, accumulate, expected, solve
from asrstruct.acoustic.adaptation.sat import Adapted, training_space
from asrstruct.acoustic.adaptation.state_bigram import count_steps, occupied, state_bigram
from asrstruct.acoustic.adaptation.vts import Vts, WithNoise
from asrstruct.acoustic.adaptation.vts_mismatch import Mismatch, Noise
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.model import AcousticModel
from asrstruct.cluster.cache import Stages
from asrstruct.frontend.spectral import FeatureConfig

CEPSTRA = FeatureConfig(8000, num_filters=4, num_ceps=4, deltas=1, normalize="level")
PDFS = 13
CYCLE = torch.arange(PDFS).repeat_interleave(4)
STEPS = count_steps([CYCLE.repeat(5)], PDFS)


def gmm(gaussians=2):
    torch.manual_seed(0)
    model = Gmm(Inventory.spell({"word": [["a", "b", "c"]]}, 4, 1), CEPSTRA, gaussians)
    model.means = 2 * torch.randn(1, PDFS, 8) + 0.5 * torch.randn_like(model.means)
    model.variances.uniform_(0.05, 0.2)
    model.centre[:4].normal_()
    model.deviation[:4].uniform_(0.8, 1.5)
    model.deviation[4:] = 0.2
    return model


def drawn(model, pdfs):
    chosen = (torch.multinomial(model.weights.T[pdfs], 1)[:, 0], pdfs)
    means, deviations = model.means[chosen], model.variances[chosen].sqrt()
    return model.centre + model.deviation * (means + deviations * torch.randn_like(means))


def adapting(model, space=None, **changes):
    settings = replace(CmllrSettings(500, 20, 1.0, 1.0), **changes)
    return (
        Adapted(8000, 8, "", 1.0, 4, astuple(settings)).holding(space=space).using(model, STEPS, {})
    )


def test_the_first_pass_agrees_with_hmmlearn():
    model, bigram = gmm(1), state_bigram(STEPS, PDFS)
    frames, other = 0.2 * drawn(model, CYCLE), GaussianHMM(PDFS, init_params="")
    model.variances *= 30
    other.startprob_, other.transmat_ = bigram.initial.exp().numpy(), np.zeros((PDFS, PDFS))
    other.transmat_[bigram.sources, bigram.targets] = bigram.weights.exp()
    other.means_ = (model.centre + model.deviation * model.means[0]).numpy()
    other.covars_ = (model.deviation.square() * model.variances[0]).numpy()
    total, times, pdfs, sizes = occupied(bigram, model(frames[None], None)[0])
    assert total == pytest.approx(other.score(frames), rel=1e-5)
    np.testing.assert_allclose(sizes, other.predict_proba(frames)[times, pdfs], atol=1e-3)
    assert sizes.sum() > 0.98 * len(frames)


def test_a_planted_transform_is_found_without_a_transcript():
    model = gmm()
    frames = drawn(model, CYCLE.repeat(100))
    planted = torch.eye(8) + 0.08 * torch.randn(8, 8) * model.deviation[:, None] / model.deviation
    heard = frames @ planted.T + 0.3 * model.deviation
    fitted = adapting(model).fitted(heard.split(520))
    before, after = (((x - frames) / model.deviation).std() for x in (heard, fitted.convert(heard)))
    assert before > 0.3 and after < 0.03 and not fitted.backoff


@pytest.mark.parametrize("diagonal", [False, True])
def test_em_on_a_transform_never_loses_likelihood(diagonal):
    model, pdfs = gmm(), CYCLE.repeat(10)
    heard = drawn(model, pdfs) @ (torch.eye(8) + 0.1 * torch.randn(8, 8))
    matrix, history, times = torch.eye(8, 9), [], torch.arange(len(pdfs))
    for _ in range(6):
        mapped = model.standardise(heard) @ matrix[:, :8].T + matrix[:, 8]
        mapped = model.centre + model.deviation * mapped
        fit = model(mapped[None], None)[0, times, pdfs].mean() + matrix[:, :8].slogdet()[1]
        history.append(float(fit))
        found = accumulate(model, heard, mapped, times, pdfs, torch.ones(len(pdfs)))
        matrix = solve(found, diagonal).float()
    assert np.diff(history).min() > -1e-3 and history[-1] > history[0] + 1
    assert (matrix[0, 1] == 0) == diagonal


def test_the_prior_alone_gives_the_identity():
    prior = expected(gmm(), torch.rand(PDFS).softmax(0))
    torch.testing.assert_close(solve(prior, False).float(), torch.eye(8, 9), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("frames", "backoff"), [(0, "no transform"), (5, "no transform"), (52, "a diagonal transform")]
)
def test_little_speech_backs_off(frames, backoff):
    model = gmm()
    heard = drawn(model, CYCLE)[:frames] + 0.2
    fitted = adapting(model).fitted([heard])
    assert fitted.backoff == backoff
    assert torch.equal(fitted.convert(heard), heard) == (backoff == "no transform")


def test_one_short_recording_finds_its_place_among_the_training_speakers():
    model, pdfs, axes = gmm(), CYCLE.repeat(12), 0.05 * torch.randn(2, 8, 8)

    def spoken(frames, place):
        planted = torch.eye(8) + (place[:, None, None] * axes).sum(0)
        return model.centre + model.deviation * (model.standardise(frames) @ planted.T)

    store = [spoken(drawn(model, pdfs), torch.randn(2)) for _ in range(20)]
    known = (CmllrSettings(500, 20, 1.0, 1.0), store, dict.fromkeys(range(20), pdfs))
    space = training_space(model, *known, [*map(str, range(20))])
    assert len(space) == 20 and not len(training_space(model, *known, ["one"] * 20))
    frames = drawn(model, CYCLE)
    heard = spoken(frames, torch.tensor([1.0, -1.0]))
    within, diagonal = (adapting(model, own).fitted([heard]) for own in (space, None))
    errors = [((x.convert(heard) - frames) / model.deviation).std() for x in (within, diagonal)]
    assert "training speakers" in within.backoff and errors[0] < errors[1] / 4


def test_an_interrupted_stage_keeps_the_transforms_of_its_finished_speakers(tmp_path):
    model, pdfs, stages, read = gmm(), CYCLE.repeat(12), Stages(tmp_path), []
    frames = [drawn(model, pdfs) + 0.2 * torch.randn(8) for _ in range(20)]
    settings = CmllrSettings(500, 20, 1.0, 1.0)
    known = (dict.fromkeys(range(20), pdfs), [*map(str, range(20))])

    class Store:
        def __getitem__(self, row):
            read.append(row)
            if len(read) == 35:  # in the second shard of the second pass
                raise KeyboardInterrupt
            return frames[row]

    def space():
        return training_space(model, settings, Store(), *known, stages.sums("speakers"))

    with pytest.raises(KeyboardInterrupt):
        stages.matrix("speakers", "key", space)
    resumed = stages.matrix("speakers", "key", space)
    assert read[35:] == [*range(10, 20)]
    torch.testing.assert_close(resumed, training_space(model, settings, frames, *known))


def test_constant_frames_give_a_finite_transform():
    frames = torch.ones(700, 8)
    assert adapting(gmm()).fitted([frames]).convert(frames).isfinite().all()


def mixed(speech, noise, channel, phase):
    """The statics and deltas of noisy speech, by adding spectra."""
    cosines = CEPSTRA.cosines.double()

    def statics(x, n):
        a, b = (x + channel) @ cosines.pinverse(), n @ cosines.pinverse()
        return (a.exp() + b.exp() + 2 * phase * ((a + b) / 2).exp()).log() @ cosines

    speech, noise = speech.double(), noise.double()
    parts = torch.func.jvp(statics, (speech[:, :4], noise[:, :4]), (speech[:, 4:], noise[:, 4:]))
    return torch.cat(parts, 1).float()


def a_noise():
    variances = torch.tensor([0.1, 0.01])[None, :, None].expand(1, 2, 4)
    return Noise(torch.ones(1), torch.tensor([[0.5, 1, -1, 0]]), variances, torch.full((4,), 0.4))


def noise_frames(noise, count):
    means = torch.cat([noise.means[0], torch.zeros(4)])
    return means + noise.variances.flatten().sqrt() * torch.randn(count, 8)


@pytest.mark.parametrize("phase", [0.0, 1.0])
@pytest.mark.parametrize("level", [-30.0, 0.0, 2.0, 30.0])
def test_compensated_gaussians_match_monte_carlo(phase, level):
    torch.manual_seed(0)
    mean, variance = torch.randn(8) * 0.5, torch.rand(8) * torch.tensor([0.1] * 4 + [0.02] * 4)
    mean[0], mean[4:], noise = level, mean[4:] / 3, a_noise()
    speech = mean + variance.sqrt() * torch.randn(100_000, 8)
    samples = mixed(speech, noise_frames(noise, len(speech)), noise.channel, phase)
    found = Mismatch(CEPSTRA.cosines, phase).compensate(
        mean.view(1, 2, 4), variance.view(1, 2, 4), noise
    )
    torch.testing.assert_close(found.means.flatten(), samples.mean(0), atol=0.02, rtol=0)
    torch.testing.assert_close(found.variances.flatten(), samples.var(0), atol=1e-4, rtol=0.05)


def listening(model, components=1, iterations=12):
    size = WithNoise.size_for(CEPSTRA, components)
    return WithNoise(8000, size, "", 1.0, iterations, components, 0.0).using(model, STEPS, {})


@pytest.mark.parametrize("components", [1, 2])
def test_a_planted_noise_and_channel_are_found_and_the_likelihood_never_falls(components):
    model, noise = gmm(), a_noise()
    speech = drawn(model, CYCLE.repeat(30))
    frames = mixed(speech, noise_frames(noise, len(speech)), noise.channel, 0.0)
    estimates = listening(model, components).estimates(frames)
    totals, found = [total for _, total in estimates[1:]], estimates[-1][0]
    assert np.diff(totals).min() > -1 and totals[-1] > totals[0] + 500
    torch.testing.assert_close(found.channel, noise.channel, atol=0.15, rtol=0)
    torch.testing.assert_close(found.weights @ found.means, noise.means[0], atol=0.2, rtol=0)


def test_the_channel_starts_by_attenuating_the_bands_that_speech_lacks():
    model, bands = gmm(), CEPSTRA.cosines.pinverse()
    channel = torch.linspace(-12, 0, bands.shape[1]) @ CEPSTRA.cosines
    frames = drawn(model, CYCLE.repeat(10))
    filtered = frames + torch.cat([channel, torch.zeros(4)])
    louder = frames + torch.eye(8)[0] * 100
    start, flat = (listening(model, 1, 0).estimates(x)[0][0].channel for x in (filtered, louder))
    assert (start - channel).norm() < 0.3 * channel.norm()
    assert not flat.any()


@pytest.mark.parametrize(
    "frames", [torch.zeros(0, 8), torch.randn(1, 8), torch.full((40, 8), -90.0)]
)
def test_degenerate_utterances_give_finite_emissions(frames):
    front_end = listening(gmm(), 2, 3)
    features = torch.nn.functional.pad(front_end.convert(frames), (0, 0, 0, 1))
    assert Vts.of(gmm(), front_end)(features[None], torch.tensor([len(frames)])).isfinite().all()


def test_compensated_tangents_agree_with_autograd_and_ignore_padding():
    clean, front_end = gmm(), listening(gmm(), 2, 1)
    model, pdfs, lengths = Vts.of(clean, front_end), torch.tensor([3, 0, 3]), torch.tensor([9, 5])
    own = [front_end.convert(drawn(clean, CYCLE[:length])) for length in lengths]
    features = torch.nn.utils.rnn.pad_sequence(own, True).double()
    model.double()
    direction = {k: torch.randn_like(v.diagonal[:, pdfs]) for k, v in model.information().items()}
    plain = AcousticModel.tangents(model, direction, pdfs, features, lengths)
    torch.testing.assert_close(model.tangents(direction, pdfs, features, lengths), plain)
    torch.testing.assert_close(
        model(features, lengths)[1:, :5], model(features[1:, :5], lengths[1:])
    )
