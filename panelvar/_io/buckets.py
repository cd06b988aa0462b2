"""Reach S3 and compatible stores, through the optional `obstore`.

Each process takes the keys and the endpoint from its own environment. Only an address is ever
pickled, stored or shown.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import lru_cache
from importlib.util import find_spec
from typing import Any

from panelvar._errors import ArchiveError, InputError

_ADDRESS = re.compile(r"s3://([-.\w]+)((?:/[^/?#]+)*)/?", re.IGNORECASE)
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_SECRETS = ("AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_TOKEN", "AWS_ACCESS_KEY_ID")
# All that each kind of role needs. With less, the library would ask the metadata service instead.
_ROLES = (
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
)
_RETRIES = 8  # with their pauses, some seconds
_PATIENCE = {"connect_timeout": "5s", "read_timeout": "30s", "timeout": "1h"}


class StoreError(ArchiveError):
    """The store did not answer, or refused. It says nothing about what is stored."""


class StoreTimeoutError(StoreError):
    """The store took too long, and may yet carry out the request."""


def is_address(path: object) -> bool:
    return isinstance(path, str) and path.lower().startswith("s3://")


def checked_address(text: str) -> str:
    """Return an address without its last slash. No error quotes a wrong one: it may hold a key."""
    parts = _ADDRESS.fullmatch(text)
    if not parts or {".", ".."} & set(parts[2].split("/")):
        raise InputError(
            "an address on S3 looks like s3://bucket/folder/. Keys belong in AWS_ACCESS_KEY_ID "
            "and AWS_SECRET_ACCESS_KEY, and the server in AWS_ENDPOINT_URL"
        )
    if not find_spec("obstore"):
        raise InputError(f"{text} needs panelvar's extra for S3: pip install obstore")
    return f"s3://{parts[1]}{parts[2]}"


@contextmanager
def connected(address: str, *, uploads: bool = False) -> Iterator[Any]:
    """The store below an address. Its failures become `FileNotFoundError` or `StoreError`."""
    from obstore import exceptions

    _check_keys(address)
    settings = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
    try:
        yield _store(address, settings, os.getpid(), uploads)
    except (exceptions.BaseError, FileNotFoundError) as error:
        failure = _explained(address, error)
        error.args = ()  # the server's answer may quote a key, and a worker would send it along
        raise failure from None


def _check_keys(address: str) -> None:
    """Refuse to go on without keys, or the library would wait on the cloud's metadata service."""
    given = os.environ.get
    if (
        (given("AWS_ACCESS_KEY_ID") and given("AWS_SECRET_ACCESS_KEY"))
        or any(all(map(given, role)) for role in _ROLES)
        or given("AWS_SKIP_SIGNATURE", "").lower() == "true"
        or given("AWS_EC2_METADATA_DISABLED", "").lower() == "false"
    ):
        return
    for first, *rest in _ROLES:
        if given(first):
            raise StoreError(f"there are no keys for {address}: {first} needs {rest[0]} too")
    raise StoreError(
        f"there are no keys for {address}: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
        "on every worker too. For an EC2 machine's role, set AWS_EC2_METADATA_DISABLED=false"
    )


@lru_cache(maxsize=16)
def _store(address: str, settings: object, process: int, uploads: bool) -> Any:
    """Make a client, once for each environment and process, so that connections are reused."""
    from obstore.store import S3Store

    bucket, _, prefix = address.removeprefix("s3://").partition("/")
    endpoint = _endpoint()
    if endpoint and not re.fullmatch(r"https?://[-.\w:\[\]]+(/[-.\w/]*)?", endpoint):
        raise StoreError("AWS_ENDPOINT_URL must look like https://host:9000, with no key in it")
    client: Any = {key: os.environ.get(f"AWS_{key.upper()}") or x for key, x in _PATIENCE.items()}
    client["allow_http"] = endpoint.startswith("http://")
    if uploads:  # the wait for a reply is timed from the first byte that is sent
        client["read_timeout"] = client["timeout"]
    config: Any = {"endpoint": endpoint} if endpoint else {}
    retries: Any = {"max_retries": _RETRIES, "retry_timeout": timedelta(seconds=60)}
    return S3Store(
        bucket, prefix=prefix or None, config=config, client_options=client, retry_config=retries
    )


def _endpoint() -> str:
    return next(filter(None, map(os.environ.get, _ENDPOINTS)), "")


def _explained(address: str, error: Exception) -> OSError:
    text = str(error)
    code = found[1] if (found := re.search(r"<Code>(\w+)</Code>", text)) else ""
    if code == "NoSuchBucket":
        return StoreError(f"there is no bucket {address.split('/')[2]}; make it first")
    if isinstance(error, FileNotFoundError) or type(error).__name__ == "NotFoundError":
        return FileNotFoundError(address)
    if re.search(r"\b40[13] (Forbidden|Unauthorized)", text):
        return StoreError(
            f"the store refuses access to {address} ({code or 'forbidden'}); check "
            "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_REGION"
        )
    reason = code or text.partition("\n")[0].rpartition(" - ")[2]
    for secret in filter(None, map(os.environ.get, _SECRETS)):
        reason = reason.replace(secret, "…")
    kind = StoreTimeoutError if re.search(r"TimedOut|timed out|\b504 Gateway", text) else StoreError
    return kind(f"the store at {_endpoint() or 'AWS'} failed for {address}: {reason}")
