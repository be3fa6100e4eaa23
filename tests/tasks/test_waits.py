"""How often a pass and a step would wait for a device, counted on the CPU."""

import pytest
from tiny_feeds import TASKS, feed_of
from waiting import waits_in

from zo_precond import ZOPrecondOptimizer

SHORT, LONG = (20, 3, 9, 12), (44, 40, 50, 37)


def step_waits(task, lengths, by_row, earlier=1, **options):
    """The waits of a step after some `earlier` ones, by file, and its passes."""
    closure = feed_of(task, lengths, by_row=by_row).closure(0)[0]
    optimizer = ZOPrecondOptimizer(task.loaded.model.parameters(), **options)
    for _ in range(earlier):
        optimizer.step(closure)
    before = optimizer.forward_passes
    return waits_in(lambda: optimizer.step(closure)), optimizer.forward_passes - before


@pytest.mark.parametrize("kind", list(TASKS))
def test_a_pass_waits_only_where_transformers_looks_for_packed_rows(make_task, kind):
    task = make_task("llama", {"dtype": "float32"}, **TASKS[kind])
    waits = waits_in(feed_of(task, SHORT, by_row=False).closure(0)[0])
    assert waits.pop("masking_utils.py", 0) <= 1
    assert not waits


def test_a_step_on_weights_waits_for_each_pass_and_for_its_losses(make_task):
    task = make_task("llama", {"dtype": "float32"}, **TASKS["words"])
    waits, passes = step_waits(task, SHORT, by_row=False)
    assert waits.pop("exchange.py") == 1
    assert sum(waits.values()) <= passes + 2


@pytest.mark.parametrize("kind", ["words", "completion"])
@pytest.mark.parametrize("lengths", [SHORT, LONG])
def test_a_step_on_rows_that_measures_nothing_waits_a_few_times(make_task, kind, lengths):
    """Most steps are of this kind. One that measures waits for each measurement's losses too."""
    task = make_task("llama", {"dtype": "float32"}, **TASKS[kind])
    waits, passes = step_waits(task, lengths, by_row=True, earlier=5, num_samples=4)
    assert passes <= 4
    # The kept tokens' counts, whether the losses are as scored, the losses, and a finite move.
    assert waits == {"errors.py": 1, "watch.py": 1, "exchange.py": 1, "update.py": 1}
