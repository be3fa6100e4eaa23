import shutil

import pytest
import torch
from peft import PeftModel
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification

from zo_precond.cli import main


def merge(source, output):
    return main(["merge", str(source), "--output", str(output)])


@pytest.mark.parametrize(
    ("auto_class", "task"),
    [
        (AutoModelForCausalLM, []),
        (AutoModelForSequenceClassification, ["task={kind: classification_head, labels: [0, 1]}"]),
    ],
)
def test_the_merged_model_computes_what_peft_does(job, train, tmp_path, auto_class, task):
    run = tmp_path / "run"
    assert train(run, "model.adapter=lora", "train.steps=2", "train.keep_best=false", *task) == 0
    assert merge(run, tmp_path / "new/merged") == 0
    assert not list((tmp_path / "new/merged").glob("adapter*"))
    assert str(job.parent) not in (tmp_path / "new/merged/README.md").read_text()

    tokens = torch.arange(5, 15)[None]
    merged = auto_class.from_pretrained(tmp_path / "new/merged")(tokens).logits
    adapted = PeftModel.from_pretrained(
        auto_class.from_pretrained(job.parent / "base"), run / "model"
    )
    torch.testing.assert_close(merged, adapted(tokens).logits)
    with adapted.disable_adapter():
        assert not torch.allclose(merged, adapted(tokens).logits, atol=1e-4)

    # Away from its run, an adapter with a head does not know its labels.
    alone = shutil.copytree(run / "model", tmp_path / "adapter")
    assert merge(alone, tmp_path / "again") == (2 if task else 0)


def test_what_cannot_be_merged_is_named(train, straight, tmp_path, capsys):
    assert train(tmp_path / "run", "model.adapter=prefix", "train.steps=0") == 0
    for source, output, message in [
        (straight, tmp_path / "out", "whole model already"),
        (tmp_path / "run/model", tmp_path / "out", "prefix"),
        (tmp_path / "run", tmp_path / "run", "not an empty folder"),
    ]:
        capsys.readouterr()
        assert merge(source, output) == 2
        assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
