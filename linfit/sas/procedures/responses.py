"""What the generalized procedures share: links, responses with levels, and coefficients in the CLASS coding."""

from __future__ import annotations

from typing import Any

from linfit.sas.language.cursor import Cursor, Reader, equals, flag, one_of, read_options
from linfit.sas.plan import SAS, Expression
from linfit.sas.procedures.base import ORDER, left_out
from linfit.sas.procedures.modelling import ROWS, Modelling, reference

BINARY_LINKS = {"logit": "logit", "probit normit": "probit", "cloglog cll": "cloglog"}
CUMULATIVE_LINKS = {
    "cumlogit clogit": "logit", "cumprobit cprobit": "probit", "cumcll ccll cumcloglog ccloglog": "cloglog",
}  # fmt: skip
_LINKS = {
    **BINARY_LINKS,
    "identity id": "identity",
    "log": "log",
    "inverse recip": "inverse",
    "glogit genlogit": "glogit",
}
ITERATION: dict[str, Reader] = {
    **dict.fromkeys(
        ("maxiter maxit", "itprint", "gconv", "fconv", "xconv", "absfconv", "converge", "ridging"), left_out
    ),
    "covb": flag,
    "corrb": flag,
}


@equals
def link_function(cursor: Cursor) -> str:
    """A cumulative link starts with "cumulative "."""
    first = cursor.peek()
    if not cursor.accept("power", "pow"):
        return str(one_of(_LINKS | {words: f"cumulative {link}" for words, link in CUMULATIVE_LINKS.items()})(cursor))
    inner = cursor.group()
    links = {-1: "inverse", 0: "log", 0.5: "sqrt", 1: "identity"}
    if (power := inner.number()) not in links or not inner.done:
        raise cursor.since(first).error("The powers -1, 0, 0.5 and 1 are supported.")
    return links[power]


class Leveled(Modelling):
    """A procedure whose response may be `events/trials`, or a variable with levels."""

    response_options: dict[str, Any] | None = None

    def read_responses(self, cursor: Cursor) -> None:
        self.response_token = cursor.name()
        self.responses = [self.variables.spell(self.response_token)]
        if cursor.accept("/"):
            self.as_number(self.response_token)
            self.fit_options["trials"] = self.preparation["trials"] = self.number(cursor)
        elif cursor.sees("("):
            readers = {"event": reference, "ref reference": reference, "descending desc": flag, "order": ORDER}
            self.response_options = read_options(cursor.group(), readers)

    def model_readers(self) -> dict[str, Reader]:
        return {**self.model_options, "offset": equals(self.number)}

    def read_aggregate(self, cursor: Cursor) -> bool | list[str]:
        if not cursor.accept("="):
            return True
        names = self.variables.many(cursor.group()) if cursor.sees("(") else [self.variables.one(cursor)]
        self.preparation.setdefault("labels", []).extend(names)
        return names

    def subpopulations(self) -> list[str] | None:
        """The variables of AGGREGATE: by default those of the model."""
        if (given := self.settings.get("aggregate")) is not True:
            return None if given is None else list(given)
        return list(dict.fromkeys(name for term in self.terms for name in (*term.covariates, *term.factors)))

    def with_levels(self) -> dict[str, Any]:
        """Make the response a class variable in SAS's order, and return its EVENT= and REF=."""
        options = dict(self.response_options or {})
        chosen: dict[str, Any] = {key: options.pop(key) for key in ("event", "ref") if key in options}
        name = self.responses[0]
        if "trials" not in self.fit_options:
            for setting in ("order", "ref"):
                self.preparation[setting].pop(name, None)
            self.preparation["descending"] = [other for other in self.preparation["descending"] if other != name]
            descending = {"descending": True} if "descending" in self.options else {}
            self.add_class(name, {"order": self.options.get("rorder", "formatted")} | descending | options)
        return chosen

    def _level(self, given: int | str) -> str | Expression:
        return given if isinstance(given, str) else ROWS.item(self.responses[0]).dot("cat", "categories").item(given)

    def two_levels(self) -> None:
        """Unless EVENT= names a level, SAS models the first that is not the reference."""
        chosen = self.with_levels()
        if "trials" in self.fit_options:
            return
        if "ref" in chosen and "event" not in chosen:
            self.preparation["ref"][self.responses[0]] = chosen["ref"]
        self.fit_options["event"] = self._level(chosen.get("event", 0))

    def several_levels(self, link: str | None) -> dict[str, object]:
        """The options of a fit with DIST=MULTINOMIAL, whose default link is the cumulative logit."""
        chosen = self.with_levels()
        if link == "glogit":
            return {"family": "multinomial", "event": self._level(chosen.get("ref", -1))}
        if link and not link.startswith("cumulative "):
            raise self.place.error("DIST=MULTINOMIAL takes a cumulative link, such as CUMLOGIT, or GLOGIT.")
        return {"family": "ordinal", "link": link and link.removeprefix("cumulative ")}

    def a_number(self) -> None:
        if self.response_options is not None:
            raise self.place.error("Response options are for a response with levels. Remove them, or change DIST=.")
        self.declassify(self.responses)
        self.as_number(self.response_token)


def coefficients(proc: Modelling, alpha: float | None, limits: str | None = None) -> Expression:
    if proc.coding == "ref":
        return SAS.call("describe", proc.model, "ReferenceCoding", alpha=alpha, limits=limits)
    return proc.model.call(
        "coefficients", coding="sum" if proc.coding == "effect" else None, alpha=alpha, limits=limits
    )


def wald_tests(proc: Modelling) -> None:
    if proc.coding == "ref" and any(term.factors and term.size > 1 for term in proc.terms):
        proc.describe("Type3", "JointTests")
    else:
        proc.add("Type3", proc.model.call("anova", type=3))
