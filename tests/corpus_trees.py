"""Small trees in the layouts of public corpora."""

import numpy as np
import soundfile

FOLDERS = (
    "001 - Dog bark",
    "002 - Rain",
    "003 - Sea waves",
    "004 - Baby cry",
    "005 - Clock tick",
    "006 - Person sneeze",
    "007 - Helicopter",
    "008 - Chainsaw",
    "009 - Rooster",
    "010 - Fire crackling",
)
TONE = (3000 * np.sin(np.arange(3200) * 0.11)).astype(np.int16)


def make_an4(root, speakers=6, suffix="wav"):
    (root / "etc").mkdir(parents=True)
    (root / "etc/an4.dic").write_text("YES Y EH S\nNO N OW\nNO(2) N AH\n")
    for name, talkers in (("train", [f"m{n:03d}" for n in range(speakers)]), ("test", ["ftst"])):
        entries = [f"{name}/{talker}/an{n}-{talker}-b" for talker in talkers for n in range(3)]
        for entry in entries:
            path = root / "wav" / entry
            path.parent.mkdir(parents=True, exist_ok=True)
            if suffix in ("<i2", ">i2"):
                path.with_suffix(".raw").write_bytes(TONE.astype(suffix).tobytes())
            else:
                kind = "NIST" if suffix == "sph" else None
                soundfile.write(f"{path}.{suffix}", TONE, 16000, format=kind)
        lines = [f"<s> YES NO </s> ({entry.split('/')[-1]})\n" for entry in entries]
        (root / f"etc/an4_{name}.transcription").write_text("".join(lines))
        (root / f"etc/an4_{name}.fileids").write_text("\n".join(entries) + "\n")
    return root


def make_esc10(root):
    rng = np.random.default_rng(0)
    for number, name in enumerate(FOLDERS, 1):
        (root / name).mkdir(parents=True)
        for clip in ("1-{}1-A", "1-{}1-B", "1-{}2-A", "1-{}2-B", "2-{}3-A", "3-{}4-A"):
            noise = rng.uniform(-0.3, 0.3, 8000)
            if "Dog" in name:
                noise[800:] = 0
            soundfile.write(root / name / f"{clip.format(number)}.wav", noise, 8000)


def librispeech_part(root, name, speakers):
    """One chapter of two utterances, each a second long, for each speaker."""
    for speaker in speakers:
        (folder := root / name / str(speaker) / "5").mkdir(parents=True)
        keys = [f"{speaker}-5-{number:04}" for number in range(2)]
        (folder / f"{speaker}-5.trans.txt").write_text("".join(f"{k} YES YES\n" for k in keys))
        for key in keys:
            soundfile.write(folder / f"{key}.flac", 0.1 * np.sin(np.arange(16000)), 16000)
    return root / name


def speechocean(root):
    """As published: tabs, capitals, and paths that start at the top folder."""
    for part, speakers in (("train", ["0001", "0005", "0006", "0026"]), ("test", ["0003", "0024"])):
        tables = {"wav.scp": "", "text": "", "utt2spk": ""}
        for speaker, number in ((s, n) for s in speakers for n in ("0011", "0035")):
            key = f"0{speaker}{number}"
            (file := root / f"WAVE/SPEAKER{speaker}/{key}.WAV").parent.mkdir(
                parents=True, exist_ok=True
            )
            soundfile.write(file, np.random.default_rng(0).uniform(-0.1, 0.1, 8000), 16000)
            values = (file.relative_to(root), "IT'S A TONE", speaker)
            for name, value in zip([*tables], values, strict=True):
                tables[name] += f"{key}\t{value}\n"
        (root / part).mkdir()
        for name, text in tables.items():
            (root / part / name).write_text(text)
    return root
