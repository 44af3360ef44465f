"""A Sphinx directive that lists every command with its options, as the code declares them."""

import typer
from docutils import nodes
from sphinx.util.docutils import SphinxDirective

from qpg_plugin.procedures.cli import app


class CommandReference(SphinxDirective):
    """Gives each `qpg` command a section."""

    def run(self):
        commands = typer.main.get_command(app).commands
        return [section_for(name, command) for name, command in commands.items()]


def section_for(name, command):
    section = nodes.section(ids=[f"qpg-{name}"])
    section += nodes.title(text=f"qpg {name}")
    section += nodes.paragraph(text=command.help)
    section += nodes.definition_list("", *(entry_for(parameter) for parameter in command.params))
    return section


def entry_for(parameter):
    spelling = parameter.metavar or ""
    if parameter.param_type_name == "option":
        spelling = f"{parameter.opts[0]} {spelling}".strip()
    meaning = parameter.help or ""
    if parameter.default is not None and parameter.default is not False:
        meaning += f" Default: {parameter.default}."
    return nodes.definition_list_item(
        "",
        nodes.term("", "", nodes.literal(text=spelling)),
        nodes.definition("", nodes.paragraph(text=meaning)),
    )


def setup(sphinx):
    sphinx.add_directive("command-reference", CommandReference)
    return {"parallel_read_safe": True}
