"""Starting, or joining, a Dask scheduler for each kind of cluster."""

import logging
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security
from distributed.utils import get_ip_interface

from pipeline.config import schema
from pipeline.runtime.errors import RunError
from pipeline.runtime.signals import ctrl_c_kept_from_children
from pipeline.store.folder import OutputFolder
from pipeline.sweep.execution.credentials import key_files
from pipeline.sweep.execution.pool import Pool
from pipeline.sweep.execution.slurm.address import reachable_address
from pipeline.sweep.execution.slurm.allocation import AllocationPool
from pipeline.sweep.execution.slurm.worker_jobs import SlurmPool
from textfiles.errors import InputError

_LOOPBACK = "127.0.0.1"
_DASK_SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # The scheduler's logs of past tasks would otherwise grow with the sweep.
    "distributed.admin.low-level-log-length": 100,
    "distributed.admin.log-length": 100,
    "distributed.diagnostics.computations.max-history": 0,
    "distributed.diagnostics.computations.nframes": 0,
}


@contextmanager
def open_pool(settings: schema.Cluster, folder: OutputFolder, jobs: int) -> Iterator[Pool]:
    # Dask's own messages are about workers coming and going, which is routine here.
    logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
    for name in ("tornado", "asyncio", "bokeh"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    with ExitStack() as stack:
        if isinstance(settings, schema.ExistingCluster):
            client = stack.enter_context(_join(settings))
            yield Pool(client, max(1, sum(client.nthreads().values())))
            return
        routes = {"distributed.scheduler.http.routes"} if settings.dashboard else set()
        stack.enter_context(
            dask.config.set({k: v for k, v in _DASK_SETTINGS.items() if k not in routes})
        )
        security = Security.temporary() if settings.tls else None
        if isinstance(settings, schema.LocalCluster):
            # One thread of the driver has nothing to start or import, and a debugger reaches it.
            processes = settings.workers != 0
            workers = min(settings.workers or CPU_COUNT, jobs) if processes else 1
            host = _LOOPBACK
        else:
            workers = 0
            processes = True
            host = _scheduler_host(settings)
        cluster = stack.enter_context(
            _start(workers, processes, host, security, settings.dashboard)
        )
        client = stack.enter_context(Client(cluster, set_as_default=False))
        if settings.dashboard:
            print(f"Dashboard: {cluster.dashboard_link}", flush=True)
        if isinstance(settings, schema.LocalCluster):
            yield Pool(client, workers)
            return
        print(f"Scheduler: {cluster.scheduler_address}", flush=True)
        keys = stack.enter_context(key_files(security, folder.staging)) if security else None
        logs = folder.work / "logs"
        logs.mkdir(exist_ok=True)
        kind = SlurmPool if isinstance(settings, schema.SlurmCluster) else AllocationPool
        pool = kind(client, settings, keys, logs)  # type: ignore[arg-type]
        stack.callback(pool.close)
        yield pool


def _scheduler_host(settings: schema.SlurmCluster | schema.AllocationCluster) -> str:
    try:
        if settings.host:
            return socket.gethostbyname(settings.host)
        return (
            str(get_ip_interface(settings.interface)) if settings.interface else reachable_address()
        )
    except (ValueError, OSError) as error:
        raise InputError(
            f"cluster.{'host' if isinstance(error, OSError) else 'interface'}: {error}"
        ) from None


@ctrl_c_kept_from_children()
def _start(
    workers: int, processes: bool, host: str, security: Security | None, dashboard: str | None
) -> Any:
    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=processes,
            memory_limit=0,
            host=host,
            security=security,
            protocol="tls://" if security else "tcp://",
            scheduler_port=0,
            silence_logs=logging.CRITICAL + 1,
            dashboard_address=dashboard or f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": bool(dashboard)},
            worker_dashboard_address=f"{_LOOPBACK}:0",
        )
    except (OSError, RuntimeError, ValueError) as error:
        raise RunError(
            f"cannot start a Dask scheduler on {host}: {error.__cause__ or error}"
        ) from None


def _join(settings: schema.ExistingCluster) -> Client:
    files = {
        "tls_ca_file": settings.tls_ca_file,
        "tls_client_cert": settings.tls_cert,
        "tls_client_key": settings.tls_key,
    }
    for file in filter(None, files.values()):
        if not Path(file).is_file():
            raise InputError(f"cluster: {file} does not exist")
    security = Security(require_encryption=True, **files) if any(files.values()) else None
    try:
        return Client(settings.address, security=security, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise RunError(f"cannot reach a Dask scheduler at {settings.address}: {error}") from None
