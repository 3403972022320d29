"""A sweep's tasks on dask.distributed. Workers read the images; only the client writes."""

from collections.abc import Iterator, Sequence

from kmtorch.study.cases import Record, failure, run_cases
from kmtorch.study.sweep import Task

CONNECT_SECONDS = 15


def on_cluster(address: str, tasks: Sequence[Task]) -> Iterator[tuple[int, list[Record]]]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise ValueError(
            '--scheduler needs dask: pip install "kmtorch[cluster]", or distributed'
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ValueError(f"no dask scheduler answers at {address}: {error}") from error
    with client:
        futures = {client.submit(run_cases, *task, pure=False): i for i, task in enumerate(tasks)}
        for future in as_completed(list(futures)):
            index = futures.pop(future)
            try:
                records = future.result()
            except KilledWorker as error:  # dask has already tried it on other workers
                records = [failure(error)] * len(tasks[index][0])
            except Exception as error:  # the cluster's fault and not the case's, so not recorded
                raise ValueError(f"the cluster at {address} failed: {error!r}") from error
            yield index, records
            future.release()
