"""Run independent tasks on every core and device of this machine, or on a Dask cluster."""

import concurrent.futures
import functools
import importlib.util
import itertools
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from twistjax._compile.placement import batch_devices, batches_on
from twistjax._compile.stopping import stop_signals, stopped_by
from twistjax._machine import cores


def run(work: Any, tasks: Iterable[tuple[Any, Any]], scheduler: Any = None) -> Iterator[tuple[Any, Any]]:
    """For `tasks` of (key, argument), yield (key, work(argument)) as each ends. Only a few are in hand at a time."""
    return _on_threads(work, iter(tasks)) if scheduler is None else _on_cluster(work, iter(tasks), scheduler)


def _in_flight(submit: Callable, wait: Callable, tasks: Iterator[tuple[Any, Any]], most: Callable[[], int]) -> Iterator:
    running: dict[Any, Any] = {}
    try:
        while True:
            for key, argument in itertools.islice(tasks, max(most() - len(running), 0)):
                running[submit(argument)] = key
            if not running:
                return
            for future in wait(list(running), return_when="FIRST_COMPLETED").done:
                yield running.pop(future), future.result()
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
    turn = itertools.cycle(available if len(available) > 1 else [None])
    chosen = jax.default_device.value
    threads = 2 * units
    stop = threading.Event()
    signals = (*stop_signals(), stop)

    def on_device(device: Any, argument: Any) -> Any:
        with stopped_by(*signals), jax.default_device(chosen and (device or chosen)), batches_on(device):
            return work(argument)

    pool = concurrent.futures.ThreadPoolExecutor(threads, thread_name_prefix="twistjax")
    try:
        submit = lambda argument: pool.submit(on_device, next(turn), argument)
        yield from _in_flight(submit, concurrent.futures.wait, tasks, lambda: threads + 1)
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _on_cluster(work: Callable, tasks: Iterator[tuple[Any, Any]], scheduler: Any) -> Iterator[tuple[Any, Any]]:
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise ValueError(
            'A scheduler needs Dask: install twistjax with its extra, as in pip install ".[dask]".'
        ) from None
    own = not isinstance(scheduler, distributed.Client)
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False) if own else scheduler
    except (OSError, ValueError) as error:
        raise ConnectionError(f"No Dask scheduler answers at {scheduler}: {error}") from None

    def wait(futures: list, return_when: str) -> Any:
        while True:
            try:
                with client.as_current():
                    return distributed.wait(futures, timeout=60, return_when=return_when)
            except TimeoutError:
                if not client.nthreads():
                    raise ConnectionError(f"The Dask scheduler at {scheduler} has no workers.") from None

    try:
        _check_installed(client)
        # Each task carries its own inputs, so the scheduler can run it again when a worker dies.
        pickled = cloudpickle.dumps(work)
        submit = lambda argument: client.submit(_on_worker, pickled, argument, pure=False)
        yield from _in_flight(submit, wait, tasks, lambda: 2 * sum(client.nthreads().values()) + 2)
    finally:
        if own:
            client.close()


def _on_worker(pickled: bytes, argument: Any) -> Any:
    return _unpickled(pickled)(argument)


@functools.lru_cache(maxsize=4)
def _unpickled(pickled: bytes) -> Callable:
    """A model checks, as it is unpickled, that this worker's code gives the same equations."""
    try:
        return pickle.loads(pickled)
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"A worker lacks the system's code ({error}). Install it there, or use no scheduler."
        ) from None


def _check_installed(client: Any) -> None:
    """The scheduler unpickles the tasks too, so it needs the package as much as the workers do."""
    lacking = [] if client.run_on_scheduler(importlib.util.find_spec, "twistjax") else ["its scheduler"]
    if absent := [name for name, found in client.run(importlib.util.find_spec, "twistjax").items() if not found]:
        lacking.append(f"{len(absent)} of its workers, such as {absent[0]}")
    if lacking:
        places = " and on ".join(lacking)
        raise ConnectionError(f"The Dask cluster lacks twistjax on {places}. The scheduler and all workers need it.")
