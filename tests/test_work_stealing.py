"""How a large kernel shares its work among threads."""

import numba
import numpy as np
import pytest

from fvkit._jit.threads import _pool, fill_queue, new_queue, next_item, parallel_for


@numba.njit
def visit(worker, queue, seen, threads):
    threads[worker] = numba.get_thread_id()
    item = next_item(queue, worker)
    while item >= 0:
        seen[worker, item] += 1
        item = next_item(queue, worker)


@numba.njit(nogil=True)
def rounds(pool, queue, seen, threads):
    for _ in range(50):
        fill_queue(queue, seen.shape[1])
        parallel_for(pool, len(queue), visit, (queue, seen, threads))


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize(("workers", "count"), [(1, 7), (2, 0), (5, 3), (2, 1001), (7, 5000)])
def test_every_item_is_taken_once_and_a_pool_uses_the_threads(workers, count, together):
    seen, threads = np.zeros((workers, count), int), np.full(workers, -1)
    available = numba.get_num_threads()
    rounds(_pool().address if together else 0, new_queue(workers), seen, threads)
    assert (seen.sum(axis=0) == 50).all() and (threads >= 0).all()
    assert len(set(threads)) == (min(workers, available) if together else 1)
