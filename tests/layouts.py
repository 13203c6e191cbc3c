"""The same utterances, written in each layout that ``recipe=custom`` reads."""

import csv
import gzip
import json
import struct
from typing import NamedTuple

import numpy as np
import soundfile

RATE = 8000
MFCC_0, MFCC_E, DELTAS = 6 | 0o20000, 6 | 0o100, 0o400


class Item(NamedTuple):
    id: str
    path: str
    speaker: str
    text: str


ITEMS = [
    Item("ann-1", "ann/1.wav", "ann", "yes café"),
    Item("ann-très_bon", "ann/très bon.flac", "ann", "no don't"),
    Item("bob-1", "bob/1.wav", "bob", "yes"),
    Item("zoé-2", "zoé/2.wav", "zoé", "no no"),
]


def write_audio(path, seconds=1.0, channels=1):
    path.parent.mkdir(parents=True, exist_ok=True)
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, (int(RATE * seconds), channels))
    soundfile.write(path, noise, RATE)


def write_lines(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


def write_json_lines(path, records):
    data = "".join(json.dumps(record) + "\n" for record in records).encode()
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


def write_parameters(path, frames, kind=MFCC_0, packed=False, order=">", period=100000):
    """An HTK parameter file; if ``packed``, compressed and with a checksum."""
    count, width, body = len(frames), 4 * frames.shape[1], frames.astype(f"{order}f4").tobytes()
    if packed:
        high, low = frames.max(0), frames.min(0)
        scale, offset = 2 * 32767 / (high - low), 32767 * (high + low) / (high - low)
        body = np.stack([scale, offset]).astype(f"{order}f4").tobytes()
        body += np.rint(frames * scale - offset).astype(f"{order}i2").tobytes()
        check = 0
        for word in np.frombuffer(body, f"{order}u2").tolist():
            check = (check * 65536 + word) % 36897
        body += struct.pack(f"{order}H", check)
        count, width, kind = count + 4, width // 2, kind | 0o12000
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(struct.pack(f"{order}iiHH", count, period, width, kind) + body)
    return path


def write_mlf(path, texts):
    entries = ([f'"*/{name}.lab"', "sil", *text.split(), "."] for name, text in texts.items())
    return write_lines(path, ["#!MLF!#", *(line for entry in entries for line in entry)])


def recording(name, source, channels=(0,), kind="file", **more):
    sources = [{"type": kind, "channels": [*channels], "source": source}]
    return {"id": name, "sources": sources, "sampling_rate": RATE, "duration": 1.0, **more}


def supervision(name, of, text, start=0.0, duration=1.0, **more):
    return {
        "id": name,
        "recording_id": of,
        "start": start,
        "duration": duration,
        "text": text,
    } | more


def kaldi(root):
    for name, column in (("wav.scp", 1), ("utt2spk", 2), ("text", 3)):
        write_lines(root / name, [f"{item.id} {item[column]}" for item in ITEMS])
    return root


def text_files(root):
    for item in ITEMS:
        write_lines((root / item.path).with_suffix(".txt"), [f"{item.text.capitalize()}."])
    return root


def timed_labels(root):
    for item in ITEMS:
        words = enumerate(["sil", *item.text.split()])
        lines = [f"{n * 2000000} {(n + 1) * 2000000} {word} -61.5" for n, word in words]
        write_lines((root / item.path).with_suffix(".lab"), lines)
    return root


def table(root):
    with (root / "list.csv").open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, delimiter=";")
        writer.writerows([["My recordings; 2nd try"], [], ["Transcript", "Speaker ID", "FILE"]])
        writer.writerows(['"' + i.text.replace(" ", ";\n") + '"', i.speaker, i.path] for i in ITEMS)
    return root / "list.csv"


def common_voice(root):
    sentences = ['"Yes, café?', 'No \u2014 don\u2019t!"', '"Yes" \u2026', "No, no."]
    rows = [
        f"{i.speaker}\t{i.path}\t{text}\t2\t\t" for i, text in zip(ITEMS, sentences, strict=True)
    ]
    header = "client_id\tpath\tsentence\tup_votes\tage\tsegment"
    return write_lines(root.parent / "train.tsv", [header, *rows])


def nemo(root):
    records = [
        {"audio_filepath": i.path, "duration": 0.99, "text": i.text, "speaker": i.speaker}
        for i in ITEMS
    ]
    return write_json_lines(root / "manifest.json", records)


def lhotse(root):
    write_json_lines(root / "x_recordings_a.jsonl.gz", [recording(i.id, i.path) for i in ITEMS])
    write_json_lines(root / "x_recordings_b.jsonl.gz", [recording("other", "other.wav")])
    said = [supervision(i.id, i.id, i.text, speaker=i.speaker) for i in ITEMS]
    return write_json_lines(root / "x_supervisions_a.jsonl.gz", said)


def cuts(root):
    records = [
        {"id": f"cut{n}", "start": 0, "duration": 1.0, "channel": 0, "type": "MonoCut"}
        | {"supervisions": [supervision(i.id, i.id, i.text, speaker=i.speaker)]}
        | {"recording": recording(i.id, i.path)}
        for n, i in enumerate(ITEMS)
    ]
    (root / "cuts.json").write_text(json.dumps(records, indent=2))
    return root / "cuts.json"


def htk(root):
    write_mlf(root / "words.mlf", {item.id: item.text for item in ITEMS})
    return write_lines(root / "train.scp", [f"{i.id}.wav={i.path}[0,7999]" for i in ITEMS])


WRITERS = [kaldi, text_files, timed_labels, table, common_voice, nemo, lhotse, cuts, htk]


def write_layout(folder, writer):
    """Returns what to pass as ``corpus.train``."""
    for item in ITEMS:
        write_audio(folder / "clips" / item.path)
    return writer(folder / "clips")
