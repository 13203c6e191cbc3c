import json
import re

import pytest
from runs import GMM_ONLY, train
from toys import write_tone_folder

NARROW = [*GMM_ONLY, "acoustic.gmm.model.retry_beam=200"]
LOST, SHORT = " high" * 11, " down" * 60  # the first fits three words' frames, but is unlike them


@pytest.fixture
def data(tmp_path):
    for seed, (name, count) in enumerate({"train": 48, "dev": 6, "test": 6}.items()):
        write_tone_folder(tmp_path / name, count, seed)
    return tmp_path


def mistranscribe(data, transcripts):
    text = (data / "train/text").read_text()
    for key, words in transcripts.items():
        text = re.sub(rf"(?m)^{key} .*$", key + words, text)
    (data / "train/text").write_text(text)


def test_utterances_that_no_beam_aligns_are_counted_and_listed_from_the_cache_too(data):
    mistranscribe(data, {"train5": LOST, "train47": SHORT})
    out = data / "run"
    for is_cached in (False, True):
        status, table, log = train(data, out, *NARROW, f"corpus.dev={data}/dev")
        assert status == 0 and ("gmm: cached" in log) == is_cached, log
        assert log.count("could not be aligned: 2, such as train5") == 1
        assert "unaligned.txt lists them" in table
        assert (out / "unaligned.txt").read_text().splitlines() == [
            f"train{n}\tgmm\t{data}/train/text:{n + 1}" for n in (5, 47)
        ]
        assert json.loads((out / "results.json").read_text())["too_short"] == ["train5", "train47"]
        (out / "unaligned.txt").unlink()


def test_over_a_tenth_stops_the_run_with_one_line(data):
    mistranscribe(data, {f"train{n}": SHORT for n in range(6)})
    status, _, log = train(data, data / "run", *NARROW, f"corpus.dev={data}/dev")
    assert status == 1 and "error: 6 of 48 training utterances cannot be aligned" in log
