"""The commands and their flags. Nothing here imports a numeric library until `generate` is asked for."""

import argparse
import inspect
import math
from collections.abc import Sequence
from typing import Any, NoReturn

import daskdecomp
from daskdecomp.errors import InputError

_PROBLEM = "an MPS, QPS, LP or SMPS file, plain or compressed, or a store"
_STORE = "a directory or URL for the Zarr store"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="daskdecomp",
        description=daskdecomp.__doc__,
        epilog="Exit codes: 0 optimal, 1 any other status, 2 bad input. To begin, try: daskdecomp demo",
    )
    parser.add_argument("--version", action="version", version=f"daskdecomp {daskdecomp.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    demo = _command(commands, "demo", "write a problem of a million variables to a temporary store, and solve it")
    demo.add_argument("--jobs", type=whole, default=125_000, metavar="N", help="jobs of 8 variables (default: 125000)")
    _solving(demo)

    solve = _command(commands, "solve", "solve a model file or a store")
    _reading(solve).add_argument("--store", metavar="STORE", help="keep the model here as a store, and solve from it")
    _solving(solve)

    look = _command(commands, "inspect", "show a problem's structure, and how it would be solved")
    _reading(look)
    look.add_argument("--memory-limit", metavar="SIZE", help="plan for this limit, such as 2GB")
    look.add_argument("--plot", metavar="FILE", help="draw the block structure to a .png, .svg or .pdf file")
    _overwriting(look)

    convert = _command(commands, "convert", "write a model file to a store")
    _reading(convert, "an MPS, QPS, LP or SMPS file, plain or compressed")
    convert.add_argument("store", metavar="STORE", help=_STORE)
    _resources(convert)
    _overwriting(convert)

    summary = "write a seeded problem of any size to a store"
    generate = commands.add_parser("generate", help=summary, description=summary)
    if argv and argv[0] == "generate":
        _families(generate)

    verify = _command(commands, "verify", "recheck a saved result against its problem")
    _reading(verify)
    verify.add_argument("result", metavar="RESULT", help="the .zarr store that solve --out wrote")
    verify.add_argument("--tol", type=float, help="the tolerance to hold it to (default: the result's own)")
    _resources(verify)

    _command(commands, "compile", "compile every kernel now, so that no later solve has to")
    return parser.parse_args(argv)


def whole(text: str) -> int:
    """An integer, also when written as 1e6 or 1_000_000."""
    try:
        return int(text)
    except ValueError:
        if math.isfinite(number := float(text)) and number.is_integer():
            return int(number)
        raise


whole.__name__ = "integer"  # what argparse calls the type in its errors


def _command(commands: Any, name: str, summary: str, **options: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary.replace("%", "%%"), description=summary, **options)
    parser.add_argument("--json", action="store_true", help="print one JSON object on standard output")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    parser.add_argument("-v", "--verbose", action="store_true", help="log the solver's decisions")
    return parser


def _overwriting(parser: Any) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that already exist")


def _reading(parser: argparse.ArgumentParser, what: str = _PROBLEM) -> Any:
    parser.add_argument("path", metavar="PATH", help=what)
    group = parser.add_argument_group("reading a model file")
    group.add_argument("--dec", metavar="FILE", help="a block file (default: detect the structure)")
    group.add_argument("--relax-integers", action="store_true", help="treat integer variables as continuous")
    group.add_argument("--scenarios", type=whole, metavar="N", help="sample this many scenarios of a two-stage model")
    group.add_argument("--seed", type=whole, metavar="S", help="the seed of that sample (default: 0)")
    group.add_argument("--partition-size", metavar="SIZE", help="the size of a unit of work, such as 16MB")
    return group


def _resources(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("resources")
    group.add_argument("--memory-limit", metavar="SIZE", help="the most memory to use, such as 2GB")
    group.add_argument("--scratch", metavar="DIRECTORY", help="where to keep what does not fit in memory")
    return group


def _solving(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("solving").add_argument
    add("--method", default="auto", metavar="NAME", help="interior-point or another method (default: auto)")
    add("--tol", type=float, default=1e-6, help="the relative gap and residuals to reach (default: 1e-6)")
    add("--max-iter", type=whole, metavar="N", help="stop after this many iterations")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after this long, reading included")
    add("--checkpoint", metavar="STORE", help="save here as the run goes; the same command resumes from it")
    add("--warm-start", metavar="RESULT", help="start from the saved result of a similar problem")
    add("--no-presolve", dest="presolve", action="store_false", help="iterate on every row and column as given")
    add("--textbook", action="store_true", help="follow the parameter rules of the method's paper")

    cluster = _resources(parser).add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=whole, metavar="N", help="start N local processes (default: use threads)")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")

    group = parser.add_argument_group("outputs")
    group.add_argument("--out", metavar="FILE", help="save the whole result (.zarr), or the variables by name (.csv)")
    group.add_argument("--duals", metavar="FILE", help="save the rows' duals by name (.csv)")
    group.add_argument("--plot", metavar="FILE", help="draw convergence and timings to a .png, .svg or .pdf file")
    _overwriting(group)


def _families(parser: argparse.ArgumentParser) -> None:
    """A command for each family, with a flag for each of its parameters that is a number, a switch or a word."""
    families = parser.add_subparsers(dest="family", metavar="FAMILY", required=True)
    for name in daskdecomp.families.__all__:
        family = getattr(daskdecomp.families, name)
        summary = (inspect.getdoc(family) or name).splitlines()[0]
        command = _command(families, name, summary, aliases=[name.replace("_", "-")] if "_" in name else [])
        command.add_argument("store", metavar="STORE", help=_STORE)
        _overwriting(command)
        sizes = []
        for key, parameter in inspect.signature(family, eval_str=True).parameters.items():
            kinds = [type(parameter.default), *getattr(parameter.annotation, "__args__", [parameter.annotation])]
            kind = next((kind for kind in (bool, float, int, str) if kind in kinds), None)
            if key in ("store", "overwrite") or kind is None:
                continue
            form: dict[str, Any] = {"type": whole if kind is int else kind, "metavar": kind.__name__.upper()}
            command.add_argument(
                f"--{key.replace('_', '-')}",
                dest=f"size_{key}",
                default=parameter.default,
                help="default: %(default)s",
                **({"action": argparse.BooleanOptionalAction} if kind is bool else form),
            )
            sizes.append(key)
        command.set_defaults(generator=family, sizes=sizes)
