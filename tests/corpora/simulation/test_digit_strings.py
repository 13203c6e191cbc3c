from collections import Counter

import numpy as np

from asrstruct.corpora.simulation.digit_strings import DIGITS, Take, build_strings


def test_strings_use_takes_evenly_and_keep_to_one_speaker_and_group():
    sound = np.sin(np.arange(800), dtype=np.float32)
    takes = [
        Take(f"{word}{speaker}{group}{n}", word, speaker, group, sound)
        for word in DIGITS
        for speaker, repeats in (("a", 1), ("b", 3))
        for group in "xy"
        for n in range(repeats)
    ]
    strings = build_strings(takes, 140, np.random.default_rng(0))
    assert Counter(len(s.takes) for s in strings) == dict.fromkeys(range(1, 8), 20)
    uses = Counter(take.name for string in strings for take in string.takes)
    assert len(uses) == len(takes) and set(uses.values()) <= {6, 7, 8}
    for string in strings:
        assert len({(take.speaker, take.group) for take in string.takes}) == 1
        assert len(string.samples) >= 800 * len(string.takes) + 1600
        assert 1e-4 < string.samples[:800].std() < 1e-3
