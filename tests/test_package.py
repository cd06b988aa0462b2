import ast
import logging
import subprocess
import sys
from pathlib import Path

import pytest

import panelvar as pv
from panelvar import _jit
from panelvar._cli.flags import COMMANDS
from panelvar._cli.main import main
from panelvar._cli.progress import telling_of_compilation
from panelvar._jit import kernel
from tests.support import panel


def test_help_imports_nothing_heavy():
    program = f"""
import contextlib, sys
from panelvar._cli.main import main
for words in [[], *([name] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
print(sorted({{"numba", "numpy", "xarray", "dask", "matplotlib"}} & set(sys.modules)))
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.count("usage: panelvar") == len(COMMANDS) + 1
    assert printed.endswith("[]\n")


def test_the_module_is_the_command():
    printed = subprocess.check_output([sys.executable, "-m", "panelvar", "--version"], text=True)
    assert printed == f"panelvar {pv.__version__}\n"


def test_no_command_prints_the_help(capsys):
    assert main([]) == 2
    assert "panelvar demo" in capsys.readouterr().err


def test_type_checkers_see_the_names_that_load_lazily():
    tree = ast.parse(Path(pv.__file__).with_suffix(".pyi").read_text())
    declared = {node.asname for node in ast.walk(tree) if isinstance(node, ast.alias)}
    assert declared - {None, "__version__"} == set(pv.__all__)
    assert all(getattr(pv, name).__doc__ for name in pv.__all__)
    with pytest.raises(AttributeError, match="forcast"):
        _ = pv.forcast


def test_a_warning_points_at_the_line_of_the_caller():
    prices = panel([[1, 2, 0, 3, 4]])
    for function in (pv.log_returns, pv.changes):
        with pytest.warns(pv.DataWarning, match="not positive") as caught:
            function(prices)
        assert [warning.filename for warning in caught] == [__file__]


def test_a_second_process_compiles_nothing():
    program = """
import numba.core.event, panelvar as pv
returns = pv.simulate.market(assets=1, days=1100)["returns"]
with numba.core.event.install_recorder("numba:compile") as recorder:
    pv.detect_jumps(returns)
    pv.forecast(returns, ["hs250", "jumping", "gjr", "adaptive"])
print(len(recorder.buffer))
"""
    exec(program, {})
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "0\n"


def test_with_nowhere_to_cache_a_kernel_still_runs(monkeypatch):
    def without_a_cache(function):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr(_jit, "_Cache", without_a_cache)
    assert _jit.kernel(lambda value: 1 / value)(0.0) == float("inf")


def test_a_command_says_once_that_it_compiles(capsys):
    def fresh_kernel():
        names = {"__name__": "panelvar.example"}
        exec("def double(x):\n    return 2 * x", names)
        return kernel(names["double"])

    compiled = fresh_kernel()
    with telling_of_compilation():
        assert compiled(1) + compiled(1.5) == 5
    assert capsys.readouterr().err.count("Compiling") == 1
    with telling_of_compilation():
        compiled(2)
    assert capsys.readouterr().err == ""
    assert not logging.getLogger("panelvar._jit").filters
