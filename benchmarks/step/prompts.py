"""A step of eight probes on RTE's long prompts, with the prompt cache and without."""

from functools import partial
from pathlib import Path

import torch
from peers import inference, row_probing
from race import RTE, Runner
from timing import timed

# Whether each timed step caches. One that does not takes as long as five that do.
_TURNS = [True] * 4 + [False] + [True] * 3


def prompt_steps(data: Path) -> dict[str, list[dict[str, float]]]:
    """Each step is timed between two bare passes over its own batch."""
    torch.set_num_threads(1)
    runner = Runner(RTE, data, partial(row_probing, directions=8))
    runner.train()  # The first step is mostly set-up.
    feed = runner.feed
    samples: dict[str, list[dict[str, float]]] = {}
    for caches in _TURNS:
        bare = partial(inference(runner.model), feed.closure(runner.steps)[0])
        before, start = timed(bare), runner.progress()
        feed.caches_prompts, feed.cache_bytes = caches, 0
        runner.train()
        spent = {name: count - start[name] for name, count in runner.progress().items()}
        after = timed(bare)
        samples.setdefault("With the cache" if caches else "Without", []).append(
            {
                "Time in bare passes": 2 * spent["seconds"] / (before + after),
                "Passes": spent["passes"],
                "Tokens processed": spent["tokens"],
                "Tokens in the batch": feed.tokens - start["tokens"] - spent["tokens"],
                "MB of cache": feed.cache_bytes / 1e6,
            }
        )
    return samples
