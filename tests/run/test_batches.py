import numpy as np
import pytest

from zo_precond.finetune.training.batches import BatchOrder, split_evenly

RANDOM = np.random.default_rng(0)
STRATA = RANDOM.permutation(np.repeat([0, 1, 2], [500, 375, 125]))
LENGTHS = RANDOM.integers(5, 100, 1000)


def epoch(order, number=0):
    start = number * order.steps_in_epoch
    return np.array([order.rows(start + step) for step in range(order.steps_in_epoch)])


@pytest.mark.parametrize("batch_size", [1, 8, 13, 999, 1000, 4000])
def test_an_epoch_holds_every_row_and_no_batch_holds_one_twice(batch_size):
    batches = epoch(BatchOrder(1000, batch_size, 0, strata=STRATA, lengths=LENGTHS))
    assert set(batches.flat) == set(range(1000))
    assert batches.size < 1000 + batch_size
    assert {len(set(batch)) for batch in batches} == {min(batch_size, 1000)}


def test_a_batch_depends_only_on_the_seed_and_the_step():
    def order(seed):
        return BatchOrder(1000, 16, seed, strata=STRATA, lengths=LENGTHS)

    walked = order(3)
    in_turn = [walked.rows(step) for step in range(200)]
    assert all(order(3).rows(step) == in_turn[step] for step in (199, 0, 63, 70))
    assert order(4).rows(0) != in_turn[0]
    assert not np.array_equal(epoch(walked, 0), epoch(walked, 1))


def test_the_order_is_that_of_the_first_release():
    # A resumed run must go on with the rows that it would have seen.
    order = BatchOrder(10, 4, 1, strata=[0, 1] * 5, lengths=[3, 1, 4, 1, 5, 9, 2, 6, 5, 3])
    assert [order.rows(step) for step in range(4)] == [
        [1, 4, 5, 0],
        [3, 6, 1, 2],
        [9, 8, 7, 4],
        [2, 9, 8, 7],
    ]


def test_each_batch_has_the_classes_in_the_proportions_of_the_data():
    batches = epoch(BatchOrder(1000, 16, 0, strata=STRATA, lengths=LENGTHS))
    counts = np.array([np.bincount(STRATA[batch], minlength=3) for batch in batches])
    assert (counts == [8, 6, 2]).all()


def test_grouping_by_length_removes_most_padding():
    def padding(**options):
        lengths = LENGTHS[epoch(BatchOrder(1000, 16, 0, strata=STRATA, **options))]
        return 1 - lengths.mean() / lengths.max(axis=1).mean()

    assert padding(lengths=LENGTHS) < 0.15 < 0.4 < padding()


def test_parts_differ_in_size_by_at_most_one():
    assert split_evenly([1, 2, 3, 4, 5], 2) == [[1, 2], [3, 4, 5]]
    assert split_evenly([1], 3) == [[1]]
    assert split_evenly([], 1) == []
