"""A Zarr store on S3, which travels to the workers as its address alone."""

from typing import Any

from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import ObjectStore

from panelvar._errors import InputError
from panelvar._io.buckets import connected


class RemoteZarr(ObjectStore):  # type: ignore[type-arg]
    def __init__(self, address: str) -> None:
        self._address = address
        with connected(address) as store:
            super().__init__(store, read_only=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteZarr, (self._address,)

    def __str__(self) -> str:
        return self._address

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        with connected(self._address):
            return await super().get(key, prototype, byte_range)


def open_store(address: str) -> RemoteZarr:
    """Return the Zarr store at an address, or refuse an address that has none."""
    with connected(address) as store:
        names = {file["path"] for file in store.list_with_delimiter()["objects"]}
    if not names & {"zarr.json", ".zgroup"}:
        raise InputError(
            f"there is no Zarr store at {address}. Only Zarr is read from S3: download any other "
            "file, and name the copy"
        )
    return RemoteZarr(address)
