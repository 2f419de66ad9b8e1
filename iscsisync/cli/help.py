"""The layout of --help: options grouped by topic, examples, and each command's exit codes."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

import click

from iscsisync.cli import terminal
from iscsisync.placement.definitions import DEFINITIONS

F = TypeVar("F", bound=Callable[..., Any])
_EXIT_MEANINGS = {
    terminal.DONE: "success, perhaps with warnings",
    terminal.REGRESSION: "check found a regression",
    terminal.BAD_INPUT: "wrong usage or unreadable input",
    terminal.NO_ISCSI: "the capture is readable but holds no iSCSI",
}


class TopicOption(click.Option):
    """An option that --help lists under a heading of its own."""

    def __init__(self, *arguments: Any, topic: str = "", **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.topic = topic


class Command(click.Command):
    """A command whose --help groups the options by topic, in order of first appearance."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        topics = defaultdict(list)
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                topics[getattr(param, "topic", "") or "Options"].append(record)
        for topic, records in topics.items():
            with formatter.section(topic):
                formatter.write_dl(records)


class OrderedGroup(click.Group):
    """A group whose --help lists the commands in the order in which they were added."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


def option(*names: str, **settings: Any) -> Callable[[F], F]:
    return click.option(*names, cls=TopicOption, **settings)


def epilog(examples: str, *, can_regress: bool, has_schemes: bool) -> str:
    """Return the end of a command's help: the schemes, its examples and its exit codes."""
    lines = []
    if has_schemes:
        definitions = (f"  {name:<17} {own.sentence}" for name, own in DEFINITIONS.items())
        lines += ["\b", "Schemes:", *definitions, ""]
    lines += ["\b", "Examples:", *(f"  {line}" for line in examples.strip().splitlines())]
    lines += ["", "\b", "Exit status:"]
    for code, meaning in _EXIT_MEANINGS.items():
        if can_regress or code != terminal.REGRESSION:
            lines.append(f"  {code}  {meaning}")
    return "\n".join(lines)


def command(
    examples: str, *, can_regress: bool = False, has_schemes: bool = False
) -> Callable[[F], Command]:
    """Make a function into a command. The first line of its docstring is the summary."""

    def decorate(function: F) -> Command:
        summary = (function.__doc__ or "").partition("\n")[0]
        ending = epilog(examples, can_regress=can_regress, has_schemes=has_schemes)
        return click.command(cls=Command, short_help=summary, epilog=ending)(function)

    return decorate
