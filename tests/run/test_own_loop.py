"""One launch by torchrun, judged against single processes that do the same work."""

import os
import subprocess
import sys

import own_loop_ranks
import pytest
import torch
from own_loop_ranks import (
    CAN_SHARD,
    OPTIMIZERS,
    ROW_FORMS,
    ROWS,
    fit,
    fit_labelled,
    fit_rows,
    flat,
    network,
    normalised,
)
from tiny_runs import free_port

from zo_precond import replay


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own_loop")
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    subprocess.run(
        [*command, own_loop_ranks.__file__, folder], env=environment, check=True, timeout=600
    )
    return folder


def alone(name, rows=ROWS, **options):
    model = network(**options)
    return fit(model, OPTIMIZERS[name](model), rows)


def check_whole_batch(ranks, scenario, expected):
    first, second = (rank[scenario] for rank in ranks)
    assert first["weights"].equal(second["weights"])
    assert first["losses"] == second["losses"] == pytest.approx(expected["losses"], rel=1e-6)
    assert first["passes"] == second["passes"] == expected["passes"]
    moved = (expected["weights"] - flat(network())).norm()
    assert (first["weights"] - expected["weights"]).norm() < 1e-5 * moved


def check_split_probes(ranks, name):
    expected = alone(name)
    for rank in ranks:
        assert rank[f"probes {name}"]["weights"].equal(expected["weights"])
        assert rank[f"probes {name}"]["calls"] < 0.6 * expected["calls"]


def check_replay(ranks, folder, name):
    for scenario, log in ((f"uneven {name}", name), (f"sharded {name}", f"sharded {name}")):
        if "sharded" in scenario and not CAN_SHARD:
            continue
        model = network()
        replay(model, folder / f"{log}.zolog")
        assert flat(model).equal(ranks[1][scenario]["weights"])


def check_agreement(rank):
    assert rank["nan"] == [True, True, 1]
    assert rank["stops"] == [False, True]
    assert "different weights" in rank["drift"]
    assert "different weights" in rank["other weights"]
    assert "seed" in rank["other seed"]
    assert "must still run the model" in rank["idle"]
    assert ('split="batch"' if CAN_SHARD else "need torch 2.13") in rank["sharded probes"]


def check_traffic(rank):
    for steps in rank["bytes"]:
        assert all(len(step) == 1 and step[0] < 400 for step in steps[1:])


def test_two_processes_in_a_user_s_own_loop(folder, subtests):
    # One test, because xdist would launch the processes again for each.
    ranks = [torch.load(folder / f"{rank}.pt") for rank in range(2)]
    for name in OPTIMIZERS:
        for scenario in ("uneven", "empty", *["sharded"] * CAN_SHARD):
            with subtests.test(f"{scenario} shards match the whole batch", optimizer=name):
                check_whole_batch(ranks, f"{scenario} {name}", alone(name))
        with subtests.test("split probes give one process's bits", optimizer=name):
            check_split_probes(ranks, name)
        with subtests.test("one process replays the log of two", optimizer=name):
            check_replay(ranks, folder, name)
        if CAN_SHARD:
            with subtests.test("no whole weight is held between steps", optimizer=name):
                assert all(ranks[0][f"held {name}"])
    for form, options in ROW_FORMS.items():
        expected = fit_rows(network(), ROWS, **options)
        for scenario in ("uneven", "empty", "probes", *["sharded"] * CAN_SHARD):
            with subtests.test(f"{scenario}: probing rows matches one process", form=form):
                check_whole_batch(ranks, f"{scenario} {form}", expected)
    for first in (5, 1, 0):
        with subtests.test("MeZO takes the mean of all processes' rows", first=first):
            check_whole_batch(ranks, f"mezo by row {first}", alone("mezo"))
    with subtests.test("a process whose rows have no label counts for nothing"):
        check_whole_batch(ranks, "unlabelled", fit_labelled(ROWS, [0] + [1] * 6))
    for rank, rows in zip(ranks, (ROWS[:5], ROWS[5:]), strict=True):
        if CAN_SHARD:
            with subtests.test("shards round as the whole does"):
                expected = alone("precond", dtype=torch.bfloat16)
                assert rank["sharded half"]["weights"].equal(expected["weights"])
        with subtests.test("split probes move buffers as one process does"):
            model = normalised()
            fit(model, OPTIMIZERS["precond"](model), ROWS)
            assert all(rank["buffers"][name].equal(t) for name, t in model.state_dict().items())
        with subtests.test("skips, stops and errors reach every process"):
            check_agreement(rank)
            assert rank["after nan"]["weights"].equal(ranks[0]["after nan"]["weights"])
        with subtests.test("a step is one small collective"):
            check_traffic(rank)
        with subtests.test("a process group is kept to"):
            assert rank["own group"]["weights"].equal(alone("precond", rows)["weights"])
    with subtests.test("a death is an error"):
        assert "has died" in ranks[0]["death"]
