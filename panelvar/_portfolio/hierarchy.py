"""The totals that a book's rows are added up into: its portfolios, or the nodes of a tree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._files.vocabulary import fold
from panelvar._portfolio.holdings import Holdings, as_text
from panelvar._types import Ints

TOTAL, UNNAMED = "total", "(none)"


@dataclass(frozen=True)
class Tree:
    """Without a hierarchy, each portfolio is a root and a leaf. Children follow their parent."""

    names: NDArray[Any]
    parent: Ints
    """The place of each node's parent, or −1."""
    lineage: Ints
    """(leaf, depth): the nodes that a leaf's rows count in."""

    def children(self, node: int) -> list[int]:
        return [int(child) for child in np.flatnonzero(self.parent == node)]


def tree_of(
    holdings: Holdings, facts: Mapping[str, xr.Variable], hierarchy: Sequence[str]
) -> tuple[Tree, Ints]:
    """The tree, and each row's leaf."""
    if not hierarchy:
        names = holdings.portfolios
        tree = Tree(names, np.full(len(names), -1), np.arange(len(names))[:, None])
        return tree, holdings.codes("portfolio")
    if not len(holdings):
        raise InputError("the book holds nothing, so it has no hierarchy")
    labels = [_labels(holdings, facts, name) for name in hierarchy]
    leaf, leaves = pd.MultiIndex.from_arrays(labels).factorize(sort=True)
    lines = [[path[:depth] for depth in range(len(path) + 1)] for path in leaves]
    places = {path: at for at, path in enumerate(sorted({p for line in lines for p in line}))}
    names = np.array(["/".join(path) or TOTAL for path in places])
    if len(twice := names[pd.Index(names).duplicated()]):
        raise InputError(
            f"two nodes of the hierarchy would be named {str(twice[0])!r}; rename one. The whole "
            f"book is {TOTAL!r}, and a slash joins the levels"
        )
    parent = np.array([places[path[:-1]] if path else -1 for path in places])
    lineage = np.array([[places[path] for path in line] for line in lines])
    return Tree(names, parent, lineage), leaf.astype(np.int64)


def _labels(holdings: Holdings, facts: Mapping[str, xr.Variable], name: str) -> NDArray[np.str_]:
    known = list(dict.fromkeys(["portfolio", "asset", *facts, *holdings.text_columns]))
    # A column whose header the book needed for itself has `_label` added.
    spellings = (fold(f"{name}_label"), fold(name))
    found = [other for wanted in spellings for other in known if fold(other) == wanted]
    if not found:
        raise InputError(
            f"the hierarchy names {name!r}, but the book has only {some_of(known, 12)}"
        )
    if found[0] in ("portfolio", "asset", *holdings.text_columns):
        labels = holdings.text(found[0])
    else:
        labels = as_text(facts[found[0]].to_numpy())[holdings.codes("asset")]
    return np.where(labels == "", UNNAMED, labels)
