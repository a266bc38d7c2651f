"""A scheduler that someone else started, reached by its address or its file."""

from __future__ import annotations

import json
import logging
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from distributed import Client, Security
from distributed.comm import get_address_host_port
from distributed.utils import silence_logging_cmgr

from sobol_dask.errors import ClusterError


@dataclass(frozen=True)
class Tls:
    """The PEM files with which the driver and the scheduler prove themselves to each other."""

    ca_file: Path
    cert: Path
    key: Path | None = None


@contextmanager
def existing_client(
    scheduler: str | Path, *, tls: Tls | None = None, patience: float = 60
) -> Iterator[Client]:
    """Connect to a scheduler, and leave it running afterwards.

    Parameters
    ----------
    scheduler
        An address, or the path of the file that ``dask scheduler --scheduler-file`` writes.
    tls
        Without it, dask's own configuration decides.
    patience
        Seconds to wait for a scheduler that is still starting.
    """
    address = _read_address(scheduler, patience) if isinstance(scheduler, Path) else scheduler
    security = _security(tls)
    if "://" not in address:
        address = f"{'tls' if security.require_encryption else 'tcp'}://{address}"
    _check_address(address)
    _check_protocol(address, security)
    # dask logs a lost connection with tracebacks, before the caller says it in a line.
    with silence_logging_cmgr(logging.CRITICAL), _connect(address, security, patience) as client:
        yield client


def _connect(address: str, security: Security, patience: float) -> Client:
    try:
        return Client(address, security=security, timeout=patience, set_as_default=False)
    except OSError as error:
        raise ClusterError(
            f"Cannot connect to the scheduler at {address}: {error.__cause__ or error}. Check "
            "the address, that the scheduler runs, and that both sides use the same TLS "
            "authority or neither uses TLS."
        ) from error


def _read_address(file: Path, patience: float) -> str:
    deadline = time.monotonic() + patience
    while True:
        try:
            return str(json.loads(file.read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() > deadline:
                problem = "names no scheduler" if file.exists() else "did not appear"
                raise ClusterError(
                    f"The scheduler file {file} {problem} in {patience:g} s. Start "
                    f"`dask scheduler --scheduler-file {file}` first, in a shared folder."
                ) from error
            time.sleep(0.1)


def _security(tls: Tls | None) -> Security:
    if tls is None:
        return Security()
    files = [str(file) for file in (tls.ca_file, tls.cert, tls.key) if file]
    security = Security(
        require_encryption=True,
        tls_ca_file=str(tls.ca_file),
        tls_client_cert=str(tls.cert),
        tls_client_key=str(tls.key) if tls.key else None,
    )
    try:
        security.get_connection_args("client")
    except OSError as error:
        cause = error.reason or "not PEM" if isinstance(error, ssl.SSLError) else error.strerror
        raise ClusterError(
            f"The TLS files {', '.join(files)} cannot be loaded ({cause}). Give the authority's "
            "certificate, your own certificate and its key, each in PEM format."
        ) from error
    return security


def _check_address(address: str) -> None:
    """Given an address that it cannot parse, a dask client raises and then hangs at exit."""
    try:
        parts = urlsplit(address)
        if parts.scheme in ("tcp", "tls", "ucx", "ws", "wss") and parts.hostname and parts.port:
            get_address_host_port(address, strict=True)
            return
    except ValueError:
        pass
    raise ClusterError(
        f"{address} is not a scheduler's address. Give the one that `dask scheduler` prints, "
        "such as tcp://10.0.0.5:8786, and not its dashboard's."
    )


def _check_protocol(address: str, security: Security) -> None:
    encrypted = address.startswith(("tls://", "wss://"))
    files = security.get_tls_config_for_role("client")
    if encrypted and not (files["ca_file"] and files["cert"]):
        raise ClusterError(
            f"The scheduler at {address} uses TLS. Give --tls-ca-file, --tls-cert and --tls-key, "
            "or tls_ca_file, tls_cert and tls_key under [cluster]."
        )
    if security.require_encryption and not encrypted:
        raise ClusterError(
            f"TLS files were given, but {address} is not encrypted. Start the scheduler with "
            "TLS and use its tls:// address, or leave the files out."
        )
