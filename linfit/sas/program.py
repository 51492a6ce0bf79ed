"""The two things that can be done with a whole program."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Literal

from linfit._base.arrays import Data
from linfit._base.errors import check_choice, warn
from linfit.model import Model
from linfit.sas.catalog import Catalog
from linfit.sas.plan import OUTPUT, SAS, Name, Step, python_lines
from linfit.sas.runtime.files import PathLike
from linfit.sas.runtime.output import Output
from linfit.sas.translator import Translator


def run_sas(
    program: str,
    data: Mapping[str, Data] | None = None,
    *,
    models: Mapping[str, Model | PathLike] | None = None,
    files: Mapping[str, PathLike] | None = None,
    folder: PathLike | None = None,
    errors: Literal["raise", "continue"] = "raise",
) -> Output:
    """Run a SAS program, with SAS's defaults.

    A statement or option that linfit does not implement, and that could change a number, is an error with its line
    and column. A program never writes a file or runs a command, and reads no file but those of `files` and `folder`.

    Parameters
    ----------
    program : str
    data : dict, optional
        Frames or paths, by the names that the program uses.
    models : dict, optional
        Models or the paths of saved ones, by the names after PROC PLM's RESTORE=.
    files : dict, optional
        Paths for INFILE, PROC IMPORT, LIBNAME and %INCLUDE, by the names of the files in the program.
    folder : str or path, optional
        A folder in which those files are looked up by name, whatever path the program gives them.
    errors : {"raise", "continue"}
        With "continue", a step that cannot run is reported in its place and in `output.errors`, and so is each step
        that needs its output. The others run.

    Returns
    -------
    linfit.sas.Output
        A list of results in the order of the statements. `output["LSMeans"]` lists those with that ODS table name.

    Examples
    --------
    >>> import linfit
    >>> program = "proc mixed data=trial; class a b; model y = a; random b(a); run;"
    >>> output = linfit.run_sas(program, {"trial": linfit.datasets.load("nested")})
    >>> output["Tests3"][0].table.round(4)
       df  den_df       F       p
    A   3     8.0  6.1763  0.0177
    """
    continues = check_choice("errors", errors, ("raise", "continue")) == "continue"
    output = Output(data, models, files=files, folder=folder)
    Translator(Catalog(output, runs=True, complete=True), continues).read(program)
    if output.errors:
        lines = ", ".join(str(failure.line) for failure in output.errors[:10])
        warn(f"Some steps did not run ({len(output.errors):,}, at line {lines}). output.errors says why.")
    return output


def translate_sas(
    program: str,
    data: Mapping[str, Data] | None = None,
    *,
    models: Mapping[str, Model | PathLike] | None = None,
    files: Mapping[str, PathLike] | None = None,
    folder: PathLike | None = None,
) -> str:
    """The Python that does what `run_sas` does with a program.

    Macros are expanded, and a DATA step stays SAS text that the script runs. Where a step depends on the columns or
    macro variables that earlier ones make, those are run to find out.

    Parameters
    ----------
    program : str
    data : dict, optional
        As for `run_sas`. With it, variables are checked and spelt as the data spells them; without it, they are spelt
        as the program does.
    models : dict, optional
        As for `run_sas`. It is needed where the program restores a model that it has not stored.
    files, folder : optional
        As for `run_sas`. The script names them.

    Returns
    -------
    str
        A script that leaves its results in `output`. It reads the dicts `data`, `models` and `files`, if the program
        needs them and they are not named in it.

    Examples
    --------
    >>> import linfit
    >>> script = linfit.translate_sas("proc glm data=trial; class a; model y = a;")
    >>> print(next(line for line in script.splitlines() if "linfit.fit" in line))
    m = linfit.fit("y ~ a", rows, like="sas")
    """
    output = Output(data, models, files=files, folder=folder)
    has_files = bool(files) or folder is not None
    catalog = Catalog(output, runs=False, complete=data is not None or has_files)
    Translator(catalog).read(program)
    needed = {name: wanted for name, wanted in catalog.needed.items() if wanted}
    given: dict[str, object] = {}
    if has_files:
        needed = {name: wanted for name, wanted in needed.items() if name == "models" or (name == "data" and data)}
        given = {"files": files and {name: str(path) for name, path in files.items()}, "folder": folder and str(folder)}
    body = list(python_lines(catalog.steps))
    lines = ["import pandas as pd", ""] if any("pd.concat(" in line for line in body) else []
    lines += ["import linfit", "from linfit import sas", ""]
    for name, wanted in needed.items():
        request = f"Define `{name}` first: a dict that holds {', '.join(map(repr, wanted))}."
        lines += textwrap.wrap(request, 100, initial_indent="# ", subsequent_indent="# ")
    start = Step(None, SAS.call("Output", **{name: Name(name) for name in needed}, **given), OUTPUT)
    return "\n".join([*lines, *python_lines([start]), *body, ""])


def run_statements(parts: Sequence[str], data: Mapping[str, Data] | None, models: Mapping[str, Model]) -> Output:
    """Run texts as one program, each with its own line numbers."""
    output = Output(data, models)
    Translator(Catalog(output, runs=True, complete=True)).read(*parts)
    return output
