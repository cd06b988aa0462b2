"""Which of an asset's columns (open, close, volume…) holds what was asked for."""

import re

from panelvar._errors import InputError, some_of
from panelvar._files import vocabulary as words
from panelvar._files.grid import clean_text, quoted
from panelvar._files.options import Request, option
from panelvar._files.vocabulary import field_key, key

_PRICES = words.ADJUSTED_NAMES + words.CLOSE_NAMES
_RETURNS = words.RETURN_NAMES + words.LOG_RETURN_NAMES + words.SIMPLE_RETURN_NAMES
_CERTAIN = frozenset((*_PRICES, *_RETURNS, "obsvalue")) - {"ret", "last", "slot"}
_RANKS = {
    kind: {name: rank for rank, name in reversed(list(enumerate(names)))}
    for kind, names in {
        None: _PRICES + words.VAGUE_PRICE_NAMES + words.VALUE_NAMES,
        "log": words.LOG_RETURN_NAMES + words.RETURN_NAMES + words.VALUE_NAMES,
        "simple": words.RETURN_NAMES + words.SIMPLE_RETURN_NAMES + words.VALUE_NAMES,
    }.items()
}
_JOINT = re.compile(r"[\s._:|/,-]+")


def field_rank(label: str, request: Request) -> float | None:
    """Lower is better. None for a field that is something else."""
    if (asked := request.shape.value_column) is not None:
        if clean_text(label) == clean_text(str(asked)):
            return 0
        return 1 if key(label) and key(label) == key(str(asked)) else None
    rank = _RANKS[request.returns].get(field_key(label))
    name = key(label)
    is_adjusted = re.search(r"(?<!un)(?<!non)(?<!not)(adj|ajust)", name) and "factor" not in name
    if not request.returns and is_adjusted and re.search("close|closing", name):
        return min(len(words.ADJUSTED_NAMES) - 0.5, len(_PRICES) if rank is None else rank)
    return rank


def are_fields(labels: list[str], request: Request) -> bool:
    """Whether a header names fields rather than assets. LOW, OPEN and PX are tickers too."""
    labels = [label for label in labels if label]
    if request.shape.value_column and any(field_rank(x, request) is not None for x in labels):
        return True
    keys = [field_key(label) for label in labels]
    if {"o", "h", "l", "c"} <= set(keys):
        return True
    known = sum(name in words.KNOWN_NAMES and len(name) > 1 for name in keys)
    if certain := [label for label, name in zip(labels, keys, strict=True) if name in _CERTAIN]:
        return len(labels) <= 30 or known > len(labels) / 4 or not certain[0].isupper()
    if known <= len(labels) / 2 or words.FIELD_NAMES.isdisjoint(keys):
        return False
    return {"open", "high", "low"} <= set(keys) or not all(map(is_like_ticker, labels))


def is_like_ticker(label: str) -> bool:
    return label.isupper() and len(label) <= 4


def split_labels(labels: list[str], request: Request) -> list[tuple[str, str]] | None:
    """(asset, field) for each of headers such as AAPL.Close or Close_AAPL, if they are such."""
    probes = [label for label in labels if label][:12]
    for field_last in (True, False):
        if sum(bool(_split(label, field_last, request)[1]) for label in probes) <= len(probes) / 2:
            continue
        pairs = [_split(label, field_last, request) for label in labels]
        fields = {field_key(field) for _, field in pairs if field}
        assets = [asset for asset, field in pairs if field]
        # "Gold Price" and "Oil Price" are best left as the names they are.
        is_telling = len(set(assets)) < len(assets) or any("close" in name for name in fields)
        if is_telling and (fields & _CERTAIN or request.shape.value_column):
            return pairs
    return None


def _split(label: str, field_last: bool, request: Request) -> tuple[str, str]:
    text = re.sub(r"^\('(.*)', ?'(.*)'\)$", r"\1|\2", label)
    text = re.sub(r"^(.*\S) ?\((\D+)\)$", r"\1|\2", text) if text.count("(") == 1 else text
    cuts = [(text[: joint.start()], text[joint.end() :]) for joint in _JOINT.finditer(text)]
    # The longest field first, so that Adj Close is not taken for Close.
    for asset, field in cuts if field_last else [cut[::-1] for cut in reversed(cuts)]:
        name = key(field)
        is_field = name in words.FIELD_NAMES and len(name) > 2
        if asset and (
            is_field or (request.shape.value_column and field_rank(field, request) is not None)
        ):
            return asset, field
    return label, ""


def no_value_column(source: str, labels: list[str], request: Request) -> InputError:
    names = some_of([quoted(label) for label in dict.fromkeys(labels) if label], 12)
    if (asked := request.shape.value_column) is not None:
        return InputError(f"{source} has no column {asked!r}; its columns are {names}")
    keys = set(map(field_key, labels))
    hint = ""
    if not request.returns and keys & set(_RETURNS):
        hint = ". For returns, use --returns log or --returns simple (read_returns in Python)"
    elif request.returns and keys & set(_PRICES):
        hint = ". To read prices, leave out --returns (read_prices in Python)"
    wanted = f"{request.returns} returns" if request.returns else "closing prices"
    return InputError(
        f"{source}: none of the columns {names} is known to hold {wanted}. Name the one that does "
        f"with {option('value_column')}, or use {option('layout', 'wide')} if each is an asset"
        + hint
    )
