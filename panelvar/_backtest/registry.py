"""The tests on offer, and a user's choice among them."""

from collections.abc import Collection, Iterable

from panelvar._backtest import (
    basel,
    coverage,
    cumulative_hits,
    distribution,
    duration,
    dynamic_quantile,
    markov,
    shortfall,
)
from panelvar._errors import InputError
from panelvar._panel.arguments import one_of

_FAMILIES = (
    basel,
    coverage,
    markov,
    duration,
    dynamic_quantile,
    shortfall,
    cumulative_hits,
    distribution,
)
TESTS = {test.name: test for module in _FAMILIES for test in module.TESTS}


def chosen_tests(tests: str | Iterable[str] | None, variables: Collection[object]) -> list[str]:
    """The names asked for. By default, and for "all", those that the variables allow."""
    possible = [name for name, test in TESTS.items() if test.needs in variables]
    if tests is None:
        return possible
    names = list(tests) if isinstance(tests, Iterable) and not isinstance(tests, str) else [tests]
    for name in names:
        one_of("each of tests", name, ["all", *TESTS, basel.ROLLING])
        if name in TESTS and name not in possible:
            raise InputError(f"the test {name} needs {TESTS[name].needs}, which the forecasts lack")
    return [name for name in (*possible, basel.ROLLING) if name in names or "all" in names]
