"""The procedures that sort, list, read, hand over and remove data sets."""

from __future__ import annotations

import re
from typing import ClassVar

from linfit.sas.language.cursor import Cursor, Reader, anything, choice, equals, flag, not_supported, quoted_text
from linfit.sas.language.references import data_set, read_references
from linfit.sas.language.scanner import Code, read_statements
from linfit.sas.plan import OUTPUT, SAS, Expression, Step
from linfit.sas.procedures.base import TABLE, Handler, Procedure, WithoutData, left_out


class Sort(Procedure):
    name = "SORT"
    header_options: ClassVar[dict[str, Reader]] = {
        "out": data_set,
        "nodupkey": flag,
        "noduprecs nodup noduprec noduplicates": flag,
        **dict.fromkeys(("equals", "force", "tagsort", "threads"), anything),
    }

    def analyse(self) -> None:
        if not self.by or self.source is None:
            raise self.place.error("PROC SORT needs DATA= and a BY statement.")
        rows = SAS.call("sort", TABLE, self.by, descending=self.descending_by or None)
        if "nodupkey" in self.options:
            rows = rows.call("drop_duplicates", self.by)
        elif "noduprecs" in self.options:
            rows = SAS.call("derive", rows, "NODUPRECS")
        if "out" in self.options:
            self.keep(self.options["out"], rows)
        else:
            self.do(OUTPUT.call("keep", self.catalog.make(self.source), rows))

    def enclose(self, body: list[Step]) -> None:
        self.by = []
        super().enclose(body)


class Print(Procedure):
    name = "PRINT"
    header_options: ClassVar[dict[str, Reader]] = {
        "label l": flag,
        "split s": anything,
        **dict.fromkeys(("noobs", "double d", "uniform u", "width", "heading", "rows", "obs", "n", "style"), anything),
        "round": left_out,
    }

    def open(self) -> None:
        super().open()
        self.roles: dict[str, list[str]] = {}

    def role(self, cursor: Cursor) -> None:
        names = [] if cursor.done else self.variables.many(cursor)
        self.roles.setdefault(self.place.word[:3], []).extend(names)
        self.read_options(cursor, {"style": anything})

    def analyse(self) -> None:
        labels = self.variable_labels if {"label", "split"} & set(self.options) else None
        roles = {role: names for role, names in self.roles.items() if names}
        title = f"Data ({self.source})" if self.source else None
        self.do(OUTPUT.call("utility", "PRINT", table=TABLE, **roles, labels=labels, title=title))

    declarations: ClassVar[dict[str, Handler]] = dict.fromkeys(("var", "variables", "id", "sum"), role)
    drawings = ("pageby",)


class Contents(Procedure):
    name = "CONTENTS"
    header_options: ClassVar[dict[str, Reader]] = dict.fromkeys(("varnum", "short", "position", "order"), anything)

    def analyse(self) -> None:
        self.do(OUTPUT.call("utility", "CONTENTS"))


def _library(cursor: Cursor) -> str:
    cursor.expect("=")
    name = cursor.name().word
    return "" if name == "work" else f"{name}."


class Datasets(WithoutData):
    name = "DATASETS"
    header_options: ClassVar[dict[str, Reader]] = {
        "library lib": _library,
        "kill": flag,
        **dict.fromkeys(("nolist", "nodetails", "nowarn", "noprint", "memtype mt mtype", "force"), anything),
    }

    def delete(self, cursor: Cursor) -> None:
        names = [self.options.get("library", "") + reference.name for reference in read_references(cursor)]
        self.read_options(cursor, {"memtype mt mtype": anything})
        self.do(OUTPUT.call("utility", "DELETE", names=names))

    def analyse(self) -> None:
        if "kill" in self.options:
            if self.options.get("library"):
                raise self.options.places["kill"].error("KILL is supported for the WORK library only.")
            self.do(OUTPUT.call("utility", "DELETE"))
        super().analyse()

    requests: ClassVar[dict[str, Handler]] = {"delete": delete}


class Delete(WithoutData):
    name = "DELETE"
    header_options: ClassVar[dict[str, Reader]] = {"data": equals(read_references)}

    def analyse(self) -> None:
        self.do(OUTPUT.call("utility", "DELETE", names=[own.name for own in self.options.get("data", ())]))


class Append(WithoutData):
    name = "APPEND"
    header_options: ClassVar[dict[str, Reader]] = {"base out": data_set, "data new": data_set, "force": flag}

    def analyse(self) -> None:
        catalog = self.catalog
        base = self.options.get("base")
        new = self.options.get("data")
        if base is None or base.text:
            raise self.place.error("PROC APPEND needs BASE= and a data set without options.")
        added = f"{catalog.name_of(new)}({new.text if new else ''})"
        catalog.catch_up()
        exists = base.name in catalog.made or base.name in catalog.library.given
        if not exists or catalog.library.was_deleted(base.name):
            step = f"data {base.name}; set {added};"
        else:
            own, other = catalog.columns(base, self.place), catalog.columns(new, self.place)
            if own is None or other is None:
                raise self.place.error("PROC APPEND depends on the data sets' columns. Give the data to translate it.")
            if "force" not in self.options and set(map(str.casefold, other)) - set(map(str.casefold, own)):
                raise self.place.error("The new data set has variables that the base lacks. FORCE drops them.")
            kept = " ".join(name if name.isidentifier() else f"'{name}'n" for name in own)
            step = f"data {base.name}; set {base.name} {added}; keep {kept};"
        self.do(OUTPUT.call("data_step", Code.of(read_statements(step))))
        catalog.make(base.name)


def _file(cursor: Cursor) -> str:
    cursor.expect("=")
    token = cursor.take()
    return f"'{token.value}'" if token.kind == "text" else token.value


_DELIMITERS = {"csv": ",", "tab": "\t", "dlm": " "}
_KINDS = (*_DELIMITERS, "xlsx", "xls", "excel", "excelcs", "excel2000", "excel97", "sav", "spss", "dta", "stata", "jmp")


class Import(WithoutData):
    name = "IMPORT"
    header_options: ClassVar[dict[str, Reader]] = {
        "datafile file": _file,
        "out": data_set,
        "dbms": choice({kind: kind for kind in _KINDS}),
        "replace": flag,
    }
    _SETTINGS: ClassVar[dict[str, Reader]] = {
        "getnames": choice({"yes": True, "no": False}),
        "datarow": equals(Cursor.count),
        "delimiter": quoted_text,
        "sheet": equals(lambda cursor: cursor.take().value.removesuffix("$")),
        "range": quoted_text,
        **dict.fromkeys(("guessingrows", "mixed", "scantext", "usedate", "scantime", "textsize"), anything),
    }

    def declare(self) -> None:
        self.settings = {}
        for statement in self.block.statements:
            if statement.keyword not in self._SETTINGS:
                raise not_supported(statement.whole, "This statement of PROC IMPORT", self._SETTINGS)
            cursor = Cursor.after_keyword(statement)
            self.settings[statement.keyword] = self._SETTINGS[statement.keyword](cursor)
            cursor.finish()

    def analyse(self) -> None:
        if "datafile" not in self.options or "out" not in self.options:
            raise self.place.error("PROC IMPORT needs DATAFILE= and OUT=.")
        settings = self.settings
        file = self.options["datafile"]
        target = self.options["out"]
        sheet = re.fullmatch(r"'?([^$]*)\$'?", settings["range"]) if "range" in settings else None
        if "range" in settings and not sheet:
            raise self.place.error("RANGE= is supported for a whole sheet, as in 'Sheet1$'.")
        self.catalog.needed["files"][file.strip("'")] = None
        self.do(
            OUTPUT.call(
                "utility",
                "IMPORT",
                file=file,
                out=self.catalog.make(target.name),
                names=settings.get("getnames"),
                first=settings.get("datarow"),
                delimiter=settings.get("delimiter", _DELIMITERS.get(self.options.get("dbms", ""))),
                sheet=sheet[1] if sheet else settings.get("sheet"),
            )
        )
        if target.text:
            imported: Expression = OUTPUT.call("dataset", target.name)
            self.keep(target, imported)


class Export(Procedure):
    """No file is written. The rows are held under the file's name, and the program cannot read that file again."""

    name = "EXPORT"
    header_options: ClassVar[dict[str, Reader]] = {
        "outfile file": _file,
        **dict.fromkeys(("dbms", "replace", "label"), anything),
    }
    drawings = ("sheet", "putnames", "delimiter", "newfile")

    def analyse(self) -> None:
        if "outfile" not in self.options or self.by:
            raise self.place.error("PROC EXPORT needs OUTFILE=, and takes no BY.")
        sheets = [own.tokens[-1].value for own in self.block.statements if own.keyword == "sheet"]
        file = self.options["outfile"]
        self.do(OUTPUT.call("utility", "EXPORT", file=file, sheet=sheets[-1] if sheets else None))
        self.note(f"PROC EXPORT writes no file. The rows for {file} are in output.datasets, under the file's name.")
