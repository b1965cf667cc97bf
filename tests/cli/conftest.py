import json
import shlex
from typing import NamedTuple

import pytest

from adaptrand.cli._main import main


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    def rows(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def refusal(self):
        *notes, message = self.err.splitlines()
        assert (self.status, self.out) == (2, "")
        assert all(line.startswith("adaptrand: note: ") for line in notes)
        assert message.startswith("adaptrand: error: ")
        assert "Unexpected" not in message
        return message


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty directory."""
    monkeypatch.chdir(tmp_path)
    return lambda line: Ran(main(shlex.split(line)), *capsys.readouterr())
