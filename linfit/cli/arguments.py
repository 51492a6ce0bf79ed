"""The command's arguments and help."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from linfit.cli import console
from linfit.version import __version__

READER_OPTIONS = (
    "sheet", "encoding", "delimiter", "decimal", "header", "names", "skip", "missing", "text", "numeric", "merge_case",
)  # fmt: skip
_EXAMPLES = {
    "fit": [
        'linfit fit trial.csv "y ~ A + B[A]&Random"',
        'linfit fit trial.xlsx "y ~ dose*sex" --categorical dose --like sas --lsmeans dose --adjust tukey',
        'linfit fit trial.csv "y ~ arm + (1 | site)" --ddf kenward-roger --save trial.linfit --output trial.html',
    ],
    "plm": [
        'linfit plm trial.linfit "lsmeans A / diff;"',
        'linfit plm trial.linfit "score data=new out=scored lclm uclm;" --data new=new.csv --out scored=scored.csv',
    ],
    "sas": [
        "linfit sas analysis.sas --data trial=trial.sas7bdat",
        "linfit sas analysis.sas --data trial=trial.csv --output analysis.xlsx",
        "linfit sas analysis.sas --translate",
    ],
    "validate": ["linfit validate", "linfit validate --output checked.html"],
}


class UsageError(Exception):
    """The command was written wrongly."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.rstrip('.')}. See '{self.prog} --help'.")

    def print_help(self, file: Any = None) -> None:
        console.show(self.format_help())


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name.strip() or not value:
        raise argparse.ArgumentTypeError(f"write a name, = and a value, not {text!r}")
    return name.strip(), value


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _lines(text: str) -> list[int]:
    if not all(part.isdecimal() for part in _names(text)):
        raise argparse.ArgumentTypeError(f"write line numbers with commas between, not {text!r}")
    return [int(part) for part in _names(text)]


def _settings(examples: list[str]) -> dict[str, Any]:
    epilog = "examples:\n" + "\n".join(f"  {example}" for example in examples)
    return {"epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}


def _add_list(group: Any, flag: str, help: str, metavar: str = "NAMES", type: Any = _names) -> None:
    group.add_argument(flag, action="extend", type=type, metavar=metavar, help=help)


def _add_pairs(group: Any, flag: str, help: str, metavar: str = "NAME=FILE") -> None:
    group.add_argument(flag, action="append", type=_pair, default=[], metavar=metavar, help=help)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading data files", "Each is found from the file unless given. Lists take commas."
    )
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument("--encoding", metavar="NAME", help="such as utf-8, cp932 or cp1252")
    group.add_argument("--delimiter", metavar="CHAR", help="one character, or 'tab'")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--header", type=int, metavar="LINE", help="the line of the column names, from 1; 0 for none")
    _add_list(group, "--names", "the column names, in place of the file's")
    _add_list(group, "--skip", "lines to leave out, from 1", "LINES", _lines)
    _add_list(group, "--missing", "further texts that mean missing", "TEXTS")
    _add_list(group, "--text", "columns to keep as text")
    _add_list(group, "--numeric", "columns that must be numbers")
    group.add_argument("--merge-case", action=argparse.BooleanOptionalAction, help="join levels such as drug and Drug")


def _add_output(parser: argparse.ArgumentParser) -> None:
    formats = ".html, .docx, .rtf, .xlsx, .csv, .md, .tex, .json or .txt"
    parser.add_argument("-o", "--output", metavar="FILE", help=f"also write the results to a {formats} file")
    parser.add_argument("-q", "--quiet", action="store_true", help="print no results")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a CSV, Excel, SAS, SPSS, Stata or Parquet file")
    parser.add_argument("formula", metavar="FORMULA", help='in quotes, such as "y ~ A*B + (1 | block)"')
    parser.add_argument("--method", help="such as ols, ems, reml, glmm or rspl; the default follows the formula")
    parser.add_argument("--like", type=str.lower, choices=("sas", "jmp", "r"), help="take that tool's defaults")
    _add_list(parser, "--categorical", "numeric columns to treat as factors")
    parser.add_argument("--weights", metavar="COLUMN", help="precision weights")
    parser.add_argument("--freq", metavar="COLUMN", help="how many rows each row stands for")
    parser.add_argument("--family", help="such as binomial, poisson, gamma or ordinal")
    parser.add_argument("--ddf", help="satterthwaite, kenward-roger, containment, between-within and others")
    _add_pairs(parser, "--option", "any other option of the method, such as bounded=false", "NAME=VALUE")
    parser.add_argument("--lsmeans", action="append", default=[], metavar="EFFECT", help="add LS-means, as of A or A:B")
    parser.add_argument("--diff", action="store_true", help="add the differences of those LS-means")
    parser.add_argument("--adjust", metavar="METHOD", help="adjust the differences, as by tukey; implies --diff")
    parser.add_argument("--control", metavar="LEVEL", help="compare with this level only; implies --diff")
    parser.add_argument("--alpha", type=float, default=0.05, help="0.05 gives 95%% limits")
    parser.add_argument("--save", metavar="FILE", help="store the model, for 'linfit plm' or linfit.load")


def _add_data_sets(parser: argparse.ArgumentParser) -> None:
    _add_pairs(parser, "--data", "the file of a data set that the statements name")
    _add_pairs(parser, "--out", "write a data set that the statements make, as to .csv or .xlsx")


def _add_plm(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file from 'linfit fit --save' or Model.save")
    parser.add_argument("statements", metavar="STATEMENTS", nargs="?", default="show all;", help="default: show all;")
    _add_data_sets(parser)


def _add_sas(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("program", metavar="PROGRAM", help="a .sas file, or - for the standard input")
    _add_data_sets(parser)
    _add_pairs(parser, "--model", "the saved model of an item store after RESTORE=")
    _add_pairs(parser, "--save", "write the model of a STORE statement")
    _add_pairs(parser, "--file", "the file for a name in INFILE, PROC IMPORT or LIBNAME")
    parser.add_argument("--folder", metavar="FOLDER", help="where to find the program's files, by their names")
    parser.add_argument("--continue", dest="go_on", action="store_true", help="go on after a step that cannot run")
    parser.add_argument("--program-encoding", metavar="NAME", help="of the program, if it is not found rightly")
    parser.add_argument("--translate", action="store_true", help="print the program as Python, and do not run it")


def make_parser() -> argparse.ArgumentParser:
    description = "Linear and mixed models with the answers of SAS and JMP."
    parser = _Parser("linfit", description=description, **_settings([examples[0] for examples in _EXAMPLES.values()]))
    parser.add_argument("--version", action="version", version=f"linfit {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True, title="commands")

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", **_settings(_EXAMPLES[name])
        )

    for name, summary, add_own in (
        ("fit", "fit a model to a data file, and print its report", _add_fit),
        ("plm", "run PROC PLM's statements on a saved model", _add_plm),
        ("sas", "run a SAS program", _add_sas),
    ):
        command = add(name, summary)
        add_own(command)
        _add_output(command)
        _add_reading(command)
    validate = add("validate", "check this installation against reference results")
    validate.add_argument(
        "-o", "--output", default="linfit-validation.html", metavar="PAGE", help="default: %(default)s"
    )
    return parser
