"""A sweep's tasks on dask.distributed. Workers read the images; only the client writes."""

import time
from collections.abc import Callable, Iterator, Sequence
from inspect import signature
from typing import Any

from kmtorch.study.cases import Outcome, Sample, Wanted, failure, run_cases

Task = tuple[list[Sample], str, dict[str, Any], str, Wanted]  # the arguments of `run_cases`
CONNECT_SECONDS = 15
CHECK_SECONDS = 10  # without a result, before the workers are looked at
SILENT_SECONDS = 600  # and before busy ones are remarked on


def _stall(client: Any, seconds: float) -> str | None:
    """Why no task has ended, if there is something to say."""
    # Newer versions list only five workers, unless asked for all.
    every = {"n_workers": -1} if "n_workers" in signature(client.scheduler_info).parameters else {}
    workers = client.scheduler_info(**every)["workers"].values()
    if not workers:
        return "no worker is making progress: none is connected to the scheduler"
    if all(worker.get("status") == "paused" for worker in workers):
        return (
            "no worker is making progress: dask has paused them all at their memory limit; "
            "start them with a higher --memory-limit, or 0 for none"
        )
    minutes = int(seconds // SILENT_SECONDS) * SILENT_SECONDS // 60
    return f"no task has ended for {minutes} minutes" if minutes else None


def on_cluster(
    address: str, tasks: Sequence[Task], say: Callable[[str], None]
) -> Iterator[tuple[int, list[Outcome]]]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise ValueError(
            'a scheduler needs dask: pip install "kmtorch[cluster]", or distributed'
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no dask scheduler answers at {address}: {error}") from error
    with client:
        futures = {client.submit(run_cases, *task, pure=False): i for i, task in enumerate(tasks)}
        finished = as_completed(list(futures), loop=client.loop)
        while futures:
            start = checked = time.monotonic()
            said = None
            while not finished.has_ready():
                time.sleep(0.02)
                if time.monotonic() > checked + CHECK_SECONDS:
                    checked = time.monotonic()
                    if (why := _stall(client, checked - start)) and why != said:
                        say(said := why)
            index = futures.pop(future := next(finished))
            try:
                outcomes = future.result()
            except KilledWorker as error:  # dask has already tried it on other workers
                outcomes = [failure(error)] * len(tasks[index][0])
            except Exception as error:  # the cluster's fault and not the case's, so not recorded
                raise ValueError(f"the cluster at {address} failed: {error!r}") from error
            yield index, outcomes
            future.release()
