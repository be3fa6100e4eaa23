"""The figures of a job that writes text, beside those that its objective needs."""

from zo_precond.finetune.training.side_figures.measures import Measure, side_measures

__all__ = ["Measure", "side_measures"]
