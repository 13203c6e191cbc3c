"""Intervals, confusions, the choice of examples, and spectrograms."""

import numpy as np
import pytest
from run_folders import write_folder, wrong
from scipy.stats import binom

from asrstruct.evaluation.scoring import Scored
from asrstruct.report.charts import Axis, chart
from asrstruct.report.comparison import Comparison
from asrstruct.report.curves import by_level
from asrstruct.report.intervals import Bootstrap, estimate
from asrstruct.report.panels import panel
from asrstruct.report.rates import rates_of
from asrstruct.report.run import Run
from asrstruct.report.sound import sound_of, spectrogram
from asrstruct.report.survey import survey
from asrstruct.report.word_pairs import MOST_WORDS, paired, side_by_side

ONE_SYSTEM = {"best": "gmm", "systems": {"gmm": {}}}


def run_of(folder, hypotheses, references=None, **options):
    references = references or {"test": ["a"] * len(hypotheses)}
    return Run.read(write_folder(folder, references, {"gmm": {"test": hypotheses}}, **options))


def test_an_interval_of_single_words_is_the_binomial_one(tmp_path):
    found = rates_of(run_of(tmp_path, wrong(80, 400)))["gmm"].average
    assert found == pytest.approx([20, *binom.ppf([0.025, 0.975], 400, 0.2) / 4], abs=0.3)


def interval(groups):
    lines = [Scored.of(f"u{n}", ["a"], [word], groups(n)) for n, word in enumerate(wrong(80, 400))]
    tallies = survey(ONE_SYSTEM, {"gmm": {"test": lines}}, {}, 0)["tallies"]
    return estimate(20, Bootstrap(tallies).draws("gmm", {"test": 1}))[1:]


def test_whole_groups_are_drawn_unless_there_is_only_one():
    assert interval(lambda n: str(n // 10)) == pytest.approx(
        binom.ppf([0.025, 0.975], 40, 0.2) * 2.5, abs=2.5
    )
    assert interval(lambda n: "the only speaker") == interval(str)


def test_a_difference_is_paired(tmp_path):
    runs = {
        "first": run_of(tmp_path / "0", wrong(100, 400)),
        "some of the same errors": run_of(tmp_path / "1", wrong(90, 400)),
        "as many other errors": run_of(tmp_path / "2", wrong(90, 400, first=200)),
        "other words": run_of(tmp_path / "3", wrong(90, 400), {"test": ["b"] * 400}),
    }
    comparison = Comparison.of(runs)
    none, nested, apart, unlike = (row.difference for row in comparison.rows)
    assert nested == pytest.approx([-2.5, *-binom.ppf([0.975, 0.025], 400, 0.025) / 4], abs=0.3)
    assert (nested.sign, apart.value, apart.sign) == (-1, -2.5, 0)
    assert none is unlike is None
    assert comparison.notes[0].startswith("other words: its references are not")


def test_the_weights_of_an_average_are_recovered_only_if_they_are_certain(tmp_path):
    def found(folder, counts):
        sets = {s: {n: wrong(k, 10) for n, k in zip("ABC", own, strict=True)} for s, own in counts}
        references, weights = {n: ["a"] * 10 for n in "ABC"}, {"A": 0.4, "B": 0.4, "C": 0.2}
        return Run.read(write_folder(tmp_path / folder, references, sets, weights))

    two = found("two", [("gmm", (1, 2, 7)), ("gmm+cml", (3, 1, 2))])
    one = found("one", [("gmm", (1, 2, 7))])
    assert two.findings["set_weights"] == pytest.approx({"A": 0.4, "B": 0.4, "C": 0.2})
    assert one.findings["set_weights"] is None and rates_of(one)["gmm"].average.low is None
    assert "count equally" in Comparison.of({"a": one, "b": one}).notes[0]


def test_settings_that_differ(tmp_path):
    configs = [
        "out: a\nseed: 0\nname: x\nacoustic: {gmm: {size: 1}}",
        "out: b\nseed: 1\nname: x\nacoustic: {gmm: {size: 1}, net: {width: [8, 8], depth: 2}}",
        "out: c\nseed: 1\nname: x\nacoustic: {gmm: {size: 1}, net: {width: [8, 9], depth: 2}}",
    ]
    runs = {str(n): run_of(tmp_path / str(n), ["a"], config=c) for n, c in enumerate(configs)}
    assert Comparison.of(runs).settings == {
        "seed": ["0", "1", "1"],
        "acoustic.net": ["(absent)", "(present)", "(present)"],
        "acoustic.net.width": ["(absent)", "[8, 8]", "[8, 9]"],
    }


def test_noise_levels_pool_their_sets_and_run_from_clean_to_noisy(tmp_path):
    counts = {"A_car_-5": (8, 10), "A_car_10": (1, 10), "B_hall_10dB": (5, 30), "clean": (0, 5)}
    counts["test_2"] = (5, 5)
    references = {name: ["a"] * size for name, (_, size) in counts.items()}
    hypotheses = {"gmm": {name: wrong(*own) for name, own in counts.items()}}
    levels = Run.read(write_folder(tmp_path, references, hypotheses)).findings["levels"]
    found = [(level, own["gmm"]) for level, own in by_level(levels).items()]
    assert found == [("clean", 0), ("10", 15), ("-5", 80)]


def test_confusions_and_examples(tmp_path):
    said = ["a b c", "a b", "c", "c c c c", "A"]
    base = ["a x x", "a b", "x", "x x x x", "a"]
    head = ["a b c", "a b y", "", "x x x x", "a"]
    systems = {"gmm": {"test": base}, "gmm+cml": {"test": head}}
    findings = Run.read(write_folder(tmp_path, {"test": said}, systems)).findings
    assert [(x["said"], x["heard"], *x["counts"].values()) for x in findings["confusions"]] == [
        ("c", "x", 6, 4),
        ("b", "x", 1, 0),
        ("c", "", 0, 1),
        ("", "y", 0, 1),
    ]
    chosen = [(example["kind"], example["id"]) for example in findings["examples"]]
    assert chosen[:3] == [("worst", "u3"), ("better", "u0"), ("worse", "u1")]
    assert "u4" not in dict(chosen).values()


def test_a_very_long_recording_is_shown_in_part_and_said_to_be_left_out():
    words = [f"w{n}" for n in range(MOST_WORDS + 1)]
    line = Scored.of("long", words, ["x", *words[1:]], "")
    findings = survey(ONE_SYSTEM, {"gmm": {"test": [line]}}, {}, 1)
    assert not findings["confusions"] and "not in the confusions: 1" in findings["notes"][0]
    assert panel(findings["examples"][0]).is_cut


def test_two_alignments_share_their_columns():
    said = ["a", "b", "c"]
    first, second = paired(said, ["x", "y", "A", "b", "c"], 2), paired(said, ["z", "a", "c"], 2)
    assert [*zip(*side_by_side([first, paired(said, ["a", "c"], 1)]), strict=True)] == [
        ("", "", "a", "b", "c"),
        ("x", "y", "A", "b", "c"),
        ("", "", "a", "", "c"),
    ]
    assert second == [("a", "z"), ("b", "a"), ("c", "c")]


def test_segments_lie_on_the_time_axis_of_an_excerpt():
    example = {
        "reference": ["a", "b", "c"],
        "hypotheses": {"gmm": ["a", "x", "c"]},
        "errors": {"gmm": 1},
        "segments": {"gmm": [("a", 1, 2), ("x", 9, 11), ("c", 12.5, 15)]},
        "sound": {"start": 10, "end": 20},
    }
    tier = [one[:4] for one in panel(example).tiers["gmm"]]
    assert tier == [("x", 0, 10, "sub"), ("c", 25, 25, "ok")]


@pytest.mark.parametrize("rate", [8000, 16000])
def test_a_tone_lies_at_its_time_and_frequency(rate):
    times = np.arange(rate) / rate
    tone = np.sin(2 * np.pi * rate / 8 * times) * (abs(times - 0.7) < 0.1)
    shades = spectrogram(tone, rate)
    rows, columns = np.nonzero(shades == shades.max())
    assert rows.mean() / shades.shape[0] == pytest.approx(0.75, abs=0.01)
    assert columns.mean() / shades.shape[1] == pytest.approx(0.7, abs=0.01)
    assert not spectrogram(np.zeros(rate), rate).any()
    assert sound_of(tone[:10], rate, 0, 0) is None


@pytest.mark.parametrize("values", [[0, 0], [5], [-3e-7, 2e-7], [-1e9, 7], [0.1, 0.3], [-2, -1]])
def test_an_axis_holds_its_values(values):
    axis = Axis.around(values)
    assert all(0 <= axis.at(value) <= 100 for value in values)
    assert [at for at, _ in axis.ticks][:: len(axis.ticks) - 1] == [0, 100]


def test_a_loss_that_diverged_leaves_the_rest_of_its_curve():
    (line,) = chart("", "", {"loss": {1: 4.0, 2: 2.0, 3: np.inf, 4: np.nan}}).lines
    assert line.points == [(0, 0), (100, 100)]
