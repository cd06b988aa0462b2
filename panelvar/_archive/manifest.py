"""The manifest: what an archive consists of. docs/archive.md specifies it."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import xarray as xr

from panelvar._archive.digests import figures_digest, input_digest, plain_attrs, sum_of_digests
from panelvar._errors import ArchiveError
from panelvar._version import __version__

FORMAT = "panelvar archive"
FORMAT_VERSION = 2
MANIFEST_FILE = "manifest.json"
VERSION_ATTR, MANIFEST_ATTR = "panelvar_format_version", "panelvar_manifest"


@dataclass(frozen=True)
class File:
    """A file of a folder."""

    file: str
    bytes: int
    sha256: str
    first_day: int = 0
    """Where a part starts on the archive's time axis."""


@dataclass(frozen=True)
class BlockRecord:
    """Some consecutive assets: in a folder their parts, in a single file their values' digest."""

    assets: int
    input_digest: str
    figures_digest: str
    parts: tuple[File, ...] = ()
    content_digest: str = ""
    job: str = ""
    """Names the computation that wrote the block, so that the same one need not be repeated."""

    @classmethod
    def of(cls, block: xr.Dataset) -> "BlockRecord":
        return cls(block.sizes.get("asset", 0), input_digest(block), figures_digest(block))

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "BlockRecord":
        return replace(cls(**entry), parts=tuple(File(**part) for part in entry["parts"]))


@dataclass(frozen=True)
class Edition:
    """Figures for tomorrow that an update has since replaced."""

    date: str
    edition: int
    assets: int
    panelvar_version: str
    figures_digest: str
    file: File | None = None


@dataclass(frozen=True)
class Layout:
    dims: tuple[str, ...]
    dtype: str
    coordinate: bool


@dataclass(frozen=True)
class Manifest:
    sizes: dict[str, int]
    variables: dict[str, Layout]
    settings: dict[str, Any]
    blocks: tuple[BlockRecord, ...]
    index: File | None = None
    published: tuple[Edition, ...] = ()
    checksum: str = field(default="", compare=False)

    @property
    def files(self) -> list[File]:
        parts = [part for block in self.blocks for part in block.parts]
        others = [self.index, *(edition.file for edition in self.published)]
        return parts + [file for file in others if file]

    def to_json(self) -> str:
        body = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "panelvar_version": __version__,
            "input_digest": sum_of_digests(block.input_digest for block in self.blocks),
            **asdict(self),
        }
        return json.dumps(body | {"checksum": _checksum(body)}, indent=1)


def describe(
    dataset: xr.Dataset,
    blocks: list[BlockRecord],
    index: File | None = None,
    published: tuple[Edition, ...] = (),
) -> Manifest:
    """The manifest of a Dataset whose blocks have been written."""
    sizes = {str(dim): size for dim, size in dataset.sizes.items()}
    return Manifest(sizes, layouts(dataset), _settings(dataset), tuple(blocks), index, published)


def layouts(dataset: xr.Dataset) -> dict[str, Layout]:
    return {
        str(name): Layout(tuple(map(str, values.dims)), values.dtype.str, name in dataset.coords)
        for name, values in dataset.variables.items()
    }


def parse_manifest(text: str | bytes, path: Path) -> Manifest:
    try:
        body = json.loads(text)
    except ValueError:
        raise ArchiveError(f"the manifest of {path} is cut short or is not JSON") from None
    if not isinstance(body, dict) or body.get("format") != FORMAT:
        raise ArchiveError(f"{path} is not a panelvar archive: its manifest is another program's")
    check_version(body.get("format_version"), path)
    if body.get("checksum") != _checksum(body):
        raise ArchiveError(f"the manifest of {path} has been altered: its checksum does not match")
    return Manifest(
        body["sizes"],
        {
            name: Layout(**entry | {"dims": tuple(entry["dims"])})
            for name, entry in body["variables"].items()
        },
        body["settings"],
        tuple(BlockRecord.from_json(entry) for entry in body["blocks"]),
        body["index"] and File(**body["index"]),
        tuple(
            Edition(**entry | {"file": entry["file"] and File(**entry["file"])})
            for entry in body["published"]
        ),
        body["checksum"],
    )


def check_version(version: object, path: Path) -> None:
    if str(version) not in map(str, range(1, FORMAT_VERSION + 1)):
        raise ArchiveError(
            f"{path} has archive format version {version}, and panelvar {__version__} knows "
            f"those up to version {FORMAT_VERSION}; it needs a newer panelvar"
        )


def _settings(dataset: xr.Dataset) -> dict[str, Any]:
    settings = plain_attrs(dataset.attrs)
    with suppress(KeyError, TypeError, ValueError):  # forecasts made elsewhere may name none
        settings["models"] = json.loads(settings["models"])
    if "level" in dataset.coords and dataset["level"].dtype.kind == "f":
        settings["levels"] = dataset["level"].to_numpy().tolist()
    return settings


def _checksum(body: dict[str, Any]) -> str:
    rest = {key: value for key, value in body.items() if key != "checksum"}
    text = json.dumps(rest, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()
