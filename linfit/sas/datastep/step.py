"""A DATA step from its statements to its data sets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from operator import itemgetter
from typing import Protocol

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError, listed, warn
from linfit.sas.datastep import by_column
from linfit.sas.datastep.binding import Binder, walk
from linfit.sas.datastep.by_row import RowRun
from linfit.sas.datastep.data_set import Attributes, DataSet, Texts, to_pandas
from linfit.sas.datastep.records import Records
from linfit.sas.datastep.selection import check_labels, selected, with_columns
from linfit.sas.datastep.sources import Reader
from linfit.sas.datastep.syntax import DataStep, parse_step
from linfit.sas.datastep.transfers import Input, Put
from linfit.sas.datastep.variables import Variable, Vector
from linfit.sas.language.cursor import Options
from linfit.sas.language.references import Reference
from linfit.sas.language.tokens import ProgramError, Statement, Token
from linfit.sas.values.formats import UserFormats, Value


class Environment(Protocol):
    """What a step may reach outside itself."""

    symbols: dict[str, str]

    @property
    def formats(self) -> UserFormats: ...

    @property
    def room(self) -> int: ...

    def open(self, name: str) -> DataSet: ...

    def save(self, name: str, data: DataSet) -> None: ...

    def lines(self, file: str, encoding: str | None) -> list[str]: ...

    def log(self, line: str) -> None: ...


def run_data_step(statements: Sequence[Statement], environment: Environment) -> None:
    step = parse_step(statements)

    def open_data(reference: Reference) -> DataSet:
        try:
            return environment.open(reference.name)
        except LinfitError as error:
            raise reference.place.error(str(error)) from None

    try:
        with np.errstate(all="ignore"):
            made = _run(step, Binder(step, open_data, environment.formats), environment)
        for name, data in made.items():
            environment.save(name, data)
    except ProgramError:
        raise
    except LinfitError as error:
        raise step.place.error(str(error)) from None
    except RecursionError:
        raise step.place.error("The expressions of this step nest too deeply. Simplify them.") from None


def _run(step: DataStep, binder: Binder, environment: Environment) -> dict[str, DataSet]:
    references = [own for own in step.outputs or [Reference(step.place.named("_data_"))] if own.name != "_null_"]
    kept = _kept(step, binder.vector)
    read = [source.data for own in walk(binder.instructions) if isinstance(own, Reader) for source in own.sources]
    from_ods = any(data.from_ods for data in read)
    check_labels(binder.vector, read)
    _check_values(binder.vector, from_ods)
    if by_column.suits(binder):
        columns = by_column.ColumnRun(binder)
        frames = dict.fromkeys((own.name for own in references), columns.frame(kept))
        invalid = columns.invalid
    else:
        frames, invalid = _by_row(step, binder, {own.name: kept for own in references}, environment)
    _report(step, binder.vector, invalid)
    attributes = {v.name.casefold(): Attributes(v.length or 0, v.format, v.label, v.order) for v in kept}
    renames = Options()
    if step.renames:
        renames["rename"] = step.renames
    made = {}
    for own in references:
        data = with_columns(DataSet(_shortened(frames[own.name], kept), attributes, from_ods), renames, strict=False)
        made[own.name] = selected(data, own.options, environment.formats, strict=False)
    return made


def _by_row(
    step: DataStep, binder: Binder, outputs: dict[str, list[Variable]], environment: Environment
) -> tuple[dict[str, pd.DataFrame], Counter[Token]]:
    records = _records(step, environment)
    own = environment.formats
    reading = Input(records, own) if records else None
    run = RowRun(binder, outputs, environment.room, reading, Put(environment.log, own))
    run.run(step.place)
    environment.symbols |= run.symbols
    for message in reading.warnings() if reading else ():
        warn(message)
    if run.lost_row:
        warn(
            f"Line {step.place.line}: the data end in the middle of a row, so as in SAS that row is lost. Write . for "
            "each missing value."
        )
    return {name: _frame(run.rows[name], variables) for name, variables in outputs.items()}, run.invalid


def _frame(rows: list[tuple[Value, ...]], variables: Sequence[Variable]) -> pd.DataFrame:
    columns = {}
    for at, variable in enumerate(variables):
        values = list(map(itemgetter(at), rows))
        columns[variable.name] = to_pandas(
            Texts.of(values) if variable.length else np.array(values, float), variable.order
        )
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))


def _shortened(frame: pd.DataFrame, variables: Sequence[Variable]) -> pd.DataFrame:
    """A number of fewer than 8 bytes loses its last ones."""
    columns = {}
    for variable in (variable for variable in variables if variable.size < 8):
        values = frame[variable.name].to_numpy(float)
        bits = np.uint64(8 * (8 - variable.size))
        short = (values.view(np.uint64) >> bits << bits).view(float)
        if (short != values)[~np.isnan(values)].any():
            warn(f"As in SAS, {variable.name} loses digits in {variable.size} bytes. Remove its LENGTH to keep all.")
            columns[variable.name] = to_pandas(short)
    return frame.assign(**columns) if columns else frame


def _records(step: DataStep, environment: Environment) -> Records | None:
    file, options = step.reads_file, step.file_options
    if file is None:
        return None if step.lines is None else Records([line.value for line in step.lines], options, step.lines)
    try:
        lines = environment.lines(f"'{file.value}'" if file.kind == "text" else file.value, options.get("encoding"))
    except LinfitError as error:
        raise file.error(str(error)) from None
    return Records(lines, options)


def _kept(step: DataStep, vector: Vector) -> list[Variable]:
    keep, drop = vector.listed(step.keep), vector.listed(step.drop)
    if absent := [
        name for name in [*keep, *drop, *(old for old, _ in step.renames)] if name.word not in vector.variables
    ]:
        names = listed(dict.fromkeys(name.value for name in absent))
        warn(f"Line {absent[0].line}: the step has no variable {names} to keep, drop or rename. Check the spelling.")
    keys = ({name.word for name in keep} if step.keep else set(vector.variables)) - {name.word for name in drop}
    return [v for key, v in vector.variables.items() if key in keys and v.written and v.length is not None]


def _check_values(vector: Vector, from_ods: bool) -> None:
    for variable in vector:
        if variable.is_read and not variable.has_value:
            if from_ods:
                names = listed((own.name for own in vector if own.has_value and own.written), 30)
                raise variable.place.error(f"linfit's ODS table has no such column. The step's variables are {names}.")
            warn(
                f"Line {variable.place.line}: nothing gives {variable.name} a value, so as in SAS it is missing. "
                "Check the spelling."
            )


def _report(step: DataStep, vector: Vector, invalid: Counter[Token]) -> None:
    for place, count in (+invalid).items():
        warn(
            f"Line {place.line}: {place.text} has no numeric result {'once' if count == 1 else f'{count:,} times'}, "
            "so as in SAS that value is missing."
        )
    for variable in vector:
        if variable.cut:
            name = variable.name
            longest = max(map(len, variable.cut))
            warn(
                f"As in SAS, {name} keeps {variable.length} characters, which cuts {listed(variable.cut, 3)}. "
                f"To keep all, put LENGTH {name} $ {longest}; first in the step."
            )
    if vector.generator.from_clock:
        warn(f"Line {step.place.line}: the seed is not positive, so as in SAS the random numbers differ on each run.")
