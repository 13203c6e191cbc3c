"""A plain shorten encoder, which takes each block's predictor in turn."""

import numpy as np


def sphere_header(count, rate, channels=1, **fields):
    fields = {"channel_count": channels, "sample_count": count, "sample_rate": rate, **fields}
    lines = [
        f"{name} -i {value}" if isinstance(value, int) else f"{name} -s{len(value)} {value}"
        for name, value in fields.items()
    ]
    return "\n".join(["NIST_1A", "   1024", *lines, "end_head", ""]).encode().ljust(1024)


def _rice(value, bits):
    return "0" * (value >> bits) + "1" + format(value % 2**bits + 2**bits, "b")[1:]


def _signed(value, bits):
    return _rice(2 * value if value >= 0 else -2 * value - 1, bits + 1)


def _number(value):
    return _rice(value.bit_length(), 2) + _rice(value, value.bit_length())


def _mean(values, version):
    return int((sum(values) + len(values) // 2 * (version > 1)) / len(values))


def shorten_stream(samples, kind=5, version=2, verbatim=b"", shift_of=None):
    """``samples`` is (samples, channels). ``shift_of`` gives the shift, for shifted values."""
    channels, size, shift, taps = samples.shape[1], 256, 0, [40, -12]
    bits = [*map(_number, (kind, channels, size, 2, 4, 0))]
    if verbatim:
        bits += [_rice(9, 2), _rice(len(verbatim), 5), *(_rice(byte, 8) for byte in verbatim)]
    pasts, means = [[0, 0, 0] for _ in range(channels)], [[0] * 4 for _ in range(channels)]
    for number, first in enumerate(range(0, len(samples), 256)):
        if len(blocks := samples[first : first + 256].astype(int)) != size:
            bits += [_rice(5, 2), _number(size := len(blocks))]
        for channel, block in enumerate(blocks.T):
            wanted = shift_of or (
                max(n for n in range(5) if not (block % 2**n).any()) * block.any()
            )
            if wanted != shift:
                bits += [_rice(6, 2), _rice(shift := int(wanted), 2)]
            line = pasts[channel] + (block if shift_of else block >> shift).tolist()
            late, command = shift * (version > 1), [0, 1, 2, 3, 7][number % 5] if block.any() else 8
            centre = _mean(means[channel], version) >> late
            x, c = np.array(line), centre
            guesses = {
                0: c,
                1: x[2:-1],
                2: 2 * x[2:-1] - x[1:-2],
                3: 3 * (x[2:-1] - x[1:-2]) + x[:-3],
                7: c
                + ((32 * (version > 1) + taps[0] * (x[2:-1] - c) + taps[1] * (x[1:-2] - c)) >> 5),
            }
            bits.append(_rice(command, 2))
            if command != 8:
                residues = x[3:] - guesses[command]
                bits.append(_rice(width := int(np.abs(residues).mean()).bit_length(), 3))
                if command == 7:
                    bits += [_rice(2, 2), *(_signed(tap, 5) for tap in taps)]
                bits += [_signed(value, width) for value in residues.tolist()]
            means[channel] = [*means[channel][1:], _mean(line[3:], version) << late]
            pasts[channel] = line[-3:]
    text = "".join([*bits, _rice(4, 2)])
    text += "0" * (-len(text) % 32)
    return b"ajkg" + bytes([version]) + int(text, 2).to_bytes(len(text) // 8, "big")


def shortened(samples, rate, **options):
    coding = {"sample_coding": "pcm,embedded-shorten-v2.00", "sample_n_bytes": 2}
    header = sphere_header(len(samples), rate, samples.shape[1], sample_byte_format="01", **coding)
    return header + shorten_stream(samples, **options)
