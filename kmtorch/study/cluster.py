"""A sweep's tasks on dask.distributed. Workers read the images; only the client writes."""

import logging
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from inspect import signature
from typing import Any

import torch

from kmtorch.libraries import needed
from kmtorch.ops.runtime import DeviceLost
from kmtorch.study.cases import Outcome, Wanted, failure, run_cases
from kmtorch.study.loading import Sample

Task = tuple[list[Sample], str, dict[str, Any], str, Wanted]  # the arguments of `run_cases`
CONNECT_SECONDS = 15
CHECK_SECONDS = 10  # without a result, before the workers are looked at
SILENT_SECONDS = 600  # and before busy ones are remarked on
OWN_DEVICE = "KMTORCH_WORKER_DEVICE"  # in the environment of a local cluster's worker
PURPOSE = "a scheduler, or a list of devices,"


@contextmanager
def local_cluster(devices: Sequence[str]) -> Iterator[str]:
    """Yield the address of a scheduler that only this machine reaches, with a worker per device."""
    dask = needed("distributed", PURPOSE)
    threads = str(max(1, torch.get_num_threads() // len(devices)))
    options = {
        "host": "127.0.0.1",
        "nthreads": 1,
        "memory_limit": 0,
        "silence_logs": logging.ERROR,
        "dashboard_address": "127.0.0.1:0",
    }
    workers = {
        number: {
            "cls": dask.Nanny,
            "options": options | {"env": {OWN_DEVICE: device, "OMP_NUM_THREADS": threads}},
        }
        for number, device in enumerate(devices)
    }
    own = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    scheduler = {"cls": dask.Scheduler, "options": own}
    with dask.SpecCluster(workers, scheduler, silence_logs=logging.ERROR) as cluster:
        yield cluster.scheduler_address


def _on_worker(slots: dict[str, int], *task: Any) -> list[tuple[int, Outcome]]:
    """Run a task on its share of the machine's cores. `slots` counts the tasks that each can run."""
    samples, method, settings, device, wanted = task
    dask = needed("distributed", PURPOSE)
    beside = slots.get(dask.get_worker().ip, 1)
    cores = needed("dask.system", PURPOSE).CPU_COUNT
    torch.set_num_threads(max(1, min(torch.get_num_threads(), cores // beside)))
    try:
        return list(
            run_cases(samples, method, settings, os.environ.get(OWN_DEVICE, device), wanted)
        )
    except DeviceLost as error:
        # Only a new process can use the device again. Its nanny starts one, and dask resends the task.
        logging.getLogger(__name__).error("%s", error)
        os._exit(1)


def _workers(client: Any) -> list[dict[str, Any]]:
    # Newer versions list only five, unless asked for all.
    every = {"n_workers": -1} if "n_workers" in signature(client.scheduler_info).parameters else {}
    return list(client.scheduler_info(**every)["workers"].values())


def _stall(client: Any, seconds: float) -> str | None:
    """Return why no task has ended, if there is something to say."""
    workers = _workers(client)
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
) -> Iterator[tuple[int, list[tuple[int, Outcome]]]]:
    dask = needed("distributed", PURPOSE)
    try:
        client = dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no dask scheduler answers at {address}: {error}") from error
    with client:
        slots: Counter[str] = Counter()
        for worker in _workers(client):
            slots[worker["host"]] += worker["nthreads"]
        futures = {
            client.submit(_on_worker, dict(slots), *task, pure=False): i
            for i, task in enumerate(tasks)
        }
        finished = dask.as_completed(list(futures), loop=client.loop)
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
            except dask.KilledWorker as error:  # dask has already tried it on other workers
                outcomes = list(enumerate([failure(error)] * len(tasks[index][0])))
            except Exception as error:  # the cluster's fault and not the case's, so not recorded
                raise ValueError(f"the cluster at {address} failed: {error!r}") from error
            yield index, outcomes
            future.release()
