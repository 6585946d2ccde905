"""What both SLURM modes tell a worker, and read of it."""

from ipaddress import ip_address
from pathlib import Path

from distributed import Client
from distributed.comm import get_address_host


def scheduler_address(client: Client) -> str:
    return str(client.scheduler_info()["address"])


def worker_options(
    client: Client, interface: str | None, keys: dict[str, Path] | None
) -> list[str]:
    options = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    # SLURM keeps the limit. Near a limit of its own Dask would pause, and for good.
    options += ["--memory-limit", "0"]
    host = get_address_host(scheduler_address(client))
    if interface:
        options += ["--interface", interface]
    elif ip_address(host).is_loopback:
        options += ["--host", host]
    for option, path in (keys or {}).items():
        options += [option, str(path)]
    return options


def last_words(log: Path) -> str:
    lines = log.read_text(errors="replace").strip().splitlines() if log.exists() else []
    return f"{lines[-1][:300]} (see {log})" if lines else f"{log} is empty"
