"""The models that have names. `--help` lists them, so this module imports none of them."""

from typing import NamedTuple


class Entry(NamedTuple):
    """How `registry` builds a named model, and whether `portfolio_risk` takes it."""

    model_class: str
    """Its module in this folder and its name, as in `garch:Gjr`."""
    parameters: tuple[tuple[str, int], ...] = ()
    suits_books: bool = True


CATALOGUE = {
    "hs250": Entry("historical:Historical", (("window", 250),)),
    "hs1000": Entry("historical:Historical", (("window", 1000),)),
    "filtered": Entry("filtered:Filtered"),
    "jumping": Entry("jumping:Jumping", suits_books=False),
    "ewma": Entry("ewma:Ewma"),
    "garch": Entry("garch:Garch"),
    "gjr": Entry("garch:Gjr"),
    "adaptive": Entry("adaptive:Adaptive"),
    "pooled": Entry("pooled:Pooled"),
}
USUAL = ("hs250", "jumping", "adaptive", "pooled")
"""Those that a command runs unless it is told which."""
RECOMMENDED = ("pooled", "adaptive")
"""Those whose figures lead, the best first."""
