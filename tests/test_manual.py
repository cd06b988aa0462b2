"""The manual's examples run, and print what the manual shows."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import panelvar as pv
from panelvar._cli.main import main

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = {"bash", "python"}
BLOCK = re.compile(r"(?:`(\S+)`:\n\n)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def read(page):
    return (ROOT / page).read_text("utf-8")


def languages_of(text):
    return [language for _, language, _ in BLOCK.findall(text)]


PAGES = ["README.md", *sorted(p.relative_to(ROOT).as_posix() for p in ROOT.glob("docs/**/*.md"))]
TASKS = re.findall(r"\S+\.md", read("mkdocs.yml").partition("Tasks:")[2].partition("Reference:")[0])


def run_commands(text):
    for line in text.replace("\\\n", "").splitlines():
        command, *words = shlex.split(line, comments=True)
        code = int(line.partition("# exit code ")[2] or 0)
        assert (command, main(words)) == ("panelvar", code), line


def assert_excerpt(shown, whole):
    """Assert that the lines shown are whole lines of the text, in their order."""
    lines = (line.rstrip() for line in whole.splitlines())
    for line in filter(None, shown.splitlines()):
        assert line in lines, f"{line!r} is not in its place in:\n{whole}"


@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLES & {*languages_of(read(p))}])
def test_a_pages_examples_run(page, tmp_path, monkeypatch, capsys, request):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: plt.close("all"))
    printed, names = "", {"__name__": "__main__"}
    for file, language, text in BLOCK.findall(read(page)):
        if language == "bash":
            run_commands(text)
        elif language == "python":
            exec(compile(text, page, "exec"), names)
        elif language == "text":
            assert_excerpt(text, printed)
        elif language == "csv" and file.startswith("datasets/"):
            assert_excerpt(text, read(file))
        elif language == "csv" and file:
            Path(file).write_text(text, "utf-8")
        if language in EXAMPLES:
            printed = capsys.readouterr().out


@pytest.mark.parametrize("page", TASKS)
def test_a_task_begins_with_an_example_and_its_output(page):
    opening = read(f"docs/{page}").partition("```text\n")[0]
    languages = [language for language in languages_of(opening) if language != "csv"]
    assert languages in (["bash"], ["python"])
    assert len(BLOCK.sub("", opening).split()) < 200


def test_the_readmes_figures_are_the_scoreboards():
    board = read("docs/evidence/scoreboard.md").partition("For short positions")[0]
    expected = {}
    for model, cells, loss in re.findall(r"^\| (`.*?) \|(.*)\| (\S+) \|$", board, re.MULTILINE):
        rates = sorted(re.findall(r"\((\S+%)\)", cells))
        expected[model] = (rates[0], rates[-1], loss)

    readme = read("README.md")
    rows = re.findall(r"^\| (`.*?) \|.*?(\S+%) to (\S+%) \| (\S+) \|$", readme, re.MULTILINE)
    assert len(rows) == readme.count("\n| `") > 0
    assert {model: tuple(row) for model, *row in rows}.items() <= expected.items()

    lowest, highest, loss = expected["`pooled` with bars and the market"]
    headline = " ".join(readme.split())
    assert f"exceeded on {lowest} to {highest} of days" in headline
    assert f"{loss} of GJR-GARCH-t's" in headline


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"^::: panelvar\.(\S+)", read("docs/api.md"), re.MULTILINE))
    modules = ("paper", "plot", "simulate")
    inside = {f"{module}.{name}" for module in modules for name in getattr(pv, module).__all__}
    assert listed == set(pv.__all__) - set(modules) | inside
