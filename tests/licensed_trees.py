"""Small trees in the layouts of the licensed corpora, of synthetic speech: a chord a phone."""

import functools
import zlib

import ncompress
import numpy as np
from shorten_encoder import shortened, sphere_header

PHONES = {
    "YES": "y eh s",
    "NO": "n ow",
    "MARKET": "m aa r k ah t",
    "SELL": "s eh l",
    "U.": "y uw",
    "N.": "eh n",
    "OSLO": "aa s l ow",
    "ZORBLAT": "z ao r b l ae t",
}
WORDS = list(PHONES)
DIGITS = "123456789OZ"


def chord(phone, rate, rng):
    low, high = np.random.default_rng(zlib.crc32(phone.encode())).uniform([250, 1300], [1200, 3600])
    times = np.arange(int(rate * rng.uniform(0.06, 0.09))) / rate
    level = 0.04 + zlib.crc32(phone.encode()) % 5 * 0.06
    return level * (np.sin(2 * np.pi * low * times) + 0.5 * np.sin(2 * np.pi * high * times))


def pcm(parts, rng, noise=0.002):
    samples = np.concatenate(parts)
    return np.rint(20000 * (samples + noise * rng.standard_normal(len(samples)))).astype(np.int16)


def say(words, rate, rng, noise=0.002):
    parts = [np.zeros(rate // 8)]
    for word in words:
        phones = PHONES[word].split() if word in PHONES else [word + n for n in "abc"]
        parts += [*(chord(phone, rate, rng) for phone in phones), np.zeros(rate // 16)]
    return pcm([*parts, np.zeros(rate // 16)], rng, noise)


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data.encode("latin-1") if isinstance(data, str) else bytes(data))


def sphere(samples, order="01"):
    fields = {"sample_byte_format": order, "sample_n_bytes": 2}
    return sphere_header(len(samples), 16000, **fields) + samples.astype("<i2").tobytes()


def make_aurora2(root, case=str, multi="", order=">i2", tests=("a", "b", "c")):
    rng = np.random.default_rng(0)

    def record(folder, speaker, digits, noise):
        samples = say(digits, 8000, np.random.default_rng(zlib.crc32(digits.encode())), noise)
        path = root / case(f"speechdata/{folder}/{speaker}_{digits}A.08")
        write(path, samples.astype(order).tobytes())

    levels = {"clean{}": 0.002, "N{}_SNR20": 0.01, "N{}_SNR10": 0.03, "N{}_SNR5": 0.05}
    for number, speaker in enumerate(["FAB", "FCD", "MEF", "MGH", "FIJ", "MKL"]):
        strings = "".join([*rng.permutation([*DIGITS]), *rng.permutation([*DIGITS])])
        for take in range(7):
            digits, (name, noise) = strings[3 * take :][:3], [*levels.items()][take % 4]
            record("train/clean", speaker, digits, 0.002)
            record(f"train/{multi}{name.format(1 + number % 4)}", speaker, digits, noise)
    for letter in tests:
        for name, noise in {**levels, "N{}_SNR-5": 0.1}.items():
            for speaker, digits in (("FXY", "3Z9O"), ("MUV", "17")):
                record(f"test{letter}/{name.format(1)}", speaker, digits, noise)
    write(root / case("recognizer/labels/N1.mlf"), "#!MLF!#\n")
    return root


def make_aurora4(
    root, case=str, order=">i2", conditions=(1, 2, 8, 14), dev=True, wsj="wsj/11-13.1"
):
    rng, dots, lists = np.random.default_rng(0), {}, {}

    @functools.cache
    def sentence(key):
        words = [*rng.choice(WORDS if key[0] == "0" else WORDS[:-1], 4)]
        marked = [w.replace(".", "\\.").lower() for w in words]
        line = f"[tongue_click] {marked[0]} <{marked[1]}> . {' '.join(marked[2:])} ~ ({key})\n"
        dots[key[:6]] = dots.get(key[:6], "") + line
        return words

    def record(name, folder, key, noise, above=""):
        entry = f"{folder}/{key[:3]}_16k/{key}.{folder[-3:]}"
        samples = say(sentence(key), 16000, np.random.default_rng(zlib.crc32(key.encode())), noise)
        write(root / case(above + entry), samples.astype(order).tobytes())
        lists[name] = lists.get(name, "") + entry + "\n"

    for speaker in range(6):
        for take in range(6):
            key = f"01{speaker}c020{take + 1}"
            record("training_clean_sennh", "train_clean_wv1", key, 0.002)
            record(
                "training_multicondition", f"train_multi_wv{1 + take % 2}", key, 0.01 * (take % 3)
            )
    for n in conditions:
        folder, noise = f"noise{(n - 1) % 7}_wv{1 + (n > 7)}", 0.002 + 0.01 * (n % 7 != 1)
        for take in (1, 2):
            record(f"test{n:02d}_0330", f"test_{folder}", f"440c020{take}", noise)
            if dev:
                above = f"devtest{folder}/"
                record(f"devtest{n:02d}_0330", f"devtest_{folder}", f"050c010{take}", noise, above)
    for name, text in lists.items():
        write(root / case(f"lists/{name}_16k.list"), text)
    for key, text in dots.items():
        write(root / case(f"{wsj}/wsj0/si_tr_s/{key[:3]}/{key}00.dot"), text)
    unigrams = [f"-0.9 {word} 0" for word in ["</s>", "<s>", *WORDS[:-1], "QUIXOTRONIC"]]
    arpa = f"\xa9 a preamble\n\\data\\\nngram 1={len(unigrams)}\nngram 2=1\n\n\\1-grams:\n"
    arpa += "\n".join(unigrams) + "\n\n\\2-grams:\n-0.5 U. N.\n\n\\end\\\n"
    path = root / case(f"{wsj}/wsj0/doc/lng_modl/base_lm/bcb05cnp.z")
    write(path, ncompress.compress(arpa.encode("latin-1")))
    return root


def make_timit(root, case=str.upper, testers=("mdab0", "faks0", "mzzz0"), doubled=False):
    rng = np.random.default_rng(0)
    phones = ["aa", "ao", "ix", "ih", "s", "m", "em", "axr"]
    speakers = [("train", f"mab{n}0") for n in "cdefgh"] + [("test", name) for name in testers]
    for part, speaker in speakers:
        for sentence in ("sa1", "si100", "si101", "sx10", "sx11", "sx12"):
            own = [*rng.permutation(phones)]
            labels = ["h#", *own[:3], "q", "bcl", "b", *own[3:5], "pau", *own[5:], "h#"]
            sounds = {"em": "m", "axr": "er", "ix": "ih"}
            parts = [
                np.zeros(2400 if x != "q" else 100)
                if x in ("h#", "pau", "q")
                else chord(sounds.get(x, x), 16000, rng)[: 300 if x == "b" else None]
                for x in labels
            ]
            edges = np.cumsum([0, *map(len, parts)])
            lines = [f"{a} {b} {x}\n" for a, b, x in zip(edges, edges[1:], labels, strict=False)]
            stem = f"timit/{part}/dr1/{speaker}/{sentence}"
            write(root / case(f"{stem}.phn"), "".join(lines))
            write(root / case(f"{stem}.wav"), audio := sphere(pcm(parts, rng)))
            if doubled:
                write(root / (case(f"{stem}.wav") + ".wav"), audio)
    return root


def _show(rng, count):
    """Samples, and (start, end, words) for each sentence. Held music comes first."""
    parts, sentences = [pcm([0.1 * np.sin(np.arange(32000) * 0.2)], rng)], []
    for _ in range(count):
        parts.append(pcm([np.zeros(16000)], rng))
        words, start = [*rng.choice(WORDS, 4)], sum(map(len, parts)) / 16000
        parts.append(say(words, 16000, rng))
        sentences.append((round(start, 3), round(start + len(parts[-1]) / 16000, 3), words))
    return np.concatenate([*parts, pcm([np.zeros(8000)], rng)]), sentences


def _sgml(year, sentences):
    turn, mark, times = (
        ("Segment", "Sync Time", "S_time={} E_time={}")
        if year == 1996
        else ("turn", "time sec", "startTime={} endTime={}")
    )
    spelled = {"U.": "_U", "N.": "_N", "OSLO": "^Oslo,", "ZORBLAT": "**zorblat**", "SELL": "+sell+"}
    lines = ['<Episode Filename=other.sph Program="Caf\xe9 News">', "<Section Type=Story>"]
    for number, pair in enumerate(zip(sentences[::2], sentences[1::2], strict=True)):
        texts = [" ".join(spelled.get(w, w.lower()) for w in words) for _, _, words in pair]
        lines += [
            f"<{turn} Speaker=Anchor_{number % 2} {times.format(pair[0][0], pair[1][1])}>",
            f"{{breath}} {texts[0]} [music]",
            f"<{mark}={pair[0][1]}>\n<Background Type=Music\n Time={pair[0][1]} Level=Off>",
            f"<{mark}={pair[1][0]}>",
            f"(({texts[1]})) {{lip smack}}",
            f"</{turn}>",
        ]
    return "\n".join([*lines, "</Section>", "</Episode>"])


def make_hub4(root, case=str, dev=True, tests=(1996, 1997), lists=True):
    rng = np.random.default_rng(0)
    for name in ("a960521_", "b960522_", "ea980107", "ed980108"):
        samples, sentences = _show(rng, 10)
        if name[1] == "9":
            write(root / case(f"LDC97S44/data/{name}.sph"), sphere(samples))
            path = f"LDC97T22/hub4_eng_train_trans/abc_nl/{name.rstrip('_')}.txt"
            write(root / case(path), _sgml(1996, sentences))
        else:
            write(root / case(f"LDC98S71/97_eng_bns_hub4/{name}.sph"), sphere(samples))
            path = f"LDC98T28/hub4e97_trans_980217/transcrp/{name}.sgml"
            write(root / case(path), _sgml(1997, sentences))
    write(root / case("LDC97T22/readme.txt"), "Transcripts.\n")
    sets = {
        "dev": ("LDC97S66/1996_eng_bcast_dev_eval/dev/devdata", "h496dtpe", "pem", None),
        1996: ("LDC97S66/1996_eng_bcast_dev_eval/eval/evaldata", "h496ev", "pem", "et96_1"),
        1997: ("LDC2002S11/hub4e_97/h4e_evl", "h4e_97", "seg", "h4e_97_1"),
    }
    for which in [*["dev"] * dev, *tests]:
        folder, stem, segments, glm = sets[which]
        samples, sentences = _show(rng, 4)
        audio = shortened(samples[:, None], 16000) if which == 1997 else sphere(samples)
        write(root / case(f"{folder}/{stem}.sph"), audio)
        stm = [
            ';; LABEL "F0" "Baseline" ""',
            f"{stem} 1 gap 0 2.2 <O,,> ignore_time_segment_in_scoring",
        ]
        for number, (start, end, words) in enumerate(sentences):
            text = f"(%HESITATION) {{ {words[0]} / YEAH }} {'-'.join(words[1:3])} {words[3]}"
            stm.append(f"{stem} 1 s{number % 2} {start} {end} <O,F{number % 2},male> {text}")
        write(root / case(f"{folder}/{stem}.stm"), "\n".join(stm) + "\n")
        if lists:
            write(
                root / case(f"{folder}/{stem}.uem"), f";; UEM\n{stem} 1 0 {len(samples) / 16000}\n"
            )
            lines = [f"{stem} 1 unknown_speaker {a} {b} (F0)\n" for a, b, _ in sentences]
            write(root / case(f"{folder}/{stem}.{segments}"), "".join(lines))
        if glm:
            rules = ';; rules\n* name "x"\n* copy_no_hit = "T"\n* case_sensitive = "F"\n'
            write(root / case(f"{folder}/{glm}.glm"), rules + "MARKET => MAR KET / [ ] __ [ ]\n")
    return root
