"""Sweeps on a dask scheduler and workers with their nannies, all on 127.0.0.1."""

import os
import signal
import time
from contextlib import suppress

import pytest
import torch

import kmtorch
from kmtorch.ops import runtime
from kmtorch.study import cluster
from tests.helpers import distributed, launch

pytest.importorskip("distributed")

LOCAL = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
SPEC = {
    "methods": ["fast"],
    "simulate": {"a": {"kind": "shake", "strengths": 5, "frames": 2, "size": 64, "grey": True}},
    "settings": {"kernel_size": 9},
    "grid": {"rounds": [1, 2]},
}


@pytest.fixture
def dask(tmp_path, monkeypatch):
    """A client, and the function that starts workers. They run in another folder than the sweep."""
    contact, processes = ("--scheduler-file", tmp_path / "scheduler.json"), []
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")

    def start(name, *options):
        command = f"distributed.cli.dask_{name}", *LOCAL, *contact, *options
        processes.append(launch(*command, cwd=tmp_path, start_new_session=True))

    try:
        start("scheduler", "--port", 0)
        with distributed.Client(
            scheduler_file=str(contact[1]), timeout=60, set_as_default=False
        ) as client:
            yield client, lambda *options: start("worker", "--nthreads", 1, *options)
    finally:
        for process in processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def test_workers_give_the_local_scores_even_if_one_dies(dask, tmp_path):
    (client, start), mark = dask, str(tmp_path / "died")
    start("--memory-limit", 0)
    client.wait_for_workers(1, timeout=120)

    def tuning():
        return os.environ["MALLOC_TRIM_THRESHOLD_"], runtime._is_tuned()

    def dies_once(restored, sharp):
        if not os.path.exists(mark):
            os.mkdir(mark)
            os._exit(1)
        return 1

    assert list(client.run(tuning).values()) == [("65536", False)]
    far = kmtorch.sweep(
        SPEC, "far", scheduler=client.scheduler.address, metrics={"lived": dies_once}
    )
    near = kmtorch.sweep(SPEC, "near")
    assert os.path.exists(mark)
    # Where as many tasks run on a machine as it has cores, each gets one thread.
    client.run(lambda: torch.set_num_threads(8))
    crowded, nothing = {"127.0.0.1": os.cpu_count()}, ([], "fast", {}, "cpu", None)
    threads = client.submit(
        lambda: (cluster._on_worker(crowded, *nothing), torch.get_num_threads())
    )
    assert threads.result()[1] == 1
    assert [row["psnr"] for row in far] == pytest.approx([row["psnr"] for row in near], abs=0.02)


def test_a_cluster_that_makes_no_progress_says_why(dask, monkeypatch):
    client, start = dask
    monkeypatch.setattr(cluster, "CHECK_SECONDS", 0.2)
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__MEMORY__TERMINATE", "False")
    said = []

    def say(text):
        said.append(text)
        if "paused" in text:
            raise KeyboardInterrupt
        start("--memory-limit", "30MB")

    monkeypatch.setattr(cluster, "_on_worker", lambda slots: time.sleep(1))
    with pytest.raises(KeyboardInterrupt):
        list(cluster.on_cluster(client.scheduler.address, [()] * 60, say))
    assert "none is connected" in said[0]
    assert "--memory-limit" in said[1]


def test_a_users_own_tuning_of_the_allocator_is_respected(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "1000000")
    assert runtime._is_tuned()
