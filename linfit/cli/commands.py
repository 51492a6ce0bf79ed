"""The subcommands. Each takes the parsed arguments and returns an exit code."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import linfit
from linfit._base.errors import LinfitError, check_alpha, listed, unknown, warn
from linfit._base.paths import local_file, local_path
from linfit.cli import console
from linfit.cli.arguments import READER_OPTIONS, UsageError
from linfit.io.encoding import decode_text
from linfit.io.options import Reading

if TYPE_CHECKING:
    from linfit.sas import Output

_WORDS = {"true": True, "false": False, "none": None}


def _read(path: str, options: Namespace) -> Any:
    given = {name: getattr(options, name) for name in READER_OPTIONS}
    return linfit.read(path, **{name: value for name, value in given.items() if value is not None})


def _check_targets(exports: Iterable[str | None], others: Iterable[str | None], sources: Iterable[str]) -> None:
    """Refuse before the work what would fail after it, or would write over an input."""
    from linfit.report.formats import FORMATS

    tables = list(filter(None, exports))
    for path in tables:
        if local_path(path).suffix.lower() not in FORMATS:
            raise UsageError(f"The name {path!r} does not tell a format. End it in one of: {', '.join(FORMATS)}.")
    taken = {os.path.normcase(os.path.realpath(os.path.expanduser(path))) for path in sources}
    for path in (*tables, *filter(None, others)):
        target = os.path.normcase(os.path.realpath(local_path(path)))
        if target in taken:
            raise UsageError(f"{path} is already read or written by this command. Choose another name.")
        if not os.path.isdir(os.path.dirname(target)):
            raise LinfitError(f"Cannot write {path}: its folder does not exist. Make it, or choose another.")
        taken.add(target)


def _value(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _by_name(flag: str, pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise UsageError(f"{flag} gives one name twice: {listed(name for name, _ in pairs)}. Keep one.")
    return dict(pairs)


def fit(options: Namespace) -> int:
    compared = options.diff or options.adjust is not None or options.control is not None
    if compared and not options.lsmeans:
        raise UsageError("--diff, --adjust and --control compare LS-means. Add --lsmeans EFFECT.")
    alpha = check_alpha(options.alpha)
    _check_targets([options.output], [options.save], [options.data])
    flags = [
        (name, getattr(options, name)) for name in ("method", "like", "categorical", "weights", "freq", "family", "ddf")
    ]
    pairs = [(name.replace("-", "_"), _value(text)) for name, text in options.option]
    given = _by_name("--option", [*(pair for pair in flags if pair[1] is not None), *pairs])
    if {"formula", "data"} & set(given):
        raise UsageError("The data and the formula are no options. Give them first, as in 'linfit fit DATA FORMULA'.")
    model = linfit.fit(options.formula, _read(options.data, options), **given)
    results: list[Any] = []
    if isinstance(model, linfit.MultivariateModel) and (options.lsmeans or alpha != 0.05):
        raise UsageError("--lsmeans and --alpha are for one response. Leave them out, or fit each response alone.")
    for effect in options.lsmeans:
        results.append(means := model.lsmeans(effect, alpha=alpha))
        results += [means.diff(options.adjust, control=options.control)] if compared else []
    report = model.summary() if alpha == 0.05 else model.summary(alpha=alpha)
    # Files first: a reader that closes the pipe must not stop them.
    if options.save:
        model.save(options.save)
    if options.output:
        from linfit.report.formats import format_of
        from linfit.report.result import export

        in_full = isinstance(model, linfit.Model) and format_of(options.output).has_pictures
        export([model.report(alpha=alpha) if in_full else report, *results], options.output)
    if not options.quiet:
        console.show("\n\n".join(map(str, [report, *results])))
    return 0


def _data_sets(options: Namespace) -> dict[str, Any]:
    if not options.data and (given := [name for name in READER_OPTIONS if getattr(options, name) is not None]):
        raise UsageError(f"--{given[0].replace('_', '-')} is for the files of --data. Remove it, or add --data.")
    return {name: _read(path, options) for name, path in _by_name("--data", options.data).items()}


def _deliver(output: Output, options: Namespace, saves: Sequence[tuple[str, str]] = ()) -> int:
    from linfit.report.result import export
    from linfit.sas.language.cursor import member_key

    for kind, pairs, made in (("data set", options.out, output.datasets), ("item store", saves, output.models)):
        for name, _ in pairs:
            if member_key(name) not in made:
                raise unknown(kind, name, made)
            if isinstance(made[member_key(name)], dict):
                raise LinfitError(f"{name} holds a model for each BY group, and a file holds one. Use WHERE instead.")
    for name, path in options.out:
        frame = output.datasets[member_key(name)]
        # An export lists the index, so the first column takes its place.
        export([linfit.Result(name, frame.set_index(list(frame.columns[:1])), statistics=False)], path)
    for name, path in saves:
        output.models[member_key(name)].save(path)
    if options.output:
        output.export(options.output)
    if not options.quiet and (output or output.notes or output.errors or output.log):
        console.show(str(output))
    elif not (options.quiet or options.out or saves):
        warn("The statements gave no table. A data set that they make is written with --out NAME=FILE.")
    return 1 if output.errors else 0


def _paths(*lists: Sequence[tuple[str, str]]) -> list[str]:
    return [path for pairs in lists for _, path in pairs]


def plm(options: Namespace) -> int:
    from linfit.sas.program import run_statements

    _check_targets([options.output, *_paths(options.out)], [], [options.model, *_paths(options.data)])
    text = options.statements if options.statements.rstrip().endswith(";") else f"{options.statements};"
    statements = ["proc plm restore=model;", text]
    model = linfit.load(options.model)
    if not isinstance(model, linfit.Model):
        raise LinfitError(f"{options.model} holds several responses, and PLM takes one. Save one of them, as m['y1'].")
    return _deliver(run_statements(statements, _data_sets(options), {"model": model}), options)


def _program_text(path: str, encoding: str | None) -> str:
    reading = Reading("The standard input" if path == "-" else path, encoding=encoding)
    try:
        content = sys.stdin.buffer.read() if path == "-" else local_file(path).read_bytes()
    except OSError as error:
        raise LinfitError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        text = decode_text(content, reading)
    except LinfitError:
        raise reading.error("This is not text in a known encoding. Name that with --program-encoding.") from None
    for guess in reading.guesses:
        warn(f"{reading.file}: {guess.replace('encoding=', '--program-encoding ')}")
    return text


def sas(options: Namespace) -> int:
    from linfit.sas import run_sas, translate_sas

    if options.translate and (options.output or options.out or options.save or options.quiet or options.go_on):
        raise UsageError("--translate only prints. Leave out --output, --out, --save, --quiet and --continue.")
    sources = [options.program, *_paths(options.data, options.model, options.file)]
    _check_targets([options.output, *_paths(options.out)], _paths(options.save), sources)
    program = _program_text(options.program, options.program_encoding)
    data = _data_sets(options)
    models = _by_name("--model", options.model)
    files = _by_name("--file", options.file) or None
    if options.translate:
        console.show(translate_sas(program, data or None, models=models, files=files, folder=options.folder))
        return 0
    output = run_sas(
        program,
        data,
        models=models,
        files=files,
        folder=options.folder,
        errors="continue" if options.go_on else "raise",
    )
    return _deliver(output, options, options.save)


def validate(options: Namespace) -> int:
    _check_targets([options.output], [], [])
    report = import_module("linfit.validation").validate()
    report.export(options.output)
    console.show(f"{report}\n\nThe report is in {options.output}.")
    return 0 if report.passed else 1
