"""A Dask cluster as a place to run tasks. Each worker compiles for its own device."""

import contextlib
import functools
import importlib.util
import pickle
from collections.abc import Callable, Iterator
from typing import Any

from twistjax._compile.xla import platform
from twistjax._parallel.accelerator import device_errors_naming, share_the_gpu

_PATIENCE = 60  # seconds for which a cluster may be without workers, as while they restart


class Cluster:
    """The loss of its scheduler or of its workers is a `ConnectionError`."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.address = client.scheduler.address

    def platform(self) -> str:
        """The workers' kind of device. If they differ it is the CPU, whose smaller tasks suit them all."""
        platforms = set(self.client.run(_platform_of_worker).values())
        return platforms.pop() if len(platforms) == 1 else "cpu"

    def submitter(self, work: Callable) -> Callable:
        """Each task carries its own inputs, so the scheduler can run it again when a worker dies."""
        import cloudpickle

        pickled = cloudpickle.dumps(work)
        return lambda argument: self.client.submit(_on_worker, pickled, argument, pure=False)

    def capacity(self) -> int:
        """How many tasks keep the workers busy."""
        return 2 * sum(self.client.nthreads().values()) + 2

    def wait(self, futures: list) -> set:
        """Those that have ended, once there is one."""
        import distributed

        with self.client.as_current():
            return self._patiently(functools.partial(distributed.wait, futures, return_when="FIRST_COMPLETED")).done

    def result(self, future: Any) -> Any:
        """It can take a while: if its worker has died since, it is computed again."""
        return future.result() if future.status == "error" else self._patiently(future.result)

    def _patiently(self, call: Callable) -> Any:
        while True:
            try:
                return call(timeout=_PATIENCE)
            except TimeoutError:
                if not self.client.nthreads():
                    raise ConnectionError(f"The Dask scheduler at {self.address} has no workers.") from None


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Cluster]:
    """The cluster of a Dask client or of an address."""
    try:
        import distributed
        from distributed.client import FutureCancelledError
        from distributed.comm import CommClosedError
    except ImportError:
        raise ValueError(
            'A scheduler needs Dask: install twistjax with its extra, as in pip install ".[dask]".'
        ) from None
    own = not isinstance(scheduler, distributed.Client)
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False) if own else scheduler
    except (OSError, ValueError) as error:
        raise ConnectionError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    try:
        cluster = Cluster(client)
        _check_installed(client)
        yield cluster
    except distributed.KilledWorker as error:
        raise ConnectionError(
            f"Dask's workers kept dying on the same task, the last at {error.last_worker.address}. "
            "The usual cause is too little memory for each: see that worker's log."
        ) from None
    except (FutureCancelledError, CommClosedError) as error:
        raise ConnectionError(f"The Dask cluster at {cluster.address} was lost or restarted.") from error
    finally:
        if own:
            client.close()


def _check_installed(client: Any) -> None:
    """The scheduler unpickles the tasks too, so it needs the package as much as the workers do."""
    lacking = [] if client.run_on_scheduler(importlib.util.find_spec, "twistjax") else ["its scheduler"]
    if absent := [name for name, found in client.run(importlib.util.find_spec, "twistjax").items() if not found]:
        lacking.append(f"{len(absent)} of its workers, such as {absent[0]}")
    if lacking:
        places = " and on ".join(lacking)
        raise ConnectionError(f"The Dask cluster lacks twistjax on {places}. The scheduler and all workers need it.")


def _platform_of_worker() -> str:
    share_the_gpu()
    return platform()


def _on_worker(pickled: bytes, argument: Any) -> Any:
    import distributed

    share_the_gpu()  # here, since a worker may join late
    with device_errors_naming(f"the Dask worker at {distributed.get_worker().address}"):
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
