"""A failure that can be foreseen ends any command with the status 2 and its cause."""

import errno
import io
import tempfile

import pytest
import torch
from tiny_runs import snapshot
from transformers.models.gpt2.modeling_gpt2 import GPT2MLP

from zo_precond.cli import main


def fail_with(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    "forward",
    [
        fail_with(torch.OutOfMemoryError("CUDA out of memory.")),
        fail_with(RuntimeError("MPS backend out of memory (MPS allocated: 9.00 GiB)")),
        lambda *_: torch.empty(2**60, dtype=torch.uint8),
        lambda *_: bytearray(2**60),
    ],
    ids=["cuda", "mps", "cpu", "python"],
)
def test_too_little_memory(straight, monkeypatch, capsys, forward):
    monkeypatch.setattr(GPT2MLP, "forward", forward)
    for command in (["evaluate"], ["predict", "--text", "fun"]):
        assert main([*command, str(straight)]) == 2
        assert "ran out of memory" in capsys.readouterr().err


def test_a_fault_of_ours_keeps_its_traceback(straight, monkeypatch):
    monkeypatch.setattr(GPT2MLP, "forward", fail_with(RuntimeError("shapes differ")))
    with pytest.raises(RuntimeError, match="shapes differ"):
        main(["evaluate", str(straight)])


class FullDisk(io.BytesIO):
    flush = fail_with(OSError(errno.ENOSPC, "No space left on device"))


@pytest.mark.parametrize(
    ("name", "stand_in"), [("TemporaryFile", FullDisk), ("mkstemp", FullDisk.flush)]
)
def test_a_full_temporary_folder(job, straight, tmp_path, monkeypatch, capsys, name, stand_in):
    before = snapshot(straight)
    monkeypatch.setattr(tempfile, name, stand_in)
    files = ["--input", str(job.with_name("train.jsonl")), "--output", str(tmp_path / "a.csv")]
    for command in (["evaluate", str(straight)], ["predict", str(straight), *files]):
        assert main(command) == 2
        assert "set TMPDIR" in capsys.readouterr().err
    assert (snapshot(straight), snapshot(tmp_path)) == (before, {})


def test_a_tilde_that_names_no_user_is_part_of_the_name(job, straight, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "~rows.jsonl").write_text(job.with_name("train.jsonl").read_text())
    assert main(["init", "~rows.jsonl", "--output", "~job.yaml"]) == 0
    assert main(["predict", str(straight), "--input", "~rows.jsonl", "--output", "~a.csv"]) == 0
    assert snapshot(tmp_path).keys() == {"~rows.jsonl", "~job.yaml", "~a.csv"}
    for command in ("train", "merge --output ~b", "replay --output ~b", "init --output a.yaml"):
        assert main([*command.split(), "~missing"]) == 2


def test_a_deep_cell_that_is_not_used(straight, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    deep = "[" * 600 + '{"a":' * 200 + "1" + "}" * 200 + "]" * 600
    (tmp_path / "a.jsonl").write_text(f'{{"text": "fun"}}\n{{"text": "dull", "log": {deep}}}')
    for command in ("init a.jsonl --output a.yaml", "predict RUN --input a.jsonl --output a.csv"):
        assert main([str(straight) if word == "RUN" else word for word in command.split()]) == 2
        assert "line 2: the row is nested too deeply" in capsys.readouterr().err
