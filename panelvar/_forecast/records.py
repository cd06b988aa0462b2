"""Records of settings, each of which is declared once: its default, its check and its attribute."""

import json
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

from panelvar._errors import InputError


class Codec(NamedTuple):
    """How a value is written to an attribute, which netCDF limits to text and numbers."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def _unchanged(value: Any) -> Any:
    return value


AS_IS = Codec(_unchanged, _unchanged)
INTEGER = Codec(int, int)
FLAG = Codec(int, bool)
JSON = Codec(lambda value: json.dumps(value, sort_keys=True), json.loads)
NAMES = Codec(json.dumps, lambda text: tuple(json.loads(text)))


class _Declaration(NamedTuple):
    check: Callable[[Any], Any]
    codec: Codec
    argument: str | None
    attribute: str | None
    always_written: bool


def setting(
    default: Any,
    check: Callable[[Any], Any] = _unchanged,
    codec: Codec = AS_IS,
    *,
    argument: str | None = None,
    attribute: str | None = None,
    always_written: bool = False,
) -> Any:
    """Declare a field of a `Record`.

    Args:
        default: The value when the argument or the attribute is absent.
        check: Turns a user's argument into the value, or raises `InputError`.
        codec: Turns the value into an attribute, and back.
        argument: The name under which users pass it, if that is not the field's.
        attribute: The name under which results keep it, if that is not the field's.
        always_written: Write the default too. A new setting must not, so that a run which does not
            use it has the attributes that an earlier release gave it.
    """
    declaration = _Declaration(check, codec, argument, attribute, always_written)
    return field(default=default, metadata={"setting": declaration})


@dataclass(frozen=True, kw_only=True)
class Record:
    """The base of a dataclass whose fields are declared with `setting`."""

    @classmethod
    def arguments(cls) -> dict[str, str]:
        """The name of each argument, with that of its field."""
        return {declared.argument or name: name for name, declared in cls._declarations().items()}

    @classmethod
    def checked(cls, **arguments: Any) -> Self:
        """Build the record from a user's arguments."""
        fields_of, declarations = cls.arguments(), cls._declarations()
        values = {}
        for argument, given in arguments.items():
            name = fields_of[argument]
            values[name] = declarations[name].check(given)
        return cls(**values)

    @classmethod
    def from_attrs(cls, attrs: Mapping[Hashable, Any]) -> Self:
        """Build the record from a result's attributes."""
        values = {}
        for name, declared in cls._declarations().items():
            attribute = declared.attribute or name
            if attribute not in attrs:
                continue
            try:
                values[name] = declared.codec.read(attrs[attribute])
            except (TypeError, ValueError):  # someone else's forecasts may use the same name
                raise InputError(
                    f"the attribute {attribute} is {attrs[attribute]!r}, which is not how panelvar "
                    f"records that setting; remove it with del risk.attrs[{attribute!r}]"
                ) from None
        return cls(**values)

    def to_attrs(self) -> dict[str, Any]:
        """The attributes that `from_attrs` reads."""
        attrs = {}
        for name, declared in self._declarations().items():
            value, default = getattr(self, name), getattr(type(self), name)
            if declared.always_written or value != default:
                attrs[declared.attribute or name] = declared.codec.write(value)
        return attrs

    @classmethod
    def _declarations(cls) -> dict[str, _Declaration]:
        return {f.name: f.metadata["setting"] for f in fields(cls) if "setting" in f.metadata}
