"""A tiny fine-tuning job, and real processes to run it in."""

import json
import multiprocessing
import os
import random
import socket
import sys
from pathlib import Path

import yaml
from safetensors.torch import load_file

ROOT = Path(__file__).parent.parent
MOODS = [["bad", "awful", "dull", "boring"], ["good", "fine", "fun", "lovely"]]
# The override for the tests of probing weights, with few passes a step.
WEIGHTS = "optimizer={probing: weights, N: 1, directions: 2}"

# Importing transformers takes seconds, so a server does it once and each process is its fork.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(
    [
        "datasets",
        "torch.distributed.fsdp",
        "transformers.models.auto.tokenization_auto",
        "transformers.tokenization_utils_tokenizers",
        "transformers.models.gpt2.modeling_gpt2",
        "zo_precond.cli",
        "zo_precond.finetune.tasks",
        "zo_precond.finetune.training.run",
    ]
)


def write_rows(path, count, seed, unlike=()):
    """Returns the texts, none of which is among `unlike`."""
    rng, texts = random.Random(seed), []
    with path.open("w") as file:
        for index in range(count):
            label = int(index % 3 > 0)
            words = ["the", rng.choice(["film", "plot", "food"]), "is"]
            words += ["very"] * rng.randrange(5) + [rng.choice(MOODS[label])]
            while " ".join(words) in unlike:
                words[-1] = MOODS[label][MOODS[label].index(words[-1]) - 1]
            texts.append(" ".join(words))
            print(json.dumps({"text": texts[-1], "label": label}), file=file)
    return texts


def write_job(folder, **model_settings):
    """A model, its data and a config that names them. Returns the config's path."""
    import tiny_models

    tiny_models.causal(folder / "base", **{"num_hidden_layers": 1, **model_settings})
    trained = write_rows(folder / "train.jsonl", 26, seed=0)
    write_rows(folder / "validation.jsonl", 13, seed=1, unlike=trained)
    config = {
        "model": {"name": "base", "dtype": "float32"},
        "data": {"train": "train.jsonl", "validation": "validation.jsonl"},
        "task": {"template": "{text} It was", "label_words": {0: " terrible", 1: " great"}},
        "train": {"steps": 8, "batch_size": 6, "save_every": 3},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return folder / "config.yaml"


def weights_of(model_folder):
    (file,) = Path(model_folder).glob("*.safetensors")
    return load_file(file)


def same_bits(first, second):
    first, second = weights_of(first), weights_of(second)
    return first.keys() == second.keys() and all(first[k].equal(second[k]) for k in first)


def distance(first, second):
    first, second = weights_of(first), weights_of(second)
    assert first.keys() == second.keys()
    return sum(float((first[k].double() - second[k]).square().sum()) for k in first) ** 0.5


def summary_of(output):
    return json.loads((output / "summary.json").read_text())


def metrics_of(output):
    return [json.loads(line) for line in (output / "metrics.jsonl").read_text().splitlines()]


def snapshot(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def start(function, *arguments, log, environment=None):
    """Call `function` in a new process, whose output goes to the file `log`."""
    environment = {**os.environ, **(environment or {})}
    process = PROCESSES.Process(target=_enter, args=(function, arguments, log, environment))
    process.start()
    return process


def start_ranks(function, *arguments, logs, environment=None):
    """Two processes with the variables that torchrun would give them."""
    job = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "ACCELERATE_USE_CPU": "1"}
    job |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), **(environment or {})}
    return [
        start(
            function,
            *arguments,
            log=logs / f"rank-{rank}.log",
            environment={**job, "RANK": str(rank), "LOCAL_RANK": str(rank)},
        )
        for rank in range(2)
    ]


def wait(*processes):
    """Their exit codes. One that hangs is killed, and gives None."""
    codes = []
    for process in processes:
        process.join(timeout=300)
        codes.append(process.exitcode)
        process.kill()
    return codes


def _enter(function, arguments, log, environment):
    import torch

    torch.set_num_threads(1)
    os.environ.update(environment, OMP_NUM_THREADS="1")
    with open(log, "w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.exit(function(*arguments))
