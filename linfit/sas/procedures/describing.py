"""What the descriptive procedures share: VAR, CLASS, WEIGHT, FREQ and ID."""

from __future__ import annotations

from collections.abc import Iterable

from linfit.sas.catalog import Block, Catalog
from linfit.sas.language.cursor import Cursor, Reader, choice, flag
from linfit.sas.language.references import Reference
from linfit.sas.plan import SAS
from linfit.sas.procedures.base import ORDER, TABLE, Handler, Procedure

VARDEF = choice({"df": None, "n": "n", "wdf": "wdf", "weight wgt": "weight"})
DEFINITION = choice({str(number): number for number in range(1, 6)})
_ROW_BY_ROW = ("RANK", "STANDARD", "STDIZE", "PRINCOMP", "SCORE")


class Describing(Procedure):
    """`roles` are the arguments that the statements give to `sas.tabulate` and `sas.derive`."""

    def __init__(self, block: Block, catalog: Catalog) -> None:
        self.roles: dict[str, object] = {}
        super().__init__(block, catalog)

    def listed(self, cursor: Cursor, role: str) -> list[str]:
        names = self.roles.setdefault(role, [])
        assert isinstance(names, list)
        names += [name for name in self.variables.many(cursor) if name not in names]
        return names

    def list_statement(self, cursor: Cursor) -> None:
        role = {"variables": "var", "vars": "var", "with": "with_"}.get(self.place.word, self.place.word)
        if not cursor.done:
            self.listed(cursor, role)
        cursor.finish()

    def one_statement(self, cursor: Cursor) -> None:
        self.roles[self.place.word] = self.variables.one(cursor)
        cursor.finish()

    def class_statement(self, cursor: Cursor) -> None:
        if not cursor.done:
            self.variables.classes = self.listed(cursor, "classes")
        readers: dict[str, Reader] = {"missing": flag, "order": ORDER}
        self.options.update(self.read_options(cursor, readers))

    def arguments(self, *options: str) -> dict[str, object]:
        """The roles, and some options of the PROC statement."""
        return {**self.roles, "by": self.by or None, **{name: self.options.get(name) for name in options}}

    def derive(self, target: Reference | None, name: str, /, **options: object) -> None:
        self.keep(target, SAS.call("derive", TABLE, name, **options), summary=name not in _ROW_BY_ROW)


def statements(lists: Iterable[str] = (), singles: Iterable[str] = (), classes: bool = False) -> dict[str, Handler]:
    """VAR, the other statements that list variables, and those that name one."""
    handlers: dict[str, Handler] = dict.fromkeys(("var", "variables", "vars", *lists), Describing.list_statement)
    handlers |= dict.fromkeys(singles, Describing.one_statement)
    return handlers | dict.fromkeys(("class", "classes") if classes else (), Describing.class_statement)
