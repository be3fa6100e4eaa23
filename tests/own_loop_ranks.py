"""The optimizer in a user's own distributed loop. torchrun runs this on two processes.

Each scenario records what happened, for tests/run/test_own_loop.py to judge.
"""

import math
import os
import sys
import warnings
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from zo_precond import MeZO, StepLog, ZOPrecondOptimizer
from zo_precond.optim.rows.probing.interface import Owners, RowLayout, announce

STEPS = 6
CAN_SHARD = torch.__version__ >= "2.13"
ROWS = torch.randn(7, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
OPTIMIZERS = {
    "precond": lambda model, **options: ZOPrecondOptimizer(model.parameters(), **options),
    "mezo": lambda model, **options: MeZO(model.parameters(), lr=1e-2, **options),
}
# With 7 rows, 12 tokens each are beyond the rank at which inputs are kept, and 7 each within it.
ROW_FORMS = {"rows": {}, "many tokens": {"length": 12}, "some tokens": {"length": 12, "ignored": 5}}


def network(width=37, seed=0, dtype=torch.float64):
    """Its odd sizes give uneven shards, and its last layer leaves one process with none."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        layers = [nn.Linear(9, width), nn.Tanh(), nn.Linear(width, 11), nn.Tanh(), nn.Linear(11, 1)]
        return nn.Sequential(*layers).to(dtype)


def normalised():
    return nn.Sequential(*network(), nn.BatchNorm1d(1, dtype=torch.float64))


def loss_of(model, rows):
    return (model(rows.to(model[0].bias.dtype))[:, 0] - rows[:, 0].sin()).square().mean()


def flat(model):
    tensors = [p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters()]
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def fit(model, optimizer, rows, steps=STEPS, log=None):
    calls, losses = [], []

    def closure():
        calls.append(None)
        return loss_of(model, rows)

    for _ in range(steps):
        losses.append(float(optimizer.step(closure, weight=len(rows))))
        if log:
            log.record()
    passes = optimizer.forward_passes
    return {"weights": flat(model), "losses": losses, "calls": len(calls), "passes": passes}


def tokens(rows, length):
    return torch.stack([(rows * (1 + position / 7)).sin() for position in range(length)], dim=1)


def fit_rows(model, rows, length=0, ignored=0, weight=1, **options):
    """A loss for each row, or for each of its `length` tokens but the `ignored` first."""
    inputs = tokens(rows, length) if length else rows
    counts = torch.arange(length) >= ignored if length else 1
    optimizer = ZOPrecondOptimizer(model.parameters(), num_samples=7, **options)

    def closure():
        return (model(inputs)[..., 0] - inputs[..., 0].sin()).square() * counts

    losses = [float(optimizer.step(closure, weight=weight)) for _ in range(3)]
    assert optimizer.probes_rows
    return {"weights": flat(model), "losses": losses, "passes": optimizer.forward_passes}


def fit_labelled(rows, labelled):
    """As `row_losses` does: it announces its layout, and gives a row with no label no loss."""
    model, labelled = network(), torch.tensor(labelled, dtype=torch.bool)
    optimizer, inputs = ZOPrecondOptimizer(model.parameters()), tokens(rows, 12)
    scored = labelled[:, None].expand(-1, 12)

    def closure():
        announce(RowLayout(int(scored.sum()), Owners.of_tokens(scored)))
        return (model(inputs)[..., 0] - inputs[..., 0].sin()).square()[scored]

    losses = [float(optimizer.step(closure)) for _ in range(3)]
    return {"weights": flat(model), "losses": losses, "passes": optimizer.forward_passes}


def fit_mezo_by_row(rows):
    model = network()
    optimizer = OPTIMIZERS["mezo"](model)

    def closure():
        return (model(rows)[:, 0] - rows[:, 0].sin()).square()

    losses = [float(optimizer.step(closure)) for _ in range(STEPS)]
    return {"weights": flat(model), "losses": losses, "passes": optimizer.forward_passes}


def row_scenarios(rank):
    for first in (5, 1, 0):
        yield f"mezo by row {first}", fit_mezo_by_row([ROWS[:first], ROWS[first:]][rank])
    for form, options in ROW_FORMS.items():
        yield f"uneven {form}", fit_rows(network(), [ROWS[:6], ROWS[6:]][rank], **options)
        yield f"empty {form}", fit_rows(network(), ROWS, weight=rank, **options)
        yield f"probes {form}", fit_rows(network(), ROWS, split="probes", **options)
        if CAN_SHARD:
            own = [ROWS[:5], ROWS[5:]][rank]
            yield f"sharded {form}", fit_rows(sharded(network()), own, **options)
    yield "unlabelled", fit_labelled(*[(ROWS[:1], [0]), (ROWS[1:], [1] * 6)][rank])


def error_of(function):
    try:
        function()
    except (RuntimeError, ValueError) as error:
        return str(error)
    return None


def sharded(model):
    mesh = init_device_mesh("cpu", (2,))
    for module in (model[0], model[2], model):
        fully_shard(module, mesh=mesh)
    return model


def exchanged(width, rows):
    """The bytes in each all-reduce of each step."""
    model, steps, all_reduce = network(width), [], dist.all_reduce
    optimizer = ZOPrecondOptimizer(model.parameters())
    dist.all_reduce = lambda t, **options: steps[-1].append(t.nbytes) or all_reduce(t, **options)
    for _ in range(34):
        steps.append([])
        optimizer.step(lambda: loss_of(model, rows))
    dist.all_reduce = all_reduce
    return steps


def scenarios(rank, folder):
    uneven = [ROWS[:5], ROWS[5:]][rank]
    for name, make in OPTIMIZERS.items():
        model = network()
        optimizer = make(model)
        with StepLog(folder / f"{name}.zolog", model, optimizer) as log:
            yield f"uneven {name}", fit(model, optimizer, uneven, log=log)
        model = network()
        yield f"empty {name}", fit(model, make(model), [ROWS, ROWS[:0]][rank])
        model = network()
        yield f"probes {name}", fit(model, make(model, split="probes"), ROWS)
        if not CAN_SHARD:
            continue
        model = sharded(network())
        optimizer = make(model)
        with StepLog(folder / f"sharded {name}.zolog", model, optimizer) as log:
            yield f"sharded {name}", fit(model, optimizer, uneven, log=log)
        yield f"held {name}", [hasattr(p, "to_local") for p in model.parameters()]

    model = normalised()
    fit(model, ZOPrecondOptimizer(model.parameters(), split="probes"), ROWS)
    yield "buffers", model.state_dict()
    model = sharded(network(dtype=torch.bfloat16))
    if CAN_SHARD:
        yield "sharded half", fit(model, ZOPrecondOptimizer(model.parameters()), ROWS)
    optimizer = ZOPrecondOptimizer(model.parameters(), split="probes")
    yield "sharded probes", error_of(lambda: fit(model, optimizer, ROWS))
    yield "bytes", [exchanged(width, uneven) for width in (37, 370)]

    model = network()
    optimizer = ZOPrecondOptimizer(model.parameters())
    before = fit(model, optimizer, uneven, 2)["weights"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        loss = optimizer.step(lambda: loss_of(model, uneven) * [1, math.nan][rank])
    yield "nan", [bool(loss.isnan()), flat(model).equal(before), len(caught)]
    stops = [optimizer.stop_requested]
    if rank == 1:
        optimizer.request_stop()
    yield "after nan", fit(model, optimizer, uneven, 1)
    yield "stops", [*stops, optimizer.stop_requested]
    with torch.no_grad():
        model[0].bias[3] += 1e-9 * rank
    yield "drift", error_of(lambda: fit(model, optimizer, uneven, 33))

    model = network(seed=rank)
    yield "other weights", error_of(lambda: fit(model, MeZO(model.parameters(), 0.1), uneven, 1))
    model = network()
    optimizer = ZOPrecondOptimizer(model.parameters(), seed=rank)
    yield "other seed", error_of(lambda: fit(model, optimizer, uneven, 1))
    optimizer = ZOPrecondOptimizer(model.parameters())
    closure = [lambda: loss_of(model, ROWS), lambda: 0.0][rank]
    yield "idle", error_of(lambda: optimizer.step(closure, weight=1 - rank))
    alone = [dist.new_group([member]) for member in range(2)][rank]
    yield (
        "own group",
        fit(model, ZOPrecondOptimizer(model.parameters(), process_group=alone), uneven),
    )


def main(folder):
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    results = dict(row_scenarios(rank)) | dict(scenarios(rank, folder))
    dist.barrier()
    if rank == 0:
        model = network()
        results["death"] = error_of(lambda: fit(model, MeZO(model.parameters(), 0.1), ROWS))
    torch.save(results, folder / f"{rank}.pt")
    os._exit(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
