"""What a release promised still holds: its tables open, and its commands and Python programs work.

Each folder of `tests/released` has the tables that a release wrote, and what it printed for its `commands.sh`.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

RELEASES = Path(__file__).parent.parent / "released"


@pytest.mark.parametrize("release", sorted(os.listdir(RELEASES)))
def test_a_releases_commands_print_what_they_did_on_the_tables_that_it_wrote(release, tmp_path):
    copy = shutil.copytree(RELEASES / release, tmp_path / release)
    import_paths = os.pathsep.join(map(os.path.abspath, sys.path))
    done = subprocess.run(
        ["bash", "commands.sh"],
        cwd=copy,
        env={**os.environ, "PYTHON": sys.executable, "PYTHONPATH": import_paths},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=600,
    )
    assert done.stdout == (copy / "expected.txt").read_text()
