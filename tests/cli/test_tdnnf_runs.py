import json

import pytest
from runs import SMALL_TDNNF, results, train
from toys import TONES, write_tone_folder

from asrstruct.recognizer import Recognizer

FEATURES = "[likelihood,phone_likelihood,all_likelihoods,bias,duration,pronunciations,hidden]"
SETTINGS = [
    *("acoustic=[triphone,sat,tdnnf]", "space=lattice", "criterion=mbr", f"scorespace={FEATURES}"),
    *("acoustic.gmm.tested=false", "acoustic.triphone.tested=false", "grammar.lexicon_weight=1"),
    *("acoustic.triphone.model.gaussians=1", "acoustic.triphone.model.passes=1"),
    *("acoustic.sat.start=triphone", "acoustic.sat.rounds=1", "votes=[[sat,tdnnf]]"),
    *("acoustic.tdnnf.alignments=sat", "acoustic.tdnnf.append=sat", *SMALL_TDNNF),
]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    data = tmp_path_factory.mktemp("data")
    for seed, (name, count) in enumerate({"train": 64, "dev": 12, "test": 12}.items()):
        write_tone_folder(data / name, count, seed)
    entries = [f"{word} t{first} t{second}\n" for word, (first, second) in TONES.items()]
    (data / "words.dic").write_text("".join(entries))
    return data


def corpus(data):
    return [f"corpus.dev={data}/dev", f"corpus.lexicon={data}/words.dic"]


def test_it_learns_and_combines_with_a_model_at_three_times_its_frame_rate(data, choose):
    choose("sat+tdnnf+mbr")
    found = results(data, data / "run", *corpus(data), *SETTINGS)
    for name in ("tdnnf", "tdnnf+mbr", "sat+tdnnf+mbr", "sat+tdnnf+cnc"):
        assert found["systems"][name]["dev"]["wer"] < 10
    assert found["systems"]["sat"]["dev_oracle_wer"] <= found["systems"]["sat"]["dev"]["wer"]
    (losses,) = (data / "run/cache").glob("tdnnf1-*/losses.json")
    first, *_, last = json.loads(losses.read_text())
    assert last < first / 2

    recognizer = Recognizer.load(data / "run")
    assert recognizer.frame_rate == pytest.approx(100 / 3)
    files = dict(line.split() for line in (data / "test/wav.scp").read_text().splitlines())
    said = [line.split(maxsplit=1) for line in (data / "test/text").read_text().splitlines()]
    assert sum(recognizer.transcribe(data / "test" / files[key]) == text for key, text in said) > 9
    key = next(key for key, text in said if " " in text)
    joined = "-".join(dict(said)[key].split()[:2])
    assert joined in recognizer.with_hotwords({joined: 100}).transcribe(data / "test" / files[key])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["acoustic=[hybrid,tdnnf]", "acoustic.tdnnf.alignments=hybrid"], "neither a plain GMM"),
        (["acoustic=[tdnnf,hybrid]", "acoustic.hybrid.alignments=tdnnf"], "aligns no frames"),
        (["acoustic=tdnnf", "acoustic.tdnnf.networks=9"], "networks cannot exceed folds"),
        (["acoustic=tdnnf", "acoustic.tdnnf.precision=8"], "precision"),
        (["acoustic=tdnnf", "space=dense"], "frame rates"),
    ],
)
def test_bad_settings_are_refused_before_any_work(data, tmp_path, overrides, message):
    status, _, err = train(data, tmp_path / "run", *overrides)
    assert status != 0 and message in err and not (tmp_path / "run/cache").exists()
