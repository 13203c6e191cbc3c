import random

import jiwer

from asrstruct.evaluation.word_errors import ErrorCounts, count_errors


def all_alignments(reference, hypothesis):
    """The (sub, del, ins) of every alignment."""
    if not reference or not hypothesis:
        return {(0, len(reference), len(hypothesis))}
    wrong = reference[0] != hypothesis[0]
    return (
        {(s + wrong, d, i) for s, d, i in all_alignments(reference[1:], hypothesis[1:])}
        | {(s, d + 1, i) for s, d, i in all_alignments(reference[1:], hypothesis)}
        | {(s, d, i + 1) for s, d, i in all_alignments(reference, hypothesis[1:])}
    )


def test_counts_are_those_of_a_cheapest_alignment():
    rng = random.Random(0)
    for _ in range(200):
        pair = [rng.choices(["a", "*", "<eps>"], k=rng.randrange(6)) for _ in range(2)]
        counts, alignments = count_errors(*pair), all_alignments(*pair)
        assert (counts.sub, counts.dels, counts.ins) in alignments
        assert counts.errors == min(map(sum, alignments))
        assert counts.words == len(pair[0])


def test_long_sentences_agree_with_jiwer():
    rng = random.Random(1)
    for _ in range(30):
        pair = [rng.choices("abcde", k=rng.randrange(1, 80)) for _ in range(2)]
        assert abs(count_errors(*pair).wer - 100 * jiwer.wer(*map(" ".join, pair))) < 1e-9


def test_case_is_ignored():
    assert count_errors(["Été", "ONE"], ["éTÉ", "one"]) == ErrorCounts(words=2)


def test_sums_and_json():
    total = ErrorCounts() + ErrorCounts(15, 1, 2, 0) + ErrorCounts(5, 0, 0, 3)
    assert total.to_json() == {"words": 20, "sub": 1, "del": 2, "ins": 3, "wer": 30.0}
    assert (ErrorCounts().wer, ErrorCounts(ins=2).wer) == (0, 200)
