"""One training run in a plain loop, ours or LoRA's."""

import random
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import peft
import rivals
import torch
import transformers
from torch import Tensor
from torch.nn import functional
from writing_jobs import JOBS, Example, load

from zo_precond import ZOPrecondOptimizer, row_losses
from zo_precond.finetune.models.adapting.writers import writer_names
from zo_precond.finetune.models.widening import widened
from zo_precond.optim.rows.memory import Memory

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
ROWS = 8
# Our methods, each with the optimizer's arguments.
OURS: dict[str, dict[str, Any]] = {
    "ours": {},
    "adapter": {},
    "equal-bands": {"num_samples": 0},
    "by-stream": {"num_samples": 0},
    "values": {"guided": False},
    "long-rope": {},
    "hybrid": {},
}
Point = dict[str, Any]
Batch = tuple[Tensor, Tensor]
"""The tokens that the model reads, and the label at each."""


@dataclass(frozen=True)
class Run:
    job: str
    method: str
    rate: float | None = None
    dtype: str = "float32"
    seed: int = 0


def train(run: Run, data: Path, also_at: float | None) -> Iterator[Point]:
    """The figures before training, at its end, and before a step would end past `also_at` seconds.

    The clock stops for evaluation.
    """
    job, tokenizer = JOBS[run.job], transformers.AutoTokenizer.from_pretrained(MODEL)
    tokenizer.add_tokens(list(job.new_tokens))
    rows, held_out = load(run.job, data, tokenizer)
    model = _model(run)
    torch.manual_seed(run.seed)
    model.resize_token_embeddings(len(tokenizer))
    with ExitStack() as stack:
        stack.enter_context(widened(model.dtype, DEVICE))
        if run.method == "by-stream":
            stack.enter_context(_sizes_by_stream(model, _batch(rows[:ROWS])))
        if run.method == "hybrid":
            stack.enter_context(_held_as_in_a_hybrid(model))
        take_step = ours(model, run.method, run.seed) if run.method in OURS else _lora(model, run)
        seconds, passes = 0.0, 0
        for step, examples in enumerate(_order(rows, run.seed)):
            is_late = also_at is not None and seconds + seconds / max(step, 1) > also_at
            if step in (0, job.steps) or is_late:
                spent = {"steps": step, "passes": passes, "seconds": round(seconds, 1)}
                yield spent | _evaluate(model, held_out)
                also_at = None if is_late else also_at
            if step == job.steps:
                return
            start = clock()
            passes = take_step(_batch(examples))
            seconds += clock() - start


def _model(run: Run) -> Any:
    config = transformers.AutoConfig.from_pretrained(MODEL)
    if run.method == "long-rope":  # The same function, as Phi-4-mini would state it.
        ones = [1.0] * (config.head_dim // 2)
        config.rope_parameters |= {"rope_type": "longrope", "factor": 1.0}
        config.rope_parameters |= {"short_factor": ones, "long_factor": ones}
        config.rope_parameters["original_max_position_embeddings"] = 4096
    auto = transformers.AutoModelForCausalLM
    return auto.from_pretrained(MODEL, config=config, dtype=run.dtype).to(DEVICE)


def _held_as_in_a_hybrid(model: Any) -> AbstractContextManager[Any]:
    """Copies hold three of every four attentions fixed, as they do Qwen3.5's recurrent mixers."""
    kinds = ["linear_attention"] * 3 + ["full_attention"]
    kinds = [kinds[depth % 4] for depth in range(model.config.num_hidden_layers)]
    return mock.patch("zo_precond.losses.prompt_cache.layer_kinds", return_value=kinds)


def clock() -> float:
    """On a CPU, the process's own time, which changes least with what else the machine does."""
    if DEVICE.type == "cpu":
        return time.process_time()
    torch.cuda.synchronize()
    return time.perf_counter()


def ours(model: Any, method: str, seed: int = 0, **settings: Any) -> Callable[[Batch], int]:
    """A step, which returns the passes so far. Padding has the id 0 and lies on the right."""
    if method == "adapter":
        config = peft.LoraConfig(r=8, lora_alpha=16, target_modules=writer_names(model))
        peft.get_peft_model(model, config).eval()
    optimizer = ZOPrecondOptimizer(model.parameters(), seed=seed, **OURS[method] | settings)

    def step(batch: Batch) -> int:
        ids, labels = batch
        given = {"input_ids": ids, "attention_mask": (ids != 0).long()}
        given |= {"labels": labels, "shift_labels": labels}
        optimizer.step(lambda: row_losses(model, given))
        return optimizer.forward_passes

    return step


def _lora(model: Any, run: Run) -> Callable[[Batch], int]:
    """Its backward passes, and those that checkpointing repeats, are not counted."""
    optimizer = rivals.lora(model, run.rate)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, JOBS[run.job].steps)

    def step(batch: Batch) -> int:
        rivals.step(model, optimizer, [batch])
        schedule.step()
        return schedule.last_epoch

    return step


def _sizes_by_stream(model: Any, batch: Batch) -> AbstractContextManager[Any]:
    """The rule that might stand in for the estimator: σ goes as the size of a block's output."""
    (ids, labels), streams, sizes = batch, [], Memory.sizes.fget

    def note(_block: Any, _given: Any, output: Tensor) -> None:
        streams.append(float(output[labels != rivals.IGNORED].float().norm(dim=1).median()))

    with ExitStack() as hooks, torch.no_grad():
        for block in model.base_model.layers:
            hooks.enter_context(block.register_forward_hook(note))
        model.base_model(ids)

    def by_stream(memory: Memory) -> dict[int, float]:
        equal, known = sizes(memory), memory.rows.known()
        own = {key: streams[int(known[key].name.split(".")[2])] for key in equal}
        return {key: size * sum(equal.values()) / sum(own.values()) for key, size in own.items()}

    return mock.patch.object(Memory, "sizes", property(by_stream))


def _order(rows: list[Example], seed: int) -> Iterator[list[Example]]:
    generator = random.Random(seed)
    while True:
        epoch = generator.sample(rows, len(rows))
        yield from (epoch[start : start + ROWS] for start in range(0, len(epoch) - ROWS + 1, ROWS))


def _batch(examples: list[Example]) -> Batch:
    ids = rivals.padded([prompt + reply[:-1] for prompt, reply in examples], 0)
    labels = [[rivals.IGNORED] * (len(prompt) - 1) + reply for prompt, reply in examples]
    return ids.to(DEVICE), rivals.padded(labels, rivals.IGNORED).to(DEVICE)


@torch.no_grad()
def _evaluate(model: Any, held_out: list[Example]) -> Point:
    """The loss, and the share of rows that greedy decoding would write token for token."""
    middle, totals = len(held_out) // 2, torch.zeros(2, 4, dtype=torch.float64)
    for half, rows in enumerate((held_out[:middle], held_out[middle:])):
        rows = sorted(rows, key=lambda example: len(example.prompt) + len(example.reply))
        for start in range(0, len(rows), 16):
            ids, labels = _batch(rows[start : start + 16])
            logits, scored = rivals.scored_logits(model, ids, labels), labels != rivals.IGNORED
            loss = functional.cross_entropy(logits, labels[scored], reduction="sum")
            exact = (labels.masked_scatter(scored, logits.argmax(1)) == labels).all(1).sum()
            totals[half] += torch.tensor([float(loss), float(exact), len(logits), len(ids)])
    parts = {"choose": totals[0], "report": totals[1], "all": totals.sum(0)}
    return {name: [round(x, 4) for x in (t[:2] / t[2:]).tolist()] for name, t in parts.items()}
