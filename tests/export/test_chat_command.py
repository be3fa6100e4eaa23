import io
import shutil
import sys

import pytest
import tiny_models
from safetensors.torch import load_file, save_file

from zo_precond.cli import main
from zo_precond.cli.messages import stream
from zo_precond.finetune.commands.chat import chat


@pytest.fixture
def talk(monkeypatch, capsys):
    def talk(source, lines, *options, status=0):
        monkeypatch.setattr(sys, "stdin", io.StringIO(lines))
        capsys.readouterr()
        assert main(["chat", str(source), *options]) == status
        return capsys.readouterr()

    return talk


def test_each_line_of_a_pipe_is_a_turn(chat_run, talk):
    assert talk(chat_run, "two").out == "green\n"
    assert talk(chat_run, "one\r\n\ntwo\n").out == "red café\nblue\n"
    assert talk(chat_run, "one\n", "--system", "no").out == "dog\n"
    cut = talk(chat_run, "one\n", "task.max_new_tokens=1")
    assert (cut.out, "Raise task.max_new_tokens" in cut.err) == ("red\n", True)


def test_a_reply_is_given_as_it_grows_and_in_whole_characters(chat_run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO("one"))
    chat(str(chat_run), [], (pieces := []).append)
    assert (pieces[0], pieces[-2:], "".join(pieces)) == ("red", ["é", "\n"], "red café\n")


def test_base_is_the_model_without_what_was_learned(chat_run, tmp_path, talk):
    adapter = shutil.copytree(chat_run / "model", tmp_path / "adapter")
    weights = load_file(adapter / "adapter_model.safetensors")
    save_file({k: v + 1 for k, v in weights.items()}, adapter / "adapter_model.safetensors")
    options = ["--system", "no", "task.max_new_tokens=4"]
    assert talk(adapter, "one", *options).out != "dog\n"
    assert talk(adapter, "one", "--base", *options).out == "dog\n"
    assert talk(chat_run, "one", "--base").out == "red café\n"


def test_what_cannot_talk_is_named(tmp_path, talk):
    bare = tiny_models.causal(tmp_path)
    assert "does not record a base" in talk(bare, "one", "--base", status=2).err
    (bare / "chat_template.jinja").unlink()
    assert "needs a chat template" in talk(bare, "one", status=2).err


def test_a_reply_cannot_act_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    stream("\x1b[2J\tred\n")
    assert capsys.readouterr().out == "\\x1b[2J\tred\n"
