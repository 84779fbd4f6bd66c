"""How many starts a batch holds at once, and whether they run in lockstep."""

import math
from typing import NamedTuple

import jax

from irmjax.problem.method import started
from irmjax.problem.problem import Problem
from irmjax.run.batch import Batch
from irmjax.run.devices import agreed, n_workers
from irmjax.staging.device import free_bytes, on_accelerator

# The state of one chunk, for each of a CPU's cores.
_CPU_BYTES = 2**26
# In lockstep every inner loop waits for the slowest start. A CPU gains only while one start's
# arrays, counted in stretches and links, are so small that overheads outweigh that.
_TINY, _CPU_LANES = 64, 256
# The rest of an accelerator's free memory is left for refills and for gaps between allocations.
_USABLE_SHARE = 0.8
# A program's peak as a multiple of its lanes' states. The compiled program corrects this guess.
_PEAK_PER_STATE = 6


class Plan(NamedTuple):
    """A chunk has `size` lanes, which divide over the workers. Each device may take `budget` bytes."""

    size: int
    lockstep: bool
    budget: float = math.inf

    def scaled(self, factor: float) -> "Plan":
        """With fewer lanes, but at least one for each worker."""
        if self.size == (workers := n_workers(self.size)):
            raise MemoryError("one start needs more memory than the device has free")
        return self._replace(size=workers * max(1, int(factor * self.size / workers)))


def plan_of(batch: Batch, n_starts: int, chunk: int | None) -> Plan:
    """Chunks of equal size, of at most about `chunk` starts if that is given."""
    workers, lockstep, budget = n_workers(min(n_starts, chunk or n_starts)), True, math.inf
    if on_accelerator():
        # The processes of a job may have different memory free, but must run one program.
        budget = -_USABLE_SHARE * agreed(-int(min(free_bytes(), 2**62)))[0]
        each = _PEAK_PER_STATE * _bytes_per_lane(batch, lockstep)
        chunk = chunk or workers * max(1, int(budget // each))
    elif chunk is None and is_tiny(batch.first):
        chunk = workers * _CPU_LANES
    elif chunk is None:
        lockstep = False
        chunk = workers * max(1, _CPU_BYTES // _bytes_per_lane(batch, lockstep))
    n_chunks = math.ceil(n_starts / chunk)
    return Plan(workers * math.ceil(n_starts / (n_chunks * workers)), lockstep, budget)


def is_tiny(problem: Problem) -> bool:
    return problem.prior.room.stretches + problem.network.n_links <= _TINY


def _bytes_per_lane(batch: Batch, lockstep: bool) -> int:
    method, model, _ = batch.shared
    if model.pool is not None:
        # The state is a few vectors over the routes, but an iteration makes a few matrices of them.
        routes, _, rank = model.pool.sizes
        return 32 * routes * (rank if lockstep else 1) + 48 * method.max_iterations
    state = jax.eval_shape(lambda start: started(method, model, start, None), batch.first.lower)
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
