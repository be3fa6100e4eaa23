"""ZOModule under the real Lightning, against a plain loop."""

import os
import runpy
from pathlib import Path

import pytest
import tiny_models
import torch
from torch.optim.lr_scheduler import ExponentialLR
from transformers import AutoModelForCausalLM

from zo_precond import MeZO, ZOPrecondOptimizer

lightning = pytest.importorskip("lightning")
ZOModule = pytest.importorskip("zo_precond.integrations.lightning").ZOModule
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")

RECIPE = Path(__file__).parents[2] / "recipes" / "lightning_module.py"
BATCHES = list(torch.randn(3, 16, 4, generator=torch.Generator().manual_seed(0)))


class Regression(ZOModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(4, 1)
        torch.nn.init.constant_(self.layer.weight, 0.1)
        torch.nn.init.constant_(self.layer.bias, 0.1)

    def compute_loss(self, batch):
        return (self.layer(batch)[:, 0].float() - batch.sum(1)).square().mean()

    def configure_optimizers(self):
        optimizer = ZOPrecondOptimizer(self.parameters())
        return [optimizer], [ExponentialLR(optimizer, 0.9)]


def fit(module, epochs, checkpoint=None, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, **quiet, **options)
    trainer.fit(module, torch.utils.data.DataLoader(BATCHES, batch_size=None), ckpt_path=checkpoint)
    return trainer


class RegressionByRow(Regression):
    def compute_loss(self, batch):
        return (self.layer(batch)[:, 0].float() - batch.sum(1)).square()


@pytest.mark.parametrize("kind", [Regression, RegressionByRow])
def test_it_takes_the_steps_of_a_plain_loop(kind):
    module, plain = kind(), kind()
    trainer = fit(module, 2)
    [optimizer], [scheduler] = plain.configure_optimizers()
    for batch in BATCHES * 2:
        loss = optimizer.step(lambda batch=batch: plain.compute_loss(batch))
        scheduler.step()
    assert torch.equal(module.layer.weight, plain.layer.weight)
    assert module.layer.weight.grad is None
    assert trainer.optimizers[0].probes_rows == (kind is RegressionByRow)
    assert trainer.global_step == 6
    assert trainer.callback_metrics["train_loss"] == loss
    assert trainer.callback_metrics["forward_passes"] == optimizer.forward_passes


def test_resuming_is_bit_exact(tmp_path):
    whole, resumed = Regression(), Regression()
    fit(whole, 2)
    fit(Regression(), 1).save_checkpoint(tmp_path / "half.ckpt")
    fit(resumed, 2, tmp_path / "half.ckpt")
    assert torch.equal(resumed.layer.weight, whole.layer.weight)


def test_it_learns_under_autocast():
    module = Regression()
    module.configure_optimizers = lambda: MeZO(module.parameters(), lr=0.05, alpha=0.1)
    before = module.compute_loss(BATCHES[0])
    fit(module, 4, precision="bf16-mixed")
    assert module.compute_loss(BATCHES[0]) < 0.5 * before


def test_a_gradient_scaler_is_refused():
    scaler = torch.amp.GradScaler("cpu")
    plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    with pytest.raises(ValueError, match="bf16-mixed"):
        fit(Regression(), 1, plugins=plugin)


def test_another_optimizer_is_refused():
    module = Regression()
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters())
    with pytest.raises(TypeError, match="ZOPrecondOptimizer or MeZO"):
        fit(module, 1)


def test_automatic_optimisation_says_what_to_use():
    class Automatic(Regression):
        def training_step(self, batch, batch_idx):
            return self.compute_loss(batch)

    module = Automatic()
    module.automatic_optimization = True
    with pytest.raises(RuntimeError, match=r"zo_precond\.integrations\.lightning"):
        fit(module, 1)


def test_the_recipe_saves_a_better_model(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())  # seed_everything writes to it
    folder = tiny_models.causal(tmp_path / "base", num_hidden_layers=1)
    (tmp_path / "text.txt").write_text("the film was good\n" * 80)
    arguments = [folder, tmp_path / "text.txt", tmp_path / "out", "--steps", 10]
    runpy.run_path(str(RECIPE))["main"](list(map(str, arguments)))
    tokens = tiny_models.byte_tokenizer()("the film was good", return_tensors="pt").input_ids
    before, after = (
        AutoModelForCausalLM.from_pretrained(path)(tokens, labels=tokens).loss
        for path in (folder, tmp_path / "out" / "model")
    )
    assert after < before
