"""Fine-tuning from a config. Torch and transformers are imported only once a run starts."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zo_precond.finetune.config import RunConfig

__all__ = ["evaluate", "train"]


def train(config: "RunConfig") -> dict[str, Any]:
    """Run, resume or extend the fine-tuning that `config` describes. Returns its summary."""
    from zo_precond.finetune.training.run import run

    return run(config)


def evaluate(config: "RunConfig") -> dict[str, float]:
    """The figures of `config`'s model on its validation rows. Nothing is written."""
    from zo_precond.finetune.training.job import evaluate_config

    return evaluate_config(config)
