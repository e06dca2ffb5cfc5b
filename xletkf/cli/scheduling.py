"""Where a command's work runs: the flag `--scheduler`, and the table [cluster]."""

from __future__ import annotations

import argparse
import contextlib
import inspect
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from xletkf.core.errors import check_count, suggest

if TYPE_CHECKING:
    from xletkf.cli.settings import Table

_KINDS = {name.lower(): name for name in ("SLURM", "PBS", "LSF", "SGE", "OAR", "Moab", "HTCondor")}


def add_scheduler_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="a running dask scheduler, such as tcp://127.0.0.1:8786 (default: local threads)",
    )


def connect(
    address: str | None, cluster: Table | None = None
) -> contextlib.AbstractContextManager[Any]:
    """A context in which dask computes on that scheduler, or else on the jobs of [cluster]."""
    if address is None:
        return _batch_jobs(cluster) if cluster and cluster.given else contextlib.nullcontext()
    if not address.strip():
        raise ValueError("--scheduler is empty. Give an address such as tcp://127.0.0.1:8786.")
    from distributed import Client

    try:
        return Client(address)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "or leave --scheduler out."
        ) from error


@contextlib.contextmanager
def _batch_jobs(table: Table) -> Iterator[None]:
    """Submit workers through dask-jobqueue, replace those that end, and cancel them afterwards."""
    try:
        import dask_jobqueue
    except ImportError:
        raise ValueError("[cluster] needs dask-jobqueue: pip install 'xletkf[batch]'.") from None
    from distributed import Client

    kind = str(table.given.get("kind", "slurm")).lower()
    maker = getattr(dask_jobqueue, f"{_KINDS.get(kind, 'SLURM')}Cluster")
    owners = (dask_jobqueue.JobQueueCluster, dask_jobqueue.core.Job, maker.job_cls)
    known: dict[str, Any] = {
        n: object for each in owners for n in inspect.signature(each).parameters
    }
    known |= {"kind": str, "jobs": int, "cores": int, "memory": str, "walltime": str}
    with table.checked(known, required=("kind", "jobs", "memory")) as given:
        if kind not in _KINDS:
            raise ValueError(f"There is no batch system {kind!r}. {suggest(kind, _KINDS)}")
        check_count("jobs", jobs := given.pop("jobs"), minimum=1)
        del given["kind"]
        # A worker starts one program at a time, which has all of the job's cores.
        given = {"cores": 1, "processes": 1} | given
        given["worker_extra_args"] = ["--nthreads", "1", *given.get("worker_extra_args", ())]
        quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        given["scheduler_options"] = quiet | given.get("scheduler_options", {})
        logs = given.get("log_directory", f"{table.file.stem if table.file else 'xletkf'}.jobs")
        given["log_directory"] = str(table.located(logs).absolute())
        cluster = maker(**given)

    async def submit() -> None:
        cluster.scale(jobs=jobs)
        await cluster  # Else a job that is refused is only logged, and the run waits for ever.

    try:
        try:
            cluster.sync(submit)
        except (RuntimeError, OSError) as error:
            raise ValueError(f"The jobs of [cluster] could not be submitted: {error}") from None
        with Client(cluster):
            cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)
            yield
    finally:
        with contextlib.suppress(AssertionError):  # Dask expects each job to have started.
            cluster.close()
