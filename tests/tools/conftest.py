"""Runs the `sieve` binary that $SIEVE names on files that the real tools write."""

import csv
import io
import json
import os
import re
import subprocess
from pathlib import Path

import pytest

os.environ.setdefault("LANCE_LOG", "error")


class Sieve:
    """The command, in the test's own folder."""

    def __init__(self):
        self.binary = os.environ["SIEVE"]
        self.environment = None

    def attempt(self, *arguments):
        command = [self.binary, *map(str, arguments)]
        return subprocess.run(
            command, capture_output=True, text=True, timeout=180, stdin=subprocess.DEVNULL, env=self.environment
        )

    def run(self, *arguments):
        done = self.attempt(*arguments)
        assert done.returncode == 0, done.stderr
        return done

    def refusal(self, *arguments):
        """The message of a run that must fail."""
        done = self.attempt(*arguments)
        assert done.returncode in (1, 2) and "panicked" not in done.stderr, done.stderr
        return done.stderr

    def select(self, statement):
        """The rows, as tuples of text."""
        output = self.run("-q", "--format", "csv", "-c", statement).stdout
        return [tuple(row) for row in csv.reader(io.StringIO(output))][1:]

    def dedup(self, *arguments):
        """The summary."""
        return json.loads(self.run("dedup", "-q", "--json", *arguments).stdout)

    def report(self, path):
        """The text of a report, without its tags."""
        return re.sub("<[^>]*>", "", Path(path).read_text())


@pytest.fixture
def sieve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Sieve()
