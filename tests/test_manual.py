"""The manual's examples run, and show what they say they show."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import panelvar as pv
from panelvar._cli.main import main

ROOT = Path(__file__).resolve().parents[1]


def blocks_of(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if {"python", "bash"} & {language for language, _ in blocks_of(page)}
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_pages_examples_run(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    printed, script = None, ""
    for language, text in blocks_of(page):
        if language == "bash":
            for line in text.replace("\\\n", "").splitlines():
                command, *words = shlex.split(line, comments=True)
                code = int(line.partition("# exit code ")[2] or 0)
                assert (command, main(words)) == ("panelvar", code)
            printed = capsys.readouterr().out
        elif language == "text" and printed is not None:
            assert [line for line in text.splitlines() if line not in printed] == []
        elif language == "python":
            script += text
    Path("example.py").write_text(script, "utf-8")
    done = subprocess.run([sys.executable, "example.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "DataWarning" not in done.stderr


def test_the_api_page_lists_every_public_name():
    listed = set(
        re.findall(r"^::: panelvar\.(\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    )
    modules = ("paper", "plot", "simulate")
    inside = {f"{module}.{name}" for module in modules for name in getattr(pv, module).__all__}
    assert listed == set(pv.__all__) - set(modules) | inside
