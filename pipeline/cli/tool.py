"""The ``ulfdmri-tool`` command: single steps on plain files, and helpers for whole studies."""

import sys
from collections.abc import Sequence
from importlib import import_module
from keyword import iskeyword
from types import ModuleType

from ...algorithms.numerics.threads import limit_threads
from .arguments import Parser, add_seed_and_cores

#: Each is a module of `tools`, with ``add_arguments(parser)`` and ``run(args)``.
COMMANDS = (
    "import",
    "calibrate",
    "self-calibrate",
    "demo",
    "simulate",
    "debias",
    "fod",
    "superres",
    "upsample",
    "track",
    "build-atlas",
    "train",
    "compare",
    "harmonise",
    "export",
    "pool",
    "slurm",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``ulfdmri-tool`` with command-line arguments, and return its exit status."""
    words = list(map(str, sys.argv[1:] if argv is None else argv))
    # A named command loads its own module only.
    parser = build_parser([name for name in COMMANDS if name in words[:1]] or COMMANDS)
    args, unknown = parser.parse_known_args(words)
    if "app_flags" in args:
        args.app_flags = [word for word in unknown if word != "--"]
    elif unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    # Imported late, so that --help answers at once.
    from ..console.guard import guarded
    from ..console.terminal import Terminal
    from ..execution.resources import granted_cores

    limit_threads(min(args.nprocs or granted_cores(), granted_cores()))
    terminal = Terminal()
    with terminal.showing_progress():
        return guarded(lambda: args.run(args), terminal, args.if_interrupted)


def build_parser(names: Sequence[str] = COMMANDS) -> Parser:
    """The parser of ``ulfdmri-tool``, which imports the named commands' modules only."""
    parser = Parser(prog="ulfdmri-tool", description="Run one step of ulfdmri on plain files.")
    parser.add_version()
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name in names:
        module = module_of(name)
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(run=module.run, if_interrupted="The command has not finished.")
        module.add_arguments(command)
        for leaf in _leaves(command):
            add_seed_and_cores(leaf)
    return parser


def module_of(command: str) -> ModuleType:
    """Import the module of an ``ulfdmri-tool`` command, such as ``import_`` for ``import``."""
    name = command.replace("-", "_")
    return import_module(f".tools.{name}{'_' * iskeyword(name)}", __package__)


def _leaves(parser: Parser) -> list[Parser]:
    """The parsers of a command's subcommands, or the command's own parser if it has none."""
    nested = [
        action.choices
        for action in parser._actions
        if isinstance(action.choices, dict) and action.nargs == "A..."
    ]
    return list(nested[0].values()) if nested else [parser]
