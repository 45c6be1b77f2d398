"""One way to spread work: in this process, over local processes, or over a Dask cluster.

Work items carry their own seeds and each runs on one thread, so results do not depend on where
they were computed.
"""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import joblib
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from threadpoolctl import threadpool_limits

from protocols.errors import InputError, missing_extra

Item = TypeVar("Item")
Result = TypeVar("Result")

_CONNECT_TIMEOUT_S = 10


def parallel_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    jobs: int = 1,
    scheduler: str | None = None,
    description: str = "Working",
) -> list[Result]:
    """`function` of each item, in order, with a progress bar on a terminal's standard error."""
    if scheduler is None and (jobs == 1 or len(items) < 2):
        with threadpool_limits(1):
            return _collect(map(function, items), len(items), description)
    calls = (joblib.delayed(_on_one_thread)(function, item) for item in items)
    if scheduler is None:
        workers = joblib.Parallel(min(jobs, len(items)), return_as="generator")
        return _collect(workers(calls), len(items), description)
    with _cluster(scheduler), _progress() as progress:
        task = progress.add_task(description, total=len(items))

        class Reporting(joblib.Parallel):  # type: ignore[misc]
            def print_progress(self) -> None:
                progress.update(task, completed=self.n_completed_tasks)

        return list(Reporting(n_jobs=-1, batch_size=1, pre_dispatch="all")(calls))


def check_scheduler(address: str | None) -> None:
    """Fail now, not after the preprocessing, if the cluster cannot be used."""
    if address is not None:
        with _cluster(address):
            pass


def _on_one_thread(function: Callable[[Item], Result], item: Item) -> Result:
    with threadpool_limits(1):
        return function(item)


def _progress() -> Progress:
    console = Console(stderr=True)
    return Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )


def _collect(results: Iterable[Result], total: int, description: str) -> list[Result]:
    with _progress() as progress:
        return list(progress.track(results, total, description=description))


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    if not re.fullmatch(r"(tcp|tls)://[^\s/]+:\d{1,5}", address):
        raise InputError(
            f"--scheduler {address!r} is not an address. Give the one that `dask scheduler` "
            "prints, such as tcp://127.0.0.1:8786."
        )
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("dask", "--scheduler") from None
    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answered at {address} ({error}). Start one with `dask scheduler`, "
            "or use --jobs."
        ) from None
    # Scattered data dies with its worker; data sent with each task is sent again.
    with client, joblib.parallel_config(backend="dask", wait_for_workers_timeout=0):
        try:
            client.wait_for_workers(1, timeout=_CONNECT_TIMEOUT_S)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {address} has no workers. Start some with "
                f"`dask worker {address}`."
            ) from None
        yield
