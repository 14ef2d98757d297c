from click.testing import CliRunner

from spa_cli.cli import commands


def spa_test(words, *more):
    """Runs a command in this process, so that its faults arrive as exceptions."""
    arguments = [*words.split(), *map(str, more)]
    return CliRunner().invoke(commands, arguments, catch_exceptions=False)
