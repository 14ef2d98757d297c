"""Click, with options listed under headings and a default command."""

from collections.abc import Callable
from copy import copy
from itertools import groupby
from typing import Any

import click


def option(*names: str, **attributes: Any) -> click.Option:
    return click.Option(names, **attributes)


def section(heading: str, *options: click.Option) -> Callable[[click.Command], click.Command]:
    """A decorator, to stand above `click.command`, that adds options under one heading."""
    own = [copy(each) for each in options]  # commands share an option under different headings
    for each in own:
        vars(each)["heading"] = heading

    def add_to(command: click.Command) -> click.Command:
        command.params[:0] = own
        return command

    return add_to


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        for heading, members in groupby(options, lambda each: getattr(each, "heading", "Other")):
            with formatter.section(heading):
                records = (member.get_help_record(ctx) for member in members)
                formatter.write_dl(list(filter(None, records)), col_max=26)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Click keeps the last of a repeated option, which would silently drop the first."""
        if not ctx.resilient_parsing:
            _, _, given = self.make_parser(ctx).parse_args(list(args))
            for each in self.params:
                single = isinstance(each, click.Option) and not (each.multiple or each.is_flag)
                if single and given.count(each) > 1:
                    raise click.UsageError(f"{each.opts[0]} is given twice. Give it once.", ctx)
        return super().parse_args(ctx, args)


class DefaultGroup(click.Group):
    """Arguments that start with an option of `run` go to `run`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        own = {name for each in self.get_params(ctx) for name in each.opts}
        if args and args[0].startswith("-") and args[0] not in own:
            args = ["run", *args]
        return super().parse_args(ctx, args)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)
