"""Click, with options under headings, several files to a flag, and a default command."""

from collections.abc import Callable, Sequence
from copy import copy
from itertools import groupby
from typing import Any

import click

from spa_cli.other_tools import other_tools_hint


def option(*names: str, **attributes: Any) -> click.Option:
    return click.Option(names, **attributes)


def choice(words: Sequence[str]) -> click.ParamType:
    return click.Choice(words, case_sensitive=False)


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
        args = self._with_a_flag_for_each_file(args)
        if not ctx.resilient_parsing:
            self._check(ctx, args)
        return super().parse_args(ctx, args)

    def _with_a_flag_for_each_file(self, args: list[str]) -> list[str]:
        """The shell turns `--vcf *.gz` into several names, and click takes one to a flag."""
        flags = {
            name
            for each in self.params
            if each.multiple and isinstance(each.type, click.Path)
            for name in each.opts
        }
        words: list[str] = []
        flag = ""
        for word in args:
            if word.startswith("-") and word != "-":
                flag = word.partition("=")[0]
            elif flag in flags and words[-1] != flag:
                words.append(flag)
            words.append(word)
        return words

    def _check(self, ctx: click.Context, args: list[str]) -> None:
        try:
            _, extra, given = self.make_parser(ctx).parse_args(list(args))
        except click.NoSuchOption as error:
            keywords = [each.name or "" for each in self.params]
            if "vcf" in keywords and (hint := other_tools_hint(error.option_name, keywords)):
                raise click.UsageError(f"No such option: {error.option_name}.{hint}", ctx) from None
            raise
        for each in self.params:
            single = isinstance(each, click.Option) and not (each.multiple or each.is_flag)
            if single and given.count(each) > 1:  # click would silently keep the last
                raise click.UsageError(f"{each.opts[0]} is given twice. Give it once.", ctx)
        if extra and all(isinstance(each, click.Option) for each in self.params):
            raise click.UsageError(
                f"'{extra[0]}' follows no option that takes it. Join a list with commas, and put "
                "quotes around anything that holds a space, *, [ or {.",
                ctx,
            )


class DefaultGroup(click.Group):
    """Arguments that start with an option of `run` go to `run`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        own = {name for each in self.get_params(ctx) for name in each.opts}
        if args and args[0].startswith("-") and args[0] not in own:
            args = ["run", *args]
        return super().parse_args(ctx, args)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)
