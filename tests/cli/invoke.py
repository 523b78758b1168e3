"""Run the command line in this process."""

import json
import shlex

from click.testing import CliRunner

from idaes_soc.cli.main import main


def invoke(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def answer(line):
    """What a command prints with --json."""
    return json.loads(invoke(f"{line} --json").stdout)
