"""Write man/ from the command line's own help: python -m tools.make_man"""

from pathlib import Path

import click
from click_man.core import generate_man_page

from iscsisync import __version__
from iscsisync.cli.main import cli

_DATE = "2026-12-20"  # fixed, so that the pages change only when the help does


def _page(context, others):
    text = generate_man_page(context, __version__, _DATE).splitlines()
    # click-man leaves out the epilog, and writes the summary as a sentence.
    summary = context.command.help.partition("\n")[0].rstrip(".")
    text[2] = rf"{context.command_path.replace(' ', '-')} \- {summary[0].lower()}{summary[1:]}"
    for section in context.command.epilog.split("\n\n"):
        title, *lines = section.removeprefix("\b\n").splitlines()
        body = [line.strip().replace("-", r"\-") for line in lines]
        text += [f".SH {title.rstrip(':').upper()}", ".nf", *body, ".fi"]
    text += [".SH SEE ALSO", ", ".join(rf"\fB{name}\fP(1)" for name in others)]
    return "\n".join(text) + "\n"


def man_pages():
    root = click.Context(cli, info_name="iscsisync")
    contexts = {"iscsisync": root} | {
        f"iscsisync-{name}": click.Context(command, root, name)
        for name, command in cli.commands.items()
    }
    return {
        f"{name}.1": _page(context, [other for other in contexts if other != name])
        for name, context in contexts.items()
    }


if __name__ == "__main__":
    for file_name, page in man_pages().items():
        (Path(__file__).parent.parent / "man" / file_name).write_text(page)
