from asrstruct.text.g2p import LetterToSound


def test_context_silent_letters_and_double_sounds_are_learned():
    sounds = {
        "ce": "S E",
        "ca": "K A",
        "co": "K O",
        "xa": "K S A",
        "ta": "T A",
        "te": "T E",
        "tho": "TH O",
    }
    sounds |= {"sa": "S A", "ko": "K O", "to": "T O"}
    entries = [
        (a + b, f"{sounds[a]} {sounds[b]}".split()) for a in sounds for b in sounds if a != b
    ]
    guess = LetterToSound(entries)
    assert " ".join(guess("cecathoxa")) == "S E K A TH O K S A"
    assert guess("?") == ()
