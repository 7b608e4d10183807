"""Each guide's commands print what the guide shows.

A guide is a page of the manual with the line in `MARK`. Its `console` and `pycon` blocks run in order, in a folder that
holds a copy of `data/`. In a console block, a command follows `$ `, and goes on while its lines end in a backslash. The
lines after it are its output, with standard error. There, `...` stands for any part of a line, or alone for any lines.
Times and durations need not agree. A command must fail if, and only if, it shows a line that starts with `error:`.

A command may start a process with `&`. If the page has not stopped it by its end, it is killed.

With `SIEVE_REWRITE_GUIDES=1`, a console output that differs is replaced in the page.
"""

import contextlib
import doctest
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
MARK = "<!-- tests/tools/test_guides.py runs this page. -->"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDES = [page for page in PAGES if MARK in page.read_text()]
BLOCK = re.compile(r"^```(console|pycon)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
STEP = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?|\b\d+\.\d+ s\b")


def agrees(shown, printed):
    shown, printed = (re.sub(r" +\n", "\n", TIME.sub("TIME", text)) for text in (shown, printed))
    lines = (
        r"(.*\n)*" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
        for line in shown.splitlines()
    )
    return re.fullmatch("".join(lines), printed) is not None


def kill_group(group):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(group, signal.SIGKILL)


def run_step(step, cleanup):
    """The step's text, with the output that it really has if that differs."""
    command, shown = step.groups()
    shell = subprocess.Popen(
        ["bash", "-o", "pipefail", "-c", command],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    try:
        printed = shell.communicate(timeout=180)[0]
    finally:
        if " & " in command or shell.returncode is None:
            cleanup.callback(kill_group, shell.pid)
    shows_error = any(line.startswith("error:") for line in shown.splitlines())
    assert (shell.returncode != 0) == shows_error, f"{command}\n{printed}"
    return step[0] if agrees(shown, printed) else f"$ {command}\n{printed}"


def run_page(text):
    """The page, with the outputs that its commands really have."""
    names = {}

    def run_block(block):
        kind, body = block.groups()
        if kind == "console":
            assert body.startswith("$ "), body
            return f"```console\n{STEP.sub(lambda step: run_step(step, cleanup), body)}```"
        examples = doctest.DocTestParser().get_doctest(body, names, "the guide", None, 0)
        outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples, clear_globs=False)
        assert outcome.attempted and not outcome.failed, body
        names.update(examples.globs)
        return block[0]

    with contextlib.ExitStack() as cleanup:
        return BLOCK.sub(run_block, text)


@pytest.fixture
def reader(sieve, tmp_path_factory, monkeypatch):
    """What a guide's reader has: the command on the path, and the sample."""
    commands = tmp_path_factory.mktemp("bin")
    (commands / "sieve").symlink_to(sieve.binary)
    monkeypatch.setenv("PATH", str(commands), prepend=os.pathsep)
    shutil.copytree(ROOT / "data", "data")


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
def test_a_guides_commands_print_what_it_shows(reader, page):
    text = page.read_text()
    assert BLOCK.search(text)
    real = run_page(text)
    if os.environ.get("SIEVE_REWRITE_GUIDES"):
        page.write_text(real)
    else:
        assert real == text


def test_a_wrong_output_or_status_is_noticed(reader):
    def page(shown, command="printf 'a b\\nc\\n' \\\n  | cat"):
        return f"```console\n$ {command}\n{shown}```\n"

    assert GUIDES
    for shown in "a b\nc\n", "a ...\nc\n", "...\nc\n":
        assert run_page(page(shown)) == page(shown)
    for shown in "a b\n", "a ...\n", "a x\nc\n", "":
        assert run_page(page(shown)) == page("a b\nc\n")
    for wrong in page("", "false"), page("error: no\n", "echo error: no"), "```pycon\n>>> 1\n2\n```":
        with pytest.raises(AssertionError):
            run_page(wrong)
