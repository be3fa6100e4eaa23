import errno
import importlib.util
import shutil
from functools import partial

import gguf
import llama_cpp
import tiny_models
from safetensors.torch import load_file, save_file
from taught_models import conversation, write_config

from zo_precond.cli import main

ANSWERS = [
    (conversation("one"), "red café"),
    (conversation("two"), "green"),
    (conversation("one", "red café", "two"), "blue"),
    (conversation("one", system="no"), "dog"),
]


def export(source, path, *more):
    return main(["export", str(source), "--format", "gguf", "--output", str(path), *more])


def check_both_programs(path, answers, prompt_of):
    """Each is left to its default sampling, which the export must have made greedy."""
    with (
        llama_cpp.serving(path) as server,
        llama_cpp.ollama(path.with_suffix(".Modelfile")) as ollama,
    ):
        for messages, expected in answers:
            text, has_ended = llama_cpp.reply(server, messages, max_tokens=20)
            assert (text.strip(), has_ended) == (expected, True)
            ask = partial(ollama, "api/chat", model="tuned", messages=messages, stream=False)
            result = ask(options={"num_predict": 20, "num_thread": 1})
            assert (result["message"]["content"].strip(), result["done_reason"]) == (
                expected,
                "stop",
            )
            rendered = ask(options={"num_thread": 1}, _debug_render_only=True)["_debug_info"]
            assert rendered["rendered_template"] == prompt_of(messages)
            assert server("apply-template", messages=messages)["prompt"] == prompt_of(messages)
            counted = server("tokenize", content=prompt_of(messages), add_special=True)["tokens"]
            assert result["prompt_eval_count"] == len(counted)


def test_llama_cpp_and_ollama_reply_as_the_model_does(chat_run, tmp_path, capsys):
    assert main(["predict", str(chat_run), "--text", "one"]) == 0
    assert capsys.readouterr().out == "red café\n"
    assert export(chat_run, tmp_path / "new/my model.gguf") == 0

    def prompt_of(messages):
        usual = conversation(system='so """ {{ .x }} \\ é') * (messages[0]["role"] != "system")
        return (
            "".join(f"{m['role']}: {m['content']}<over>\n" for m in usual + messages) + "assistant:"
        )

    check_both_programs(tmp_path / "new/my model.gguf", ANSWERS, prompt_of)


def test_a_model_for_plain_prompts_gets_its_template_around_the_message(chat_run, tmp_path):
    rows, task = [{"x": "one", "y": "fun"}], {"template": '"{x}" is ', "completion": "{y}"}
    config = write_config(tmp_path, rows, chat_run.parent / "base", task | {"kind": "completion"})
    assert main(["train", config]) == 0
    assert export(tmp_path / "run", tmp_path / "plain.gguf") == 0
    answers = [(conversation("two", "green", "one"), "fun")]
    check_both_programs(tmp_path / "plain.gguf", answers, lambda _: '"one" is')


def test_an_export_that_was_killed_before_its_last_rename_runs_again(chat_run, tmp_path):
    path, modelfile = tmp_path / "a.gguf", tmp_path / "a.Modelfile"
    assert export(chat_run, path) == 0
    shutil.copy(path.rename(tmp_path / ".partial-a.gguf"), tmp_path / ".partial-a.gguf.f16")
    assert export(chat_run, path) == 0
    assert set(tmp_path.iterdir()) == {path, modelfile}

    path.unlink()
    modelfile.write_text(edited := modelfile.read_text() + "PARAMETER seed 3\n")
    assert export(chat_run, path) == 0
    assert (tmp_path / "kept-a.Modelfile").read_text() == edited != modelfile.read_text()


def test_bad_input_is_named_and_nothing_is_lost(chat_run, tmp_path, capsys, monkeypatch):
    (tmp_path / "out").mkdir()
    for name in ("taken.gguf", "other.Modelfile"):
        (tmp_path / "out" / name).write_text("mine")
    unfinished = shutil.copytree(chat_run, tmp_path / "unfinished")
    shutil.rmtree(unfinished / "model")
    (unfinished / "summary.json").unlink()
    bare = tiny_models.causal(tmp_path / "bare", "llama")
    (bare / "chat_template.jinja").unlink()
    diverged = tiny_models.causal(tmp_path / "diverged", "llama")
    weights = load_file(diverged / "model.safetensors")
    weights["lm_head.weight"][3, 3] = 1e6
    save_file(weights, diverged / "model.safetensors", {"format": "pt"})
    lacking = shutil.copytree(diverged, tmp_path / "lacking")
    del weights["model.norm.weight"]
    save_file(weights, lacking / "model.safetensors", {"format": "pt"})

    def refusal(source, name, *more):
        capsys.readouterr()
        assert export(source, tmp_path / "out" / name, *more) == 2
        return capsys.readouterr().err

    assert "taken.gguf exists" in refusal(chat_run, "taken.gguf")
    assert "other.Modelfile exists" in refusal(chat_run, "other.gguf")
    assert "must end in .gguf" in refusal(chat_run, "model.bin")
    assert "A Modelfile cannot name" in refusal(chat_run, "a\nSYSTEM b.gguf")
    assert "Finish it with: zo-precond train" in refusal(unfinished, "a.gguf")
    assert "needs a chat template" in refusal(bare, "a.gguf", "task.chat_format=messages")
    assert "output.weight has weights that are not finite" in refusal(diverged, "a.gguf")
    assert "such as model.norm.weight, so nothing" in refusal(lacking, "a.gguf")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "needs llama.cpp's llama-quantize" in refusal(chat_run, "a.gguf", "--bits=4")
    labels = "task={template: '{text}', label_words: {0: bad, 1: good}}"
    assert "gives labels or scores" in refusal(bare, "a.gguf", labels)

    def fill_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(gguf, "quantize", fill_disk)
    assert "Free some space" in refusal(chat_run, "a.gguf")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert 'pip install "zo-precond[export]"' in refusal(chat_run, "a.gguf")
    left = {path.name: path.read_text() for path in (tmp_path / "out").iterdir()}
    assert left == {"taken.gguf": "mine", "other.Modelfile": "mine"}
