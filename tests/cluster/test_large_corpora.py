"""What only a large corpus does, with the limits lowered so that a small one does it."""

from collections import Counter
from itertools import pairwise

import pytest
import torch
from runs import GMM_ONLY, results
from safetensors.torch import load_file
from toys import write_tone_folder

from asrstruct.acoustic.adaptation.state_bigram import count_steps
from asrstruct.acoustic.gmm import baum_welch
from asrstruct.cluster.cache import Stages
from asrstruct.experiment.run.batches import Batches


@pytest.mark.parametrize("parts", [1, 3])
def test_many_batches_share_few_files(tmp_path, monkeypatch, parts):
    monkeypatch.setattr("asrstruct.experiment.run.batches._MOST_FILES", 4)
    batches, same = Batches.of([5] * 99, [[*range(99)]], 10).split(parts), torch.ones(2)

    def compute(batch):
        return {"rows": torch.tensor(batches.numbered[batch][1]), "same": same}

    files = [tmp_path / name for name in batches.files]
    Stages(tmp_path).fill("rows", files, lambda file: batches.packed(compute, file))
    assert len([*tmp_path.iterdir()]) == 4
    some = batches.where(lambda row: row % 3 == 0)
    found = [some.load(tmp_path, batch)["rows"].tolist() for batch in range(len(some.numbered))]
    assert found == [rows for _, rows in some.numbered]


def test_a_run_gives_the_same_results_with_the_limits_of_a_large_one(tmp_path, monkeypatch):
    write_tone_folder(tmp_path / "train", 36, 0)
    write_tone_folder(tmp_path / "test", 9, 1)
    settings = [*GMM_ONLY, "acoustic=[gmm,lda]", "acoustic.gmm.heads=[]", "combine=false"]
    settings += ["acoustic.lda.model.gaussians=1", "training.batch_frames=300"]
    small = results(tmp_path, tmp_path / "small", *settings)
    monkeypatch.setattr("asrstruct.experiment.run.batches._MOST_FILES", 2)
    monkeypatch.setattr("asrstruct.cluster.cache._MOST_TENSORS", 10)
    cut = baum_welch.cut
    monkeypatch.setattr(baum_welch, "cut", lambda items, sizes, *_: cut(items, sizes, 1, 3))
    assert results(tmp_path, tmp_path / "large", *settings) == small
    runs = [tmp_path / run / "cache" for run in ("small", "large")]
    torch.testing.assert_close(*(load_file(*run.glob("lda-*/model.*")) for run in runs))
    counts = [len([*run.glob("lda-lattices-of-train-*/*.safetensors")]) for run in runs]
    assert counts[0] > counts[1] == 2


def test_steps_are_counted_a_few_paths_at_a_time(monkeypatch):
    monkeypatch.setattr("asrstruct.acoustic.adaptation.state_bigram._PATHS_AT_ONCE", 2)
    generator = torch.Generator().manual_seed(0)
    paths = [torch.randint(5, (length,), generator=generator) for length in (4, 1, 9, 7, 3)]
    counts = Counter((pdf, pdf) for pdf in range(6))
    counts.update((b, a) for path in paths for a, b in pairwise(path.tolist()))
    assert count_steps(paths, 6).T.tolist() == [[*step, n] for step, n in sorted(counts.items())]


def test_the_moments_of_many_frames_come_from_a_sample(monkeypatch):
    class Store(list):
        lengths = [50] * 400

        def __getitem__(self, row):
            read.append(row)
            return super().__getitem__(row)

    generator, read = torch.Generator().manual_seed(0), []
    store = Store(3 + 2 * torch.randn(400, 50, 2, generator=generator))
    whole = baum_welch.feature_moments(store)
    assert read == [*range(400)]
    monkeypatch.setattr(baum_welch, "_MANY_FRAMES", 5000)
    torch.testing.assert_close(baum_welch.feature_moments(store), whole, atol=0.1, rtol=0)
    assert 70 < len(read) - 400 < 130
