"""Declare flags as the fields of frozen records, add them to a parser, and fill the records."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Generic, Self, cast, dataclass_transform

from panelvar._errors import InputError
from panelvar._files.options import Option, Options, checked, declared


@dataclass(frozen=True)
class _Flag:
    spec: Mapping[str, Any]
    short: tuple[str, ...] = ()
    is_positional: bool = False
    is_exclusive: bool = False
    is_optional: bool = False


def flag(
    meaning: str,
    metavar: str | None = None,
    *,
    short: str = "",
    exclusive: bool = False,
    **spec: Any,
) -> Any:
    """Declare the flag that is named after a field. `spec` is as for `add_argument`.

    A field of the type `bool` is a switch. At most one `exclusive` flag of a record may be given.
    """
    spec |= {"help": meaning} | ({"metavar": metavar} if metavar else {})
    return field(metadata={"flag": _Flag(spec, (short,) if short else (), is_exclusive=exclusive)})


def positional(
    meaning: str, metavar: str | None = None, *, optional: bool = False, **spec: Any
) -> Any:
    """Declare a word that has no flag before it."""
    spec |= {"help": meaning, "metavar": metavar}
    return field(metadata={"flag": _Flag(spec, is_positional=True, is_optional=optional)})


@dataclass(frozen=True)
class ReaderFlags(Generic[Options]):
    """The flags that follow from a declaration of the readers' options, and their values."""

    declaration: type[Options]
    title: str
    prefix: str
    given: Mapping[str, Any] = field(default_factory=dict)

    def checked(self) -> Options:
        """Return the keywords for the reader, or refuse a flag's value."""
        options = {}
        for key, (name, entry) in self._by_key().items():
            options[name] = self.given[key]
            if entry.from_flags and self.given[key]:
                try:
                    options[name] = entry.from_flags(self.given[key])
                except InputError as error:
                    raise InputError(f"{spelled(key)} {error}") from None
        return checked(cast(Options, options), self.declaration)

    def add_to(self, parser: argparse.ArgumentParser) -> None:
        add = parser.add_argument_group(self.title).add_argument
        for key, (_, entry) in self._by_key().items():
            if not (entry.metavar or entry.choices):
                add(spelled(key), action="store_true", help=entry.meaning)
                continue
            add(
                spelled(key),
                action="append" if entry.from_flags else "store",
                type=entry.flag_type,
                choices=entry.choices,
                metavar=entry.metavar,
                help=entry.meaning + ("; may be repeated" if entry.from_flags else ""),
            )

    def filled(self, values: Mapping[str, Any]) -> "ReaderFlags[Options]":
        given = {key: values[key] for key in self._by_key()}
        return ReaderFlags(self.declaration, self.title, self.prefix, given)

    def _by_key(self) -> dict[str, tuple[str, Option]]:
        """Return the name and the declaration of each option with a flag, by its argparse key."""
        options = declared(cast(type, self.declaration)).items()
        return {
            self.prefix + (o.flag or name): (name, o) for name, o in options if o.flag is not None
        }


def reader_flags(
    declaration: type[Options],
    title: str = "how files are read (worked out from each file by default)",
    prefix: str = "",
) -> Any:
    """Declare a field of the type `ReaderFlags`."""
    return field(metadata={"reader": ReaderFlags(declaration, title, prefix)})


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Flags:
    """The base of a record of flags. A field is a `flag`, `reader_flags`, or such a record."""

    TITLE: ClassVar[str] = ""
    """The heading of its flags in the help."""
    EPILOG: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, kw_only=True)(cls)

    @classmethod
    def add_to(cls, parser: argparse.ArgumentParser) -> None:
        group: Any = None
        exclusive: Any = None
        for declaration in fields(cast(Any, cls)):
            if "flag" not in declaration.metadata:
                declaration.metadata.get("reader", declaration.type).add_to(parser)
                continue
            group = group or (parser.add_argument_group(cls.TITLE) if cls.TITLE else parser)
            name, one = declaration.name, declaration.metadata["flag"]
            if one.is_exclusive:
                exclusive = exclusive or group.add_mutually_exclusive_group()
            words = [name] if one.is_positional else [*one.short, spelled(name)]
            switch = {"action": "store_true"} if declaration.type is bool else {}
            add = (exclusive if one.is_exclusive else group).add_argument
            action = add(*words, **one.spec, **switch)
            # With nargs="*", a flag before the words would leave them unrecognised.
            action.required &= not one.is_optional

    @classmethod
    def filled(cls, values: Mapping[str, Any]) -> Self:
        """Make the record from what the parser found."""
        found = {}
        for declaration in fields(cast(Any, cls)):
            name, metadata = declaration.name, declaration.metadata
            is_flag = "flag" in metadata
            part = metadata.get("reader", declaration.type)
            found[name] = values[name] if is_flag else part.filled(values)
        return cls(**found)


def spelled(name: str) -> str:
    return "--" + name.replace("_", "-")
