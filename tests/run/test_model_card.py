import html
import os

import pytest
import torch
import yaml
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt
from safetensors.torch import save_file

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.outputs.model.model_card import write_model_card

SUMMARY = {
    "initial": {"loss": 1.5},
    "final": {"loss": 0.25},
    "steps": 1200,
    "saved_step": 800,
    "forward_passes": 6000,
    "model": "/home/someone/runs/model",
}
TEMPLATE = "```\n# {text}: <b>"


def config_for(model):
    task = {"template": TEMPLATE, "label_words": {"1": "no", "007": "yes"}}
    return RunConfig.model_validate(
        {
            "model": {"name": model},
            "data": {"train": ["/home/someone/a.csv", "someone/b.csv"]},
            "task": task | {"reward": "/home/someone/score.py:score"},
            "output_dir": "/home/someone/runs",
        }
    )


@pytest.mark.parametrize(
    ("model", "base"), [("owner/model", "owner/model"), ("/home/someone/base", None)]
)
def test_the_card_says_how_the_model_was_made_and_names_no_folder(tmp_path, model, base):
    write_model_card(tmp_path, config_for(model), SUMMARY)
    card = ModelCard.load(tmp_path / "README.md")
    assert card.data.base_model == base
    assert "someone" not in card.content
    assert "| loss | 1.5000 | 0.2500 |" in card.text
    assert "1,200 steps and 6,000 forward passes" in card.text
    settings = yaml.safe_load(card.text.split("````")[1].removeprefix("yaml"))
    assert settings["data"] == {"train": ["a.csv", "b.csv"]}
    assert settings["task"]["template"] == TEMPLATE
    assert settings["task"]["label_words"] == {"1": "no", "007": "yes"}


@pytest.mark.parametrize("name", ["a|b", "a\\|<i>", "__x__ *y*", "[a](b)\n# c", "`&amp;"])
def test_a_figure_s_name_stays_text(tmp_path, name):
    write_model_card(tmp_path, config_for("owner/model"), {"final": {name: 0.5}})
    page = MarkdownIt().enable("table").render((tmp_path / "README.md").read_text())
    assert f"<td>{html.escape(name)}</td>\n<td></td>\n<td>0.5000</td>" in page


@pytest.mark.skipif(os.name == "nt", reason="Windows has no umask")
@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o007, 0o660), (0o077, 0o600)])
def test_the_umask_decides_who_reads_the_weights(tmp_path, umask, mode):
    folder, before = tmp_path / "model", os.umask(umask)
    try:
        folder.mkdir()
        save_file({"w": torch.zeros(1)}, folder / "model.safetensors")
        write_model_card(folder, config_for("owner/model"), {})
    finally:
        os.umask(before)
    assert {path.stat().st_mode & 0o777 for path in folder.iterdir()} == {mode}
