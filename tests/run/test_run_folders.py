"""Run folders that were moved or damaged, and bases that changed under them."""

import json
import os
import re
import shlex
import shutil

import pytest
import tiny_models
import transformers
from safetensors.torch import load_file, save_file
from tiny_runs import same_bits, snapshot, summary_of

from zo_precond.cli import main
from zo_precond.finetune import models
from zo_precond.finetune.config import load_config
from zo_precond.finetune.models.loaded import LoadedModel


@pytest.fixture
def run(straight, tmp_path):
    return shutil.copytree(straight, tmp_path / "run")


def again(run, *overrides):
    return main(["train", str(run / "config.yaml"), *overrides])


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_copy_goes_on_where_it_is(run, straight):
    before = snapshot(straight)
    assert again(run, "train.steps=9") == 0
    assert summary_of(run)["steps"] == 9
    assert snapshot(straight) == before


def test_an_output_dir_that_the_user_chose_is_kept(run, straight, monkeypatch):
    monkeypatch.chdir(run)
    assert load_config("config.yaml").output_dir == "."
    assert load_config("config.yaml", ["output_dir=other"]).output_dir == "other"
    config = run / "config.yaml"
    config.write_text(config.read_text().replace(str(straight), "edited"))
    assert load_config(config).output_dir == "edited"


def flip_last_byte(path):
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))


def halve(path):
    os.truncate(path, path.stat().st_size // 2)


@pytest.mark.parametrize(
    ("damage", "name"),
    [
        (shutil.rmtree, ""),
        (flip_last_byte, "model.safetensors"),
        (os.remove, "tokenizer.json"),
        (halve, "config.json"),
    ],
)
def test_a_damaged_model_is_named_and_restored(run, straight, capsys, damage, name):
    damage(run / "model" / name)
    assert main(["evaluate", str(run)]) == 2
    assert str(run / "model" / name) in capsys.readouterr().err
    assert again(run) == 0
    assert "restored from the checkpoint" in capsys.readouterr().err
    assert same_bits(run / "model", straight / "model")
    assert (run / "damaged-model").exists() == bool(name)
    assert summary_of(run)["final"] == summary_of(straight)["final"]


def test_an_edited_generation_config_is_no_damage(run):
    edit_json(run / "model/generation_config.json", max_new_tokens=7)
    before = snapshot(run)
    assert again(run) == 0
    assert snapshot(run) == before


def test_a_lost_model_with_no_checkpoint_is_left_to_replay(run, capsys):
    for folder in (run / "model", *run.glob("checkpoint-*")):
        shutil.rmtree(folder)
    assert again(run) == 2
    assert "zo-precond replay" in capsys.readouterr().err


DAMAGED_JSON = [b"", b"[]", b"\xff\x00", b'{"version": 1}', b'{"version": null}']


@pytest.mark.parametrize("content", DAMAGED_JSON)
def test_a_damaged_identity_is_named(run, capsys, content):
    (run / "run.json").write_bytes(content)
    before = snapshot(run)
    assert again(run) == 2
    assert "run.json is damaged" in capsys.readouterr().err
    assert snapshot(run) == before


@pytest.mark.parametrize("content", [b"", b'{"version": 1, "steps": "8"}'])
def test_a_damaged_summary_is_named_and_written_again(run, straight, capsys, content):
    (run / "summary.json").write_bytes(content)
    assert main(["report", str(run)]) == 2
    assert again(run) == 0
    assert capsys.readouterr().err.count("summary.json is damaged") == 2
    assert (run / "damaged-summary.json").read_bytes() == content
    assert summary_of(run)["final"] == summary_of(straight)["final"]


def test_a_changed_base_is_noticed_by_every_command(job, train, tmp_path, capsys):
    base, run = shutil.copytree(job.parent / "base", tmp_path / "base"), tmp_path / "run"
    assert train(run, f"model.name={base}", "model.adapter=lora", "train.steps=1") == 0
    rows = ["--input", str(job.parent / "train.jsonl"), "--output", str(tmp_path / "out.csv")]

    def refusals():
        capsys.readouterr()
        assert main(["evaluate", str(run)]) == main(["predict", str(run), *rows]) == 2
        assert again(run, "train.steps=2") == 2
        return capsys.readouterr().err

    # The same weights in other files, and loaded in another type, are the same base.
    model = transformers.AutoModelForCausalLM.from_pretrained(job.parent / "base")
    (base / "model.safetensors").unlink()
    model.save_pretrained(base, max_shard_size="20KB")
    assert main(["evaluate", str(run), "model.dtype=bfloat16"]) == 0

    edit_json(base / "config.json", layer_norm_epsilon=0.5)
    assert refusals().count("config.layer_norm_epsilon was 1e-05 and is now 0.5") == 3
    shutil.rmtree(base)
    tiny_models.causal(base, num_hidden_layers=1, seed=3)
    assert refusals().count("the weights") == 3
    (run / "model/base_fingerprint.json").unlink()
    assert main(["evaluate", str(run)]) == 0


def other_weights(folder):
    weights = load_file(folder / "model.safetensors")
    save_file({n: 1.05 * w for n, w in weights.items()}, folder / "model.safetensors")


def other_tokens(folder):
    edit_json(folder / "tokenizer.json", normalizer={"type": "Prepend", "prepend": "so "})


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (other_weights, "are off by"),
        (other_tokens, "as other tokens"),
        (lambda folder: halve(folder / "model.safetensors"), "does not load"),
    ],
)
def test_a_model_that_is_saved_wrongly_stops_the_run_and_replaces_nothing(
    run, monkeypatch, capsys, spoil, cause
):
    before, save = snapshot(run / "model"), LoadedModel.save
    with monkeypatch.context() as patch:
        patch.setattr(LoadedModel, "save", lambda s, to, **k: (save(s, to, **k), spoil(to)))
        assert again(run, "train.steps=9") == 2
    assert cause in capsys.readouterr().err
    assert snapshot(run / "model") == before
    assert (run / "damaged-model").is_dir()
    assert again(run) == 0
    assert summary_of(run)["steps"] == 9


def test_the_check_of_a_saved_model_holds_one_model_at_a_time(run, monkeypatch):
    load, held, weights = models.load_model, [], []

    def watched(*arguments, **keywords):
        held.append(sum(weight.numel() for weight in weights))
        loaded = load(*arguments, **keywords)
        weights.extend(loaded.model.parameters())
        return loaded

    monkeypatch.setattr(models, "load_model", watched)
    assert again(run, "train.steps=9") == 0
    assert held == [0, 0]


def test_an_adapter_whose_base_was_extended_says_how_to_get_it_back(train, tmp_path, capsys):
    first, adapter, last = tmp_path / "first run", tmp_path / "second", "train.keep_best=false"
    assert train(first, "train.steps=1", last) == 0
    assert train(adapter, f"model.name={first}/model", "model.adapter=lora", "train.steps=1") == 0
    assert train(first, "train.steps=2", last) == 0
    assert main(["evaluate", str(adapter)]) == again(adapter, "train.steps=2") == 2
    command, same = re.findall("`zo-precond (replay .*?)`", capsys.readouterr().err)
    assert command == same
    assert main(shlex.split(command.replace("DIR", str(tmp_path / "base")))) == 0
    edit_json(adapter / "model/adapter_config.json", base_model_name_or_path=f"{tmp_path}/base")
    assert main(["evaluate", str(adapter)]) == 0


def test_a_changed_chat_template_stops_a_resume(job, train, tmp_path, capsys):
    base = shutil.copytree(job.parent / "base", tmp_path / "base")
    assert train(tmp_path / "run", f"model.name={base}", "train.steps=1") == 0
    (base / "chat_template.jinja").write_text("{{ messages }}")
    assert again(tmp_path / "run", "train.steps=2") == 2
    assert "chat_template" in capsys.readouterr().err
