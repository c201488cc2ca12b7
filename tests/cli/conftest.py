from types import SimpleNamespace

import pytest

from sparkglm.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty working folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def refusal(run):
    """Runs a command that must fail before it gives a result, and returns its one line of error."""

    def refusal(*arguments):
        result = run(*arguments, "--quiet")
        assert result.code != 0
        assert result.out == ""
        (line,) = [line for line in result.err.splitlines() if not line.startswith("warning: ")]
        assert line.startswith("error: ")
        assert "org.apache" not in line
        return line

    return refusal
