import pytest
import torch
from safetensors.torch import load_file, save_file

from asrstruct.cluster.cache import Stages
from asrstruct.corpora.simulation.generated import records_of, write_audio
from asrstruct.io.tensor_file import is_whole, write_tensors


def flip(path, place):
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


def test_a_tensor_file_shows_a_change_of_any_byte_that_matters(tmp_path):
    write_tensors(path := tmp_path / "a.safetensors", tensors := {"x": torch.arange(5.0)})
    assert is_whole(path) and torch.equal(load_file(path)["x"], tensors["x"])
    name = path.read_bytes().index(b"crc32")
    for place in {*range(path.stat().st_size)} - {*range(name, name + 5)}:
        flip(path, place)
        assert not is_whole(path), place
        flip(path, place)
    save_file(tensors, path)
    assert is_whole(path)
    write_tensors(path, {})
    assert is_whole(path) and load_file(path) == {}


@pytest.mark.parametrize("name", ["value.json", "sizes.json", ".checksums.json"])
def test_a_damaged_stage_is_built_again_once(tmp_path, name):
    values = iter([10, 20, 30])
    assert Stages(tmp_path).value("a", "key", values.__next__) == 10
    flip(tmp_path / "a-key" / name, -1 if name == "value.json" else -3)
    assert [Stages(tmp_path).value("a", "key", values.__next__) for _ in "12"] == [20, 20]


def test_a_stage_without_checksums_is_used_unless_it_cannot_be_read(tmp_path):
    def matrix(value):
        return Stages(tmp_path).matrix("a", "key", lambda: torch.tensor(value)).item()

    matrix(1)
    (tmp_path / "a-key/.checksums.json").unlink()
    assert matrix(2) == 1
    flip(tmp_path / "a-key/matrix.safetensors", 8)
    assert matrix(3) == 3


def test_a_damaged_shard_of_an_unfinished_stage_is_made_again(tmp_path):
    made = []

    def shard(number):
        made.append(number)
        return {"x": torch.tensor([number])}

    def total(divisor):
        stages = Stages(tmp_path)
        shards = lambda: stages.map("part", 3, shard)  # noqa: E731
        return stages.value("a", "key", lambda: sum(int(s["x"]) for s in shards()) / divisor)

    with pytest.raises(ZeroDivisionError):
        total(0)
    flip(tmp_path / ".unfinished/a-key/part/1.safetensors", -2)
    assert (total(1), made) == (3, [0, 1, 2, 1])


def test_damaged_generated_audio_is_made_again(tmp_path):
    def generate(folder):
        yield write_audio(folder, "set/a.wav", torch.linspace(0, 0.5, 100).numpy(), 8000)

    records_of(tmp_path / "audio", generate)
    whole = (path := tmp_path / "audio/set/a.wav").read_bytes()
    flip(path, -1)
    records_of(tmp_path / "audio", generate)
    assert path.read_bytes() == whole
