"""The command line."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from sparkglm.errors import SparkGLMError, suggest
from sparkglm.version import VERSION

_EXAMPLES = """examples:
  sparkglm fit --data policies.csv --formula "claims ~ region + age" --family poisson --output model
  sparkglm fit conf/flights.toml --set link=probit
  sparkglm score --model model --data renewals.csv --output scores.csv
  sparkglm show model"""


class UsageError(SparkGLMError):
    """A command line that cannot be read."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="sparkglm", description="Generalized linear and additive models on Spark.", epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"sparkglm {VERSION}")
    actions = parser.add_subparsers(dest="action", required=True, metavar="fit | score | show")

    def add_action(name: str, purpose: str) -> argparse.ArgumentParser:
        return actions.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")

    fit = add_action("fit", "fit a model and print its summary")
    _add_input(fit)
    fit.add_argument("--formula", metavar="TEXT", help='in R\'s notation, as in "claims ~ region + s(age)"')
    fit.add_argument("--family", metavar="NAME", help="gaussian (the default), binomial, poisson, gamma, ...")
    _add_pairs(fit, "--set", "PARAM=VALUE", "any Param, as in link=log or categoricalCols=zone,band")
    fit.add_argument("--output", metavar="DIR", help="where to save the model; replaces an earlier model")
    fit.add_argument("--report", metavar="FILE", help="write an HTML page with the summary, metrics and plots")

    score = add_action("score", "add a saved model's predictions to data")
    _add_input(score)
    score.add_argument("--model", metavar="DIR", help="a saved model")
    _add_pairs(score, "--set", "PARAM=VALUE", "a Param of the model, as in handleUnseen=null")
    score.add_argument("--output", metavar="PATH", help="where to write the scores")
    score.add_argument("--output-format", metavar="NAME", help="csv, tsv, json, orc or parquet (default: by extension)")
    score.add_argument("--keep", action="append", metavar="A,B", help="the input columns to write (default: all)")

    show = add_action("show", "print a saved model's summary")
    show.add_argument("model", metavar="DIR", help="a saved model")

    for action, written in ((fit, "--report"), (score, "--output")):
        # None where it is not given, so that the job file decides.
        action.add_argument("--overwrite", action="store_true", default=None, help=f"let {written} replace a file")
        _add_csv(action)
    for action in (fit, score, show):
        _add_running(action)

    if argv and not argv[0].startswith("-") and argv[0] not in actions.choices:
        raise UsageError(f'There is no command "{argv[0]}". {suggest(argv[0], actions.choices)}')
    arguments, unknown = parser.parse_known_args(argv)
    if unknown and unknown[0].startswith("-"):
        flag = unknown[0].partition("=")[0]
        flags = dict.fromkeys(re.findall(r"--[a-z-]+", actions.choices[arguments.action].format_usage()))
        hint = suggest(flag.lstrip("-"), [known[2:] for known in flags]).replace('mean "', 'mean "--')
        other = "A Param goes in --set PARAM=VALUE; sparkglm " + arguments.action + " --help lists the options."
        raise UsageError(f'There is no option "{flag}". {hint if hint.startswith("Did") else other}')
    if unknown:
        raise UsageError(f'"{unknown[0]}" belongs to no option. Put a value that has spaces in quotes.')
    return arguments


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", nargs="?", metavar="JOB.toml", help="a job file; flags override it")
    parser.add_argument("--data", metavar="PATH", help="a Parquet, CSV, JSON or ORC file, folder or glob, or a table")
    parser.add_argument("--format", metavar="NAME", help="parquet, csv, json, orc or table (default: detected)")
    parser.add_argument("--where", metavar="SQL", help="keep only the rows where this holds")
    _add_pairs(parser, "--derive", "NAME=SQL", "add a column; one given to fit is saved with the model")


def _add_csv(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("CSV input (detected, unless given)")
    group.add_argument("--encoding", metavar="NAME", help="the character encoding, as in cp1252")
    group.add_argument("--delimiter", metavar="CHAR", help='what separates the fields: one character, or "tab"')
    group.add_argument("--decimal", metavar="MARK", help='the decimal mark: "." or ","')
    group.add_argument("--date-order", metavar="ORDER", help="dmy or mdy, for dates such as 01/02/2024")
    group.add_argument("--keep-totals", action="store_true", default=None, help="read a last row of totals as data")
    group.add_argument("--header-line", type=int, metavar="N", help="the line that names the columns, from 1")
    group.add_argument("--na", action="append", metavar="WORD", help="one more word for a missing value; repeatable")
    group.add_argument(
        "--not-na", action="append", metavar="WORD", help="a word, such as NA, that is not missing; repeatable"
    )
    _add_pairs(group, "--type", "COLUMN=TYPE", "read the column as number, text, boolean or date")


def _add_running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    group.add_argument("--master", metavar="URL", help="a Spark master, or sc://... (default: a local Spark)")
    _add_pairs(group, "--conf", "KEY=VALUE", "a Spark setting")
    group.add_argument("--json", action="store_true", help="print the result as JSON")
    group.add_argument("--quiet", "-q", action="store_true", help="no progress; warnings still show")
    group.add_argument("--verbose", "-v", action="store_true", help="show Spark's log and full tracebacks")


def _add_pairs(parser: Any, flag: str, form: str, purpose: str) -> None:
    def pair(text: str) -> tuple[str, str]:
        name, equals, value = text.partition("=")
        if not equals or not name.strip():
            raise argparse.ArgumentTypeError(f'"{text}" does not have the form {form}')
        return name.strip(), value

    parser.add_argument(flag, action="append", type=pair, metavar=form, help=f"{purpose}; repeatable")
