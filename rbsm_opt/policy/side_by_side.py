"""The later starts of a large problem, each in a process of its own while this one takes the first."""

import pickle
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import cloudpickle
import loky
import psutil

from rbsm_opt.policy.search import Candidate, Search
from rbsm_opt.policy.starts import StartingPolicy
from rbsm_opt.scenarios.runner import processes

MANY_BIDS = 50_000  # with fewer, a start takes less time than a new process
BYTES_PER_BID = 1_500  # that a search needs
DIED = (
    "The process of a start died, perhaps for lack of memory. The unfinished starts were run again here, "
    "so only time was lost."
)


@contextmanager
def side_by_side(search: Search, starts: list[StartingPolicy]) -> Iterator[Iterator[Candidate | None]]:
    """What each start leads to. Those that no other process takes are run here, when asked for."""
    with ExitStack() as stack:
        tasks: list[Future] = []
        if size := _processes(search, len(starts)):
            try:
                jobs = [cloudpickle.dumps((search, start)) for start in starts[:size]]
            except Exception as error:  # a user's model may hold anything
                search.warnings.append(
                    f"The starts ran one after another, since the model cannot be pickled ({error}). "
                    "To run them side by side, take that object out of the model."
                )
            else:
                pool = stack.enter_context(processes(size))
                tasks = [pool.submit(_run, job) for job in jobs]
        yield _results(search, starts, tasks)


def _processes(search: Search, starts: int) -> int:
    """A log and a limit on all iterations both need the starts in turn."""
    bids = search.baseline.economy.bids.size
    if (
        bids <= MANY_BIDS
        or search.log
        or search.external
        or search.max_iterations is not None
        or loky.cpu_count() < 2
    ):
        return 0
    room = psutil.virtual_memory().available // (3e8 + BYTES_PER_BID * bids) - 1
    return int(max(0, min(starts, loky.cpu_count(), room)))


def _results(search: Search, starts: list[StartingPolicy], tasks: list[Future]) -> Iterator[Candidate | None]:
    yield from (search.run(start) for start in starts[len(tasks) :] if search.remaining > 0)
    for start, task in zip(starts, tasks, strict=False):
        try:
            found, iterations, history = task.result()
        except BrokenExecutor:
            if DIED not in search.warnings:
                search.warnings.append(DIED)
            yield search.run(start)
            continue
        search.iterations += iterations
        search.history += history
        variables = list(search.criteria.variables)
        yield found and replace(found, space=start.space, values=[(variables[n], x) for n, x in found.values])


def _run(job: bytes) -> tuple[Candidate | None, int, list[float]]:
    """The variables go back as their positions."""
    search, start = pickle.loads(job)
    if found := search.run(start):
        found = replace(found, values=list(enumerate(value for _, value in found.values)))
    return found, search.iterations, search.history
