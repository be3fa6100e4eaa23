import json
import math
from itertools import accumulate

import pytest
import torch
from safetensors.torch import save_file

from zo_precond.finetune.outputs import checkpoints, plain_state, tensor_file
from zo_precond.finetune.outputs.folder import METRICS, STEP_LOG, RunFolder
from zo_precond.settings.errors import UserError


def test_weights_load_in_pieces_whatever_their_shape(tmp_path, monkeypatch):
    saved = {str(shape): torch.randn(shape) for shape in [(), (0,), (23,), (7, 3), (2, 4, 5)]}
    save_file(saved, tmp_path / "weights.safetensors")
    monkeypatch.setattr(checkpoints, "_PIECE", 10)
    parameters = {name: torch.nn.Parameter(torch.zeros_like(t)) for name, t in saved.items()}
    checkpoints.load_weights(tmp_path, parameters.items())
    assert all(parameters[name].equal(tensor) for name, tensor in saved.items())


def test_a_state_keeps_its_keys_types_and_bits_through_json():
    state = {0: {"betas": (0.1 + 0.2, -math.inf), "tuple": [None, 2**70, {"tensor": "text"}]}}
    tensors = {}
    text = json.dumps(plain_state.flatten([state, torch.arange(3)], tensors))
    restored, tensor = plain_state.restore(json.loads(text), tensors)
    assert restored == state
    assert tensor.equal(torch.arange(3))


@pytest.mark.parametrize("piece", [1, 10, 1000])
def test_a_file_written_in_pieces_is_the_one_that_safetensors_writes(tmp_path, monkeypatch, piece):
    tensors = {str(shape): torch.randn(shape) for shape in [(), (0,), (3, 0), (23,), (2, 4, 5)]}
    tensors |= {str(dtype): torch.arange(7).to(dtype) for dtype in tensor_file._DTYPES}
    tensors |= {"strided é": torch.randn(9, 8).T[::2], "parameter": torch.nn.Linear(5, 3).weight}
    save_file({name: t.detach().contiguous() for name, t in tensors.items()}, tmp_path / "theirs")
    monkeypatch.setattr(tensor_file, "_PIECE", piece)
    tensor_file.save_file(tensors, tmp_path / "ours")
    assert (tmp_path / "ours").read_bytes() == (tmp_path / "theirs").read_bytes()


@pytest.fixture
def folder(tmp_path):
    for name in (STEP_LOG, METRICS):
        (tmp_path / name).touch()
    return RunFolder(tmp_path)


def test_a_checkpoint_copies_one_piece_at_a_time(folder, monkeypatch):
    monkeypatch.setattr(tensor_file, "_PIECE", 1000)
    weights = {str(number): torch.randn(300, 200).T for number in range(2)}
    state = {"moment": torch.randn(60_000)}
    with torch.profiler.profile(profile_memory=True) as profile:
        checkpoints.save(folder, {"step": 1}, weights, state)
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    assert 0 < max(accumulate(event.self_cpu_memory_usage for event in events)) <= 2 * 4 * 1000
    assert checkpoints.read_optimizer_state(folder.checkpoint(1))["moment"].equal(state["moment"])


def test_a_failed_write_still_gathers_what_the_other_processes_send(folder, monkeypatch):
    gathered = []
    monkeypatch.setattr(checkpoints, "whole", lambda t: gathered.append(len(t)) or t)
    weights = {"b": torch.zeros(2), "a": torch.zeros(1)}
    checkpoints.send_shards(weights)
    folder.path.rename(folder.path.with_name(folder.path.name + "-moved"))
    with pytest.raises(UserError, match="Could not write"):
        checkpoints.save(folder, {"step": 1}, weights, {})
    assert gathered == [1, 2, 1, 2]
