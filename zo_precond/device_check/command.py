"""Runs every check, and prints its result."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch

from zo_precond.device_check import kernels, report, speed, steps
from zo_precond.finetune.training.machine.device import choose_device

Check = Callable[[torch.device], str]
"""Returns what it found, or raises an error."""

CHECKS: dict[str, Check] = {
    "Noise kernel": kernels.check_kernel,
    "Noise in plain torch": kernels.check_plain_torch,
    "Copies of tokens, float32": partial(steps.check_steps, "copies", torch.float32),
    "Copies of tokens, bfloat16": partial(steps.check_steps, "copies", torch.bfloat16),
    "Whole passes, float32": partial(steps.check_steps, "whole", torch.float32),
    "Whole passes, bfloat16": partial(steps.check_steps, "whole", torch.bfloat16),
    "Probes by value, float32": partial(steps.check_steps, "values", torch.float32),
    "Probes by value, bfloat16": partial(steps.check_steps, "values", torch.bfloat16),
    "LoRA, float32": partial(steps.check_steps, "copies", torch.float32, lora=True),
    "LoRA, bfloat16": partial(steps.check_steps, "copies", torch.bfloat16, lora=True),
    "Weight probing, float32": partial(steps.check_steps, "weights", torch.float32),
    "Weight probing, bfloat16": partial(steps.check_steps, "weights", torch.bfloat16),
    "Speed of noise": speed.of_noise,
    "Speed of a bare pass": speed.of_inference,
    "Speed of row probing": partial(speed.of_steps, "copies"),
    "Speed of weight probing": partial(speed.of_steps, "weights"),
}


def check_device(device: str | None = None) -> bool:
    """Print a report on `device`, by default the one that a run takes. Returns whether all passed.

    Raises:
        UserError: There is no such device.
    """
    chosen, start = choose_device(device or "auto", "--device"), time.perf_counter()
    for name, value in report.describe_machine(chosen).items():
        report.show(name, value)
    print()
    failures = sum(not _run(name, check, chosen) for name, check in CHECKS.items())
    verdict = f"{failures} of {len(CHECKS)} checks FAILED" if failures else "All checks passed"
    print(f"\n{verdict} on {chosen}, in {time.perf_counter() - start:.0f} s.")
    return not failures


def _run(name: str, check: Check, device: torch.device) -> bool:
    # If the process dies in a driver, the last line names the check.
    report.show(name, "", end="")
    with (
        warnings.catch_warnings(record=True) as caught,
        _without_logs(),
    ):
        try:
            passed, result = True, f"ok      {check(device)}"
        except Exception as error:
            passed, result = False, f"FAILED  {report.describe_error(error)}"
    print(report.anonymous(result), flush=True)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        report.show("", f"Warning: {message}")
    return passed


@contextmanager
def _without_logs() -> Iterator[None]:
    """Libraries log their own paths as they are imported, which would land inside the report."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(before)
