"""Run independent tasks on every core and device of this machine, or on a Dask cluster."""

import concurrent.futures
import contextvars
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from twistjax._compile import xla
from twistjax._compile.placement import batch_devices, batches_on
from twistjax._compile.stopping import stop_signals, stopped_by
from twistjax._machine import cores
from twistjax._parallel.accelerator import device_errors_naming
from twistjax._parallel.cluster import connected


def platform(scheduler: Any = None) -> str:
    """The kind of device that will run the tasks, by which to choose their size."""
    if scheduler is None:
        return xla.platform()
    with connected(scheduler) as cluster:
        return cluster.platform()


def run(work: Any, tasks: Iterable[tuple[Any, Any]], scheduler: Any = None) -> Iterator[tuple[Any, Any]]:
    """For `tasks` of (key, argument), yield (key, work(argument)) as each ends. Only a few are in hand at a time."""
    if scheduler is None:
        with device_errors_naming("this machine"):
            yield from _on_threads(work, iter(tasks))
    else:
        with connected(scheduler) as cluster:
            yield from _in_flight(iter(tasks), cluster.submitter(work), cluster.wait, cluster.result, cluster.capacity)


def _in_flight(
    tasks: Iterator[tuple[Any, Any]], submit: Callable, wait: Callable, result: Callable, capacity: Callable[[], int]
) -> Iterator[tuple[Any, Any]]:
    running: dict[Any, Any] = {}
    try:
        while True:
            for key, argument in itertools.islice(tasks, max(capacity() - len(running), 0)):
                running[submit(argument)] = key
            if not running:
                return
            failure = None
            for future in wait(list(running)):
                try:
                    finished = running.pop(future), result(future)
                except Exception as error:  # it is raised once those that ended with it are handed over
                    failure = failure or error
                else:
                    yield finished
            if failure is not None:
                raise failure
    finally:
        for future in running:
            future.cancel()


def _on_threads(work: Callable, tasks: Iterator[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
    # Compiled code and NumPy both release the interpreter's lock. A second thread for each core or accelerator
    # keeps it busy while the first waits for that lock, or does the host's share of its task.
    available = batch_devices()
    units = max(cores(), len(available)) if available[0].platform == "cpu" else len(available)
    if units == 1 and available[0].platform == "cpu":
        yield from ((key, work(argument)) for key, argument in tasks)
        return
    # A lone device is left as the caller has it, so that the threads run the caller's own compiled programs.
    chosen = jax.default_device.value
    turn = itertools.cycle(available if len(available) > 1 else [chosen])
    threads = 2 * units
    stop = threading.Event()
    signals = (*stop_signals(), stop)

    def on_device(device: Any, argument: Any) -> Any:
        # Where the user has chosen the devices, all of the work goes there.
        with stopped_by(*signals), batches_on(device) if chosen is None else jax.default_device(device):
            return work(argument)

    pool = concurrent.futures.ThreadPoolExecutor(threads, thread_name_prefix="twistjax")
    submit = lambda argument: pool.submit(contextvars.copy_context().run, on_device, next(turn), argument)
    wait = lambda futures: concurrent.futures.wait(futures, return_when="FIRST_COMPLETED").done
    try:
        yield from _in_flight(tasks, submit, wait, concurrent.futures.Future.result, lambda: threads + 1)
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
