"""Running the command line in this process, in the current folder."""

import shlex

from click.testing import CliRunner

from fieldblup.cli import main


def run(command):
    """Run a command that must succeed."""
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def refused(command):
    """The message of a command that must end with status 2."""
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == 2, result.output
    return result.stderr
