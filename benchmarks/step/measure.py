"""One model's figures. Each call is meant to have a process of its own."""

import gc
import io
import re
import statistics
import time
from pathlib import Path
from typing import Any

import torch
import transformers
from peers import PEERS, Closure
from transformers.initialization import no_init_weights

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
PRETRAINED = {
    "bert-base": ("AutoModelForSequenceClassification", "google-bert/bert-base-uncased"),
    "gpt2": ("AutoModelForCausalLM", "openai-community/gpt2"),
}
# Width, feed-forward width, layers and dtype. All have an untied head of 32,000 words.
LLAMAS = {
    "Llama 134M fp32": (768, 2048, 12, torch.float32),
    "Llama 134M bf16": (768, 2048, 12, torch.bfloat16),
    "Llama 1.3B bf16": (2048, 5504, 24, torch.bfloat16),
}
_TIMED_STEPS = 3
_STEPS_OF_SET_UP = 9


def build(name: str) -> Any:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    torch.manual_seed(0)
    if name in PRETRAINED:
        kind, source = PRETRAINED[name]
        return getattr(transformers, kind).from_pretrained(source).to(DEVICE).eval()
    width, inner, layers, dtype = LLAMAS[name]
    config = transformers.LlamaConfig(
        vocab_size=32_000,
        hidden_size=width,
        intermediate_size=inner,
        num_hidden_layers=layers,
        num_attention_heads=width // 64,
    )
    with no_init_weights(), DEVICE:
        model = transformers.AutoModelForCausalLM.from_config(config, dtype=dtype)
    # Drawing a billion numbers would take longer than the measurement: each matrix repeats some.
    pattern = (0.02 * torch.randn(1_000_003)).to(DEVICE, dtype)
    for parameter in model.parameters():
        if parameter.dim() == 2:
            for piece in parameter.data.view(-1).split(len(pattern)):
                piece.copy_(pattern[: len(piece)])
    return model.eval()


def closure_for(model: Any, rows: int, tokens: int) -> Closure:
    ids = torch.randint(1000, 20_000, (rows, tokens), device=DEVICE)
    if model.can_generate():
        return lambda: model(input_ids=ids, labels=ids, use_cache=False).loss
    return lambda: model(input_ids=ids, labels=ids[:, 0] % 2).loss


def timed(function: Any, *arguments: Any) -> float:
    wait = torch.cuda.synchronize if DEVICE.type == "cuda" else lambda: None
    wait()
    start = time.perf_counter()
    function(*arguments)
    wait()
    return time.perf_counter() - start


def over_bare_passes(step: Any, closure: Closure) -> float:
    """One step's time over that of as many bare passes.

    A shared machine's speed drifts by the second, so each pass has its bare twin right beside it.
    """
    bare = []

    def with_twin() -> torch.Tensor:
        with torch.no_grad(), torch._C.DisableTorchFunction():
            bare.append(timed(closure))
        return closure()

    return timed(step, with_twin) / sum(bare) - 1


def times(name: str, shapes: list[tuple[int, int]]) -> dict[str, dict[str, float]]:
    """`over_bare_passes` by batch shape and peer: the median over the timed steps."""
    model = build(name)
    steps = {peer: make(model) for peer, make in PEERS.items()}
    bare, small = steps.pop("Inference"), closure_for(model, 1, 16)
    for peer, step in steps.items():
        for _ in range(_STEPS_OF_SET_UP if peer == "ZOPrecondOptimizer" else 1):
            step(small)
    results: dict[str, dict[str, float]] = {}
    for rows, tokens in shapes:
        closure = closure_for(model, rows, tokens)
        bare(closure)
        row = results[f"{rows}×{tokens}"] = {}
        for peer, step in steps.items():
            # The other peers are too far behind for a second step to matter.
            count = _TIMED_STEPS if peer in ("ZOPrecondOptimizer", "Our MeZO") else 1
            row[peer] = statistics.median(over_bare_passes(step, closure) for _ in range(count))
    return results


def memory(name: str, peer: str, rows: int, tokens: int) -> dict[str, float]:
    """The peak over the first steps, curvature probes included, and the last step's time.

    `libraries` is what a step on a toy model adds before that: code, which is the same for any
    model. It is not part of `peak`.
    """
    model = build(name)
    closure = closure_for(model, rows, tokens)
    PEERS["Inference"](model)(closure)
    before = _resident("VmRSS")
    toy = torch.nn.Linear(640, 640, device=DEVICE, dtype=model.dtype)
    PEERS[peer](toy)(lambda toy=toy: toy(torch.ones_like(toy.bias)).float().square().mean())
    del toy
    gc.collect()
    start = _resident("VmRSS")
    _reset_peak()
    step = PEERS[peer](model)
    if peer in ("ZOPrecondOptimizer", "AdamW"):  # Their second step differs from their first.
        step(closure)
    calls = []
    seconds = timed(step, lambda: calls.append(None) or closure())
    figures = {
        "peak": _resident("VmHWM") - start,
        "libraries": start - before,
        "weights": sum(parameter.nbytes for parameter in model.parameters()),
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
        "tensors": len(list(model.parameters())),
        "seconds": seconds / len(calls),
    }
    if peer == "ZOPrecondOptimizer":
        saved = io.BytesIO()
        torch.save(step.__self__.state_dict(), saved)
        figures["state"] = saved.tell()
    return figures


def _resident(field: str) -> int:
    if DEVICE.type == "cuda":
        return (
            torch.cuda.max_memory_allocated if field == "VmHWM" else torch.cuda.memory_allocated
        )()
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", status)[0])


def _reset_peak() -> None:
    if DEVICE.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
    else:
        Path("/proc/self/clear_refs").write_text("5")
