"""What is called significant, and what a headline claims."""

import json

import numpy as np
import pytest
from run_folders import write_folder, wrong
from runs import call
from scipy import stats

from asrstruct.evaluation.scoring import Scored
from asrstruct.experiment.results.table import format_table
from asrstruct.report.headline import headline
from asrstruct.report.run import Run
from asrstruct.report.survey import add_speakers
from asrstruct.report.tables.seeds import Repeats
from asrstruct.report.tables.significance import difference

WORDS = 100


def run_of(errors, seed=0, speakers=None):
    """``errors`` are the base's and the head's, for utterances of ``WORDS`` words."""
    count, names = len(errors[0]), ("base", "head")
    tally = {"digest": "", "groups": [*range(count)], "words": [WORDS] * count}
    tally["speakers"] = speakers or tally["groups"]
    tally["errors"] = dict(zip(names, errors, strict=True))
    systems = {
        name: {"average": (rate := np.mean(own)), "sets": {"test": {"wer": rate}}}
        for name, own in tally["errors"].items()
    }
    systems["head"] |= {"base": "base", "gain": {"percent": 9.0, "low": 2.0, "high": 15.0}}
    results = {"best": "head", "systems": systems, "columns": {"test": ["test"]}}
    findings = {"tallies": {"test": tally}, "set_weights": {"test": 1.0}}
    return Run(results, findings, {"seed": str(seed)})


def repeats_of(errors, first_seed=0):
    """From errors (seed, system, speaker)."""
    return Repeats({str(n): run_of(own, n) for n, own in enumerate(errors, first_seed)})


def p_of(errors):
    repeats = repeats_of(errors)
    return difference(repeats, "base", repeats, "head").p


def test_with_one_seed_it_is_the_paired_t_test_over_speakers():
    errors = np.random.default_rng(0).integers(10, 30, (1, 2, 12))
    assert p_of(errors) == pytest.approx(stats.ttest_rel(*errors[0]).pvalue)


def test_where_speakers_agree_it_is_the_t_test_over_seeds():
    rates = np.array([[30, 22], [27, 24], [33, 25]])
    errors = np.repeat(rates[..., None], 20, -1)
    assert p_of(errors) == pytest.approx(stats.ttest_rel(*rates.T).pvalue)
    unpaired = difference(repeats_of(errors), "base", repeats_of(errors, 5), "head")
    assert unpaired.p == pytest.approx(stats.ttest_ind(*rates.T, equal_var=False).pvalue)


@pytest.mark.parametrize(("by_seed", "by_speaker"), [(0, 0), (3, 0), (0, 3), (1, 2)])
def test_equal_systems_are_seldom_marked_and_unequal_ones_mostly(by_seed, by_speaker):
    random, marked = np.random.default_rng(0), []
    for _ in range(300):
        rates = 40 + random.normal(0, by_seed, (3, 2, 1)) + random.normal(0, by_speaker, (2, 12))
        errors = random.binomial(WORDS, rates / 100 * np.ones((3, 2, 12)))
        marked.append([p_of(errors - [[0], [gain]]) < 0.05 for gain in (0, 15)])
    wrongly, rightly = np.mean(marked, 0)
    assert wrongly < 0.08 and rightly > 0.85


def test_three_utterances_that_agree_prove_nothing():
    assert p_of(np.array([[[5, 5, 5], [4, 4, 4]]])) == 0.25


def test_a_gain_of_one_speaker_is_within_the_noise():
    errors = [[30] * 40, [20] * 10 + [30] * 30]
    spread, alone = (run_of(errors, speakers=s) for s in (None, [n // 10 for n in range(40)]))
    assert not headline(spread.results, spread).is_warning
    assert "Over the test speakers, though" in headline(alone.results, alone).verdict


def test_names_that_share_speech_are_one_speaker():
    sets = {s: [Scored.of(key, [], [], key) for key in "cab"] for s in ("near", "far")}
    names = {(s, key): f"{'xxy'[n]}/{s}" for s in sets for n, key in enumerate("abc")}
    findings = {"tallies": {name: {} for name in sets}}
    add_speakers(findings, sets, names)
    assert [tally["speakers"] for tally in findings["tallies"].values()] == [[0, 0, 1]] * 2


def gain(*figures):
    return {"gain": dict(zip(("percent", "low", "high"), figures, strict=True)), "epoch": 2}


@pytest.mark.parametrize(
    ("details", "verdict", "is_warning"),
    [
        (gain(50, 10, 80), "50.0% fewer errors, and the gain", False),
        (gain(8, -1, 18), "Its gain is within the noise", True),
        (gain(8, 1e-15, 18), "Its gain is within the noise", True),
        (gain(-9, -20, -1), "It is worse than its base", True),
        (gain(50, 50, 50), "too little speech", True),
        (gain(0, 0, 0), "as many test errors as its base", True),
        (gain(0, 0, 0) | {"epoch": 0}, "Its training was not kept", True),
    ],
)
def test_the_console_and_the_page_open_with_the_verdict(tmp_path, details, verdict, is_warning):
    systems = {"gmm": {"test": wrong(4, 20)}, "gmm+cml": {"test": wrong(2, 20)}}
    folder = write_folder(tmp_path / "run", {"test": ["a"] * 20}, systems, **details)
    texts = [format_table(json.loads((folder / "results.json").read_text()))]
    texts += [call("report", folder)[1], (folder / "report.html").read_text("utf-8")]
    for text, table in zip(texts, ["| system", "| system", "<nav>"], strict=True):
        top, rest = text.split(table, 1)
        assert verdict in top and ("not kept" in rest) == (details["epoch"] == 0)
        assert details["epoch"] or "[0.0, 0.0]" not in rest
    assert ('class="warning"' in texts[2]) == is_warning


def test_a_run_says_when_no_head_is_chosen(tmp_path):
    systems = {name: {"test": wrong(4, 20)} for name in ("gmm", "gmm+cml")}
    for epoch, verdict in enumerate(["No head was kept", "No head was chosen"]):
        folder = write_folder(tmp_path / str(epoch), {"test": ["a"] * 20}, systems, epoch=epoch)
        assert verdict in headline(Run.read(folder).results | {"best": "gmm"}).verdict
