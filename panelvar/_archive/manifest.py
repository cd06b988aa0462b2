"""The manifest: what an archive consists of. docs/archive.md specifies it."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import xarray as xr

from panelvar._archive.digests import (
    figures_digest,
    panels_crc,
    panels_of,
    plain_attrs,
    returns_digest,
    sum_of_digests,
)
from panelvar._errors import ArchiveError
from panelvar._version import __version__

FORMAT = "panelvar archive"
FORMAT_VERSION = 3
MANIFEST_FILE = "manifest.json"
INDEX, PUBLISHED, TABLES, STATE = "index", "published", "tables", "state"
PACKED = "packed"
PENDING, LOCK_FILE = ".panelvar-pending", ".panelvar-lock"
VERSION_ATTR, MANIFEST_ATTR = "panelvar_format_version", "panelvar_manifest"
RUN, UPDATE, ROLLBACK = "run", "update", "rollback"
COUNTS = ("dates", "returns", "restated", "listed", "renamed", "repairs", "suspects")


@dataclass(frozen=True)
class StoredFile:
    """A file of a folder."""

    file: str
    bytes: int
    sha256: str
    first_day: int = 0
    """Where a part starts on the archive's time axis."""


@dataclass(frozen=True)
class BlockRecord:
    """The manifest's entry for a block, which is some consecutive assets.

    In a folder it lists the block's parts. In a single file it has a digest of the block's values.
    """

    assets: int
    input_digest: str
    figures_digest: str
    parts: tuple[StoredFile, ...] = ()
    content_digest: str = ""
    job: str = ""
    """Names the computation that wrote the block, so that the same one need not be repeated."""
    state: StoredFile | None = None
    """Only spares an update work. It may be missing or damaged, and the archive is still whole."""
    input_crc: str = ""
    """Lets an update check the returns and inputs that it reads. Else it checks the whole block."""

    @classmethod
    def of(cls, block: xr.Dataset) -> "BlockRecord":
        panels = panels_of(block)
        digests = returns_digest(block, panels), figures_digest(block)
        return cls(block.sizes.get("asset", 0), *digests, input_crc=panels_crc(block, panels))

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "BlockRecord":
        parts = tuple(StoredFile(**part) for part in entry["parts"])
        return replace(cls(**entry), parts=parts, state=_file(entry.get("state")))


@dataclass(frozen=True)
class EditionRecord:
    """The manifest's entry for figures for tomorrow that an update has since replaced."""

    date: str
    edition: int
    assets: int
    panelvar_version: str
    figures_digest: str
    file: StoredFile | None = None
    types: dict[str, str] = field(default_factory=dict)
    """The dtype in which a variable was published, where the archive's has since been widened."""


@dataclass(frozen=True)
class VariableLayout:
    """The dimensions and the NumPy dtype of a variable, and whether it is a coordinate."""

    dims: tuple[str, ...]
    dtype: str
    coordinate: bool


@dataclass(frozen=True)
class TableRecord:
    """The manifest's entry for a table: a Dataset that is kept beside the archive's own."""

    variables: dict[str, VariableLayout]
    content_digest: str
    file: StoredFile | None = None
    packed: int = 0
    """The bytes of a packed table. It lists its own variables, and the digest is of those bytes."""


@dataclass(frozen=True)
class Undo:
    """How the labels of a forecast's archive were before an update."""

    assets: int
    editions: int
    """The length of the manifest's `published`."""
    days: list[int]
    """The dates that the update added, in days since 1970."""
    names: dict[str, str]
    """The old name of each renamed asset, by its new one."""
    attrs: dict[str, Any]
    """The old value of each attribute that changed. None if it was absent."""
    types: dict[str, str | None]
    """The old dtype of each coordinate whose dtype changed. None if it was absent."""


@dataclass(frozen=True)
class Commit:
    """One change of an archive: the run that made it, an update or a rollback."""

    number: int
    kind: str
    time: str
    last_date: str
    """The date on which it left the archive ending."""
    files: tuple[str, ...]
    source: str
    panelvar_version: str
    counts: dict[str, int]
    """What it added, by the names in `COUNTS`."""
    published: bool = False
    """Whether an update replaced the figures for tomorrow."""
    earlier_date: str = ""
    """The date on which the archive ended before an update."""
    undo: Undo | None = None
    undid: tuple[int, ...] = ()
    """The numbers of the updates that a rollback took back."""
    format_version: int = FORMAT_VERSION

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "Commit":
        before, undo = entry.get("undo", {}), None
        if "assets" in before:
            undo = Undo(**{part.name: before[part.name] for part in fields(Undo)})
        return cls(
            number=entry["commit"],
            kind=entry["kind"],
            time=entry["time"],
            last_date=entry["last_date"],
            files=tuple(entry["files"]),
            source=entry["source"],
            panelvar_version=entry["panelvar_version"],
            counts={name: entry[name] for name in COUNTS if name in entry},
            published=entry.get("published", False),
            earlier_date=before.get("last_date", ""),
            undo=undo,
            undid=tuple(entry.get("undid", ())),
            format_version=entry.get("format_version", 2),  # format 1 recorded no commits
        )

    def to_json(self) -> dict[str, Any]:
        entry: dict[str, Any] = {
            "commit": self.number,
            "kind": self.kind,
            "time": self.time,
            "last_date": self.last_date,
            "files": self.files,
            "source": self.source,
            "panelvar_version": self.panelvar_version,
            "format_version": self.format_version,
            **self.counts,
        }
        if self.kind == UPDATE:
            entry |= {"published": self.published, "undo": {"last_date": self.earlier_date}}
        if self.undo:
            entry["undo"] |= asdict(self.undo)
        if self.kind == ROLLBACK:
            entry["undid"] = self.undid
        return entry


@dataclass(frozen=True)
class Manifest:
    """All that an archive consists of. Each commit replaces it, and it names every other file."""

    sizes: dict[str, int]
    variables: dict[str, VariableLayout]
    settings: dict[str, Any]
    blocks: tuple[BlockRecord, ...]
    index: StoredFile | None = None
    published: tuple[EditionRecord, ...] = ()
    commits: tuple[Commit, ...] = ()
    tables: dict[str, TableRecord] = field(default_factory=dict)
    compact: bool = False
    checksum: str = field(default="", compare=False)

    @property
    def files(self) -> list[StoredFile]:
        """The files that a folder needs to be whole. The blocks' states are not among them."""
        parts = [part for block in self.blocks for part in block.parts]
        kept: list[EditionRecord | TableRecord] = [*self.published, *self.tables.values()]
        return parts + [file for file in (self.index, *(entry.file for entry in kept)) if file]

    @property
    def names(self) -> set[str]:
        """The names of the `files`, and of the blocks' states."""
        states = [block.state for block in self.blocks if block.state]
        return {file.file for file in (*self.files, *states)}

    @property
    def is_updated(self) -> bool:
        return bool(self.published) or len(self.commits) > 1

    @property
    def withdrawn(self) -> set[int]:
        """The numbers of the commits that a rollback has taken back."""
        return {number for commit in self.commits for number in commit.undid}

    @property
    def standing_updates(self) -> list[Commit]:
        """The updates that no rollback has taken back, oldest first."""
        withdrawn = self.withdrawn
        return [c for c in self.commits if c.kind == UPDATE and c.number not in withdrawn]

    @property
    def standing_commits(self) -> list[Commit]:
        """The run, and then the `standing_updates`."""
        return [*self.commits[:1], *self.standing_updates]

    @property
    def has_only_older_figures(self) -> bool:
        """Whether all that stands was computed by releases that wrote an earlier format."""
        return all(commit.format_version < FORMAT_VERSION for commit in self.standing_commits)

    @cached_property
    def packed_spans(self) -> dict[str, slice]:
        """Where each packed table lies among those of a single file, which follow one another."""
        sizes = {name: table.packed for name, table in self.tables.items() if table.packed}
        stops = accumulate(sizes.values())
        return {name: slice(to - sizes[name], to) for name, to in zip(sizes, stops, strict=True)}

    def to_json(self) -> str:
        body = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "panelvar_version": __version__,
            "input_digest": sum_of_digests(block.input_digest for block in self.blocks),
            **asdict(replace(self, commits=())),
            "commits": [commit.to_json() for commit in self.commits],
        }
        return json.dumps(body | {"checksum": _checksum(body)}, indent=1)


def layouts(dataset: xr.Dataset) -> dict[str, VariableLayout]:
    return {
        str(name): VariableLayout(
            tuple(map(str, values.dims)), values.dtype.str, name in dataset.coords
        )
        for name, values in dataset.variables.items()
    }


def settings_of(dataset: xr.Dataset) -> dict[str, Any]:
    """The manifest's `settings`: the attributes, with the models spelt out, and the levels."""
    settings = plain_attrs(dataset.attrs)
    with suppress(KeyError, TypeError, ValueError):  # forecasts made elsewhere may name none
        settings["models"] = json.loads(settings["models"])
    if "level" in dataset.coords and dataset["level"].dtype.kind == "f":
        settings["levels"] = dataset["level"].to_numpy().tolist()
    return settings


def parse_manifest(text: str | bytes, path: object) -> Manifest:
    """Parse the manifest of the archive at `path`, refusing a foreign, newer or altered one."""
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
        _layouts(body["variables"]),
        body["settings"],
        tuple(BlockRecord.from_json(entry) for entry in body["blocks"]),
        _file(body["index"]),
        tuple(
            EditionRecord(**entry | {"file": _file(entry["file"])}) for entry in body["published"]
        ),
        tuple(map(Commit.from_json, body.get("commits", ()))),
        {
            name: TableRecord(
                **entry | {"variables": _layouts(entry["variables"]), "file": _file(entry["file"])}
            )
            for name, entry in body.get("tables", {}).items()
        },
        body.get("compact", False),
        body["checksum"],
    )


def check_version(version: object, path: object) -> None:
    if str(version) not in map(str, range(1, FORMAT_VERSION + 1)):
        raise ArchiveError(
            f"{path} has archive format version {version}, and panelvar {__version__} knows "
            f"those up to version {FORMAT_VERSION}; it needs a newer panelvar"
        )


def _file(entry: dict[str, Any] | None) -> StoredFile | None:
    return StoredFile(**entry) if entry else None


def _layouts(entries: dict[str, Any]) -> dict[str, VariableLayout]:
    return {name: VariableLayout(**e | {"dims": tuple(e["dims"])}) for name, e in entries.items()}


def _checksum(body: dict[str, Any]) -> str:
    rest = {key: value for key, value in body.items() if key != "checksum"}
    text = json.dumps(rest, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()
