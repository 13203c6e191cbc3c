"""Corpora as they are published, and ids that are the same in every command."""

import json

import pytest
from fuzzing import fuzz
from layouts import write_audio, write_lines

from asrstruct.corpora import custom
from asrstruct.corpora.custom import read_utterances
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.untranscribed import find_speech
from asrstruct.errors import InputError
from asrstruct.text.timed.textgrid import write_textgrid


def tree(root, files):
    """None stands for two seconds of audio."""
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        write_audio(root / name, 2.0) if content is None else write_lines(root / name, [content])
    return root


def said(path, **options):
    found = read_utterances(path, ReadingOptions(**options))
    return [(u.id, u.speaker, " ".join(u.words)) for u in found]


def problems_of(path):
    with pytest.raises(InputError) as raised:
        read_utterances(path)
    return raised.value.problems


LIBRISPEECH = {
    "README.TXT": "About this corpus",
    "dev/19/198/19-198-0000.flac": None,
    "dev/19/198/19-198-0001.flac": None,
    "dev/19/198/19-198.trans.txt": "19-198-0000 EIGHT SIX\n19-198-0001 ONE",
    "dev/26/495/26-495-0000.flac": None,
    "dev/26/495/26-495.trans.txt": "26-495-0000 TWO",
}


def test_librispeech_from_any_level(tmp_path):
    root = tree(tmp_path, LIBRISPEECH)
    first = [("19-198-0000", "19", "EIGHT SIX"), ("19-198-0001", "19", "ONE")]
    assert said(root) == said(root / "dev") == [*first, ("26-495-0000", "26", "TWO")]
    assert said(root / "dev/19") == said(root / "dev/19/198/19-198.trans.txt") == first
    (root / "dev/19/198/19-198-0001.flac").rename(root / "dev/19/198/19-198-0002.flac")
    lost, unlisted = problems_of(root)
    assert "trans.txt:2: '19-198-0001' has a transcript" in lost and "0002.flac: has no" in unlisted


def test_multilingual_librispeech_and_libritts(tmp_path):
    tree(tmp_path / "mls", {"transcripts.txt": "7_8_0\tja gut", "audio/7/8/7_8_0.flac": None})
    assert said(tmp_path / "mls") == [("7_8_0", "7", "ja gut")]
    texts = {"7/8/7_8_0_1.normalized.txt": "Two.", "7/8/7_8_0_1.original.txt": "2."}
    tree(tmp_path / "tts", texts | {"7/8/7_8_0_1.wav": None})
    assert said(tmp_path / "tts") == [("7_8_0_1", "7", "two")]


@pytest.mark.parametrize(
    ("lines", "speakers"),
    [
        ('a|"8, 6|"Eight, six\nb|one"|one"', "ab"),
        ('a|"Eight, six\nb|one"', "ab"),
        ("a|8 6|eight six\nb|one|", "ab"),
        ("a|ann|eight six\nb|ann|one", ["ann", "ann"]),
        ("wavs/a.wav|eight six|0\nwavs/b.wav|one|3", "03"),
        ("id|transcription\na|eight six\nb|one", "ab"),
        ("a\teight six\nb\tone", "ab"),
    ],
)
def test_ljspeech_and_its_kin(tmp_path, lines, speakers):
    root = tree(tmp_path, {"metadata.csv": lines, "wavs/a.wav": None, "wavs/b.wav": None})
    expected = [*zip("ab", speakers, ["eight six", "one"], strict=True)]
    assert said(root) == said(root / "metadata.csv") == said(root / "wavs") == expected


def test_a_common_voice_folder_gives_each_set_its_list(tmp_path):
    header = "client_id\tpath\tsentence_id\tsentence\tsentence_domain\tup_votes\tlocale\tsegment"
    files = {"clip_durations.tsv": "clip\tduration[ms]\ntrain.mp3\t2000"}
    for name in ("train", "dev", "test", "validated"):
        files[f"{name}.tsv"] = f'{header}\nc\t{name}.mp3\t0f\t"Say {name}.\t\t2\ten\t'
        files[f"clips/{name}.mp3"] = None
    root = tree(tmp_path, files)
    corpus = custom.prepare(root, train=root, dev=root, test=root)
    found = [u.words for u in (*corpus.train, *corpus.dev, *corpus.test["test"])]
    assert found == [("say", "train"), ("say", "dev"), ("say", "test")]


def test_hugging_face_audio_folders(tmp_path):
    files = {
        "train/metadata.csv": 'file_name,caption\nx/a.wav,"Yes, please"',
        "train/x/a.wav": None,
    }
    entry = json.dumps({"speech_file_name": "b.wav", "transcription": "no"})
    root = tree(tmp_path, files | {"test/metadata.jsonl": entry, "test/b.wav": None})
    assert said(root) == [("b", "b", "no"), ("a", "a", "yes please")]
    corpus = custom.prepare(root, train=root, dev=root / "test", test=root)
    assert [u.id for u in (*corpus.train, *corpus.test["test"])] == ["a", "b"]


SPEECHBRAIN = {
    "Utt1": {"wav": "{data_root}/x/a.wav", "length": 2.0, "spk_id": "s", "words": "yes"},
    "Utt2": {"wav": {"file": "{data_root}/x/a.wav", "start": 800, "stop": 4000}, "words": "no"},
}


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(SPEECHBRAIN),
        json.dumps(SPEECHBRAIN, indent=2),
        json.dumps(SPEECHBRAIN).replace('"Utt2"', '\n"Utt2"'),
        "ID,duration,wav,start,stop,spk_id,wrd\nUtt1,2.0,$data_root/x/a.wav,0,16000,s,yes\n"
        "Utt2,2.0,$data_root/x/a.wav,800,4000,,no",
        "ID, duration, wav, wav_format, wav_opts, spk_id, wrd\nUtt1,2,$data/x/a.wav,wav,,s,yes\n"
        "Utt2,0.4,$data/x/a.wav,wav,start:800 stop:4000,,no",
    ],
)
def test_speechbrain(tmp_path, content):
    tree(tmp_path, {"data/x/a.wav": None, "data/list": content, "save/list": content})
    (problem,) = problems_of(tmp_path / "save/list")
    assert "corpus.audio_root=DIR" in problem
    for name, root in (("data/list", None), ("save/list", tmp_path / "data")):
        found = read_utterances(tmp_path / name, ReadingOptions(audio_root=root))
        assert [(u.id, u.speaker, *u.words, u.audio.start, u.audio.end) for u in found] == [
            ("Utt1", "s", "yes", 0, None),
            ("Utt2", "Utt2", "no", 0.1, 0.5),
        ]


def test_an_id_twice_in_speechbrains_json_is_reported_at_its_line(tmp_path):
    entry = '"u": {"wav": "a.wav", "words": "yes"}'
    tree(tmp_path, {"a.wav": None, "x.json": f"{{\n{entry},\n{entry}\n}}"})
    assert "x.json:3: duplicate id 'u'" in problems_of(tmp_path)[0]


def grid(root, **tiers):
    tree(root, {"a.wav": None})
    write_textgrid(root / "a.TextGrid", tiers, 2.0)
    return root


def test_tiers_that_cover_the_same_speech_need_a_choice(tmp_path):
    grid(tmp_path, German=[("ja gut", 0.5, 1.5)], English=[("yes fine", 0.5, 1.5)])
    assert "corpus.tier=NAME" in problems_of(tmp_path)[0]
    assert said(tmp_path, tier="german") == [("a", "a", "ja gut")]
    with pytest.raises(InputError, match="no interval tier 'French', only 'German', 'English'"):
        said(tmp_path, tier="French")


def test_speakers_who_overlap_get_an_utterance_for_each_turn(tmp_path):
    grid(tmp_path, Ann=[("well now", 0, 0.5), ("so yes", 1, 2)], Bob=[("oh no", 1, 1.5)])
    assert said(tmp_path) == [
        ("a-00000000", "Ann", "well now"),
        ("a-00001000", "Ann", "so yes"),
        ("a-00001000-Bob", "Bob", "oh no"),
    ]


CHRONOLOGICAL = """"Praat chronological TextGrid text file"
0 2 ! Time domain.
2 ! Number of tiers.
"IntervalTier" "ORT-MAU" 0 2
"TextTier" "bell" 0 2
1 0 0.5 "<p:>"
2 0.7 "ding"
1 0.5 1 "yes"
"""


def test_the_other_forms_of_a_textgrid(tmp_path):
    tree(tmp_path, {"a.wav": None, "a.TextGrid": CHRONOLOGICAL})
    assert said(tmp_path) == [("a", "a", "yes")]
    assert fuzz(tmp_path / "a.TextGrid", read_utterances, rounds=60)["refused"]
    (tmp_path / "a.TextGrid").write_bytes(b"ooBinaryFile\x08TextGrid\0\0")
    assert "a binary TextGrid" in problems_of(tmp_path)[0]


def test_fuzzed_librispeech(tmp_path):
    sample = tree(tmp_path, LIBRISPEECH) / "dev/19/198/19-198.trans.txt"
    assert fuzz(sample, read_utterances, rounds=40)["refused"]


def test_files_with_one_stem_have_the_same_ids_everywhere(tmp_path):
    names = {"ann/1.flac": "one", "ann/1.wav": "two", "bob/1.wav": "three"}
    expected = ["ann-1.flac", "ann-1.wav", "bob-1"]
    root = tree(tmp_path / "d", dict.fromkeys(names) | {f"{n}.txt": w for n, w in names.items()})
    table = write_lines(tmp_path / "x.csv", [f"d/{name},{word}" for name, word in names.items()])
    entries = [json.dumps({"audio": f"d/{name}", "text": word}) for name, word in names.items()]
    for path in (root, table, write_lines(tmp_path / "x.json", entries)):
        assert [(key, w) for key, _, w in said(path)] == [
            *zip(expected, names.values(), strict=True)
        ]
        assert [one.id for one in find_speech([path], ReadingOptions(), [])] == expected
    files = [root / name for name in names]
    assert [one.id for one in find_speech(files, ReadingOptions(), [])] == expected
