"""Damaged and endless programs end in a result or a LinfitError. The steps that are not damaged must still run."""

import contextlib
import random
import re
import warnings

import pytest
from sas_data import TRIAL, run

import linfit
from linfit import LinfitError, LinfitWarning
from linfit.sas import limits

MODELS = [
    """proc glm data=trial(where=(y > -9 and arm in ('a', 'b'))); class arm(ref=first) time;
    model y = arm|time x / solution;
    random time / test; test h=arm e=arm*time; contrast 'c' arm 1 -1 / e=time; means time / duncan;
    lsmeans arm*time / at x=1 slice=arm pdiff=control('a' '1') adjust=bon; output out=o p=p; ods output Diffs=d;""",
    """proc mixed data=trial; class id arm time; model y = arm time / s outp=p; random int / sub=id s;
    repeated / group=arm r; estimate 'e' int 1 | int 1 / subject 1; store s;
    proc plm restore=s; lsmestimate time 'a' 1 -1, 'b' [1, 2] / divisor=2 e; score data=trial lclm; show parms;""",
    """proc logistic; class arm / param=ref; model sick(event='1') = arm x / lackfit; weight w; oddsratio arm;
    proc phreg; model days*sick(0) = x; strata arm; proc surveyreg total=500; model y = x; cluster id;
    proc varcomp; class id; model y = id; proc nested; class arm id; var y; proc sort; by x;""",
    """proc reg data=trial outest=e; a: model y = x z / vif dw r; test x = z;
    model y = x z / selection=cp; output out=o h=h;
    proc glm data=trial; class arm; model x y z = arm; manova h=arm m=x-y;
    repeated t 3 (1 2 4) polynomial / summary;""",
    """proc means data=trial mean q1; class arm; var x y; output out=m mean= std(x)=s;
    proc univariate data=trial normal; var y; proc corr data=trial spearman; var x y; with z;
    proc ttest data=trial; class arm; var x; proc freq data=trial; tables arm*sick / chisq cmh; weight count;
    proc rank data=trial out=r groups=3; var x; proc transpose data=m out=t; by _type_; id arm; var x;""",
]
LANGUAGE = [
    """data d; length a $ 3; retain n 0; input a $ @; do i = 1 to 2; input y @; n + 1; output; end; datalines;
    u 1 2
    v 3 5
    ;
    data e(drop=i) f; merge d(in=p) d(rename=(y=z) obs=3) end=last; by a; array v{2} y z; if first.a then t = 0;
    do j = 1 to dim(v) while (t < 9); t + log(v{j}); end; select (a); when ('u') output e; otherwise output f; end;""",
    """%let v = y; %macro m(a, b=2); %local i; %do i = 1 %to &b; %if &i > 1 %then %do; x&i = &a * %eval(&i + 1); %end;
    %else %put "first" %upcase(&a); %end; %mend; data d; set trial(keep=y arm); %m(&v, b=3) call symputx('n', _n_); run;
    %let w = %sysfunc(sqrt(&n)) %scan(a b, 2) %str(;); title "&&v &w"; proc print data=d(obs=2); run;""",
    """proc format; value g low-<0 = 'neg' 0-high = 'pos' other = '?'; value $a 'a', 'b' = 'x';
    data d; set trial; where x between -1 and 1; t = put(x, g.) || substr(arm, 1, 1); u = input('12', 2.) ** lag(y);
    if t =: 'n' or 1 < u <= 4 then delete; else s = sum(of x--y); format y 5.1; put s= 8.2 / @3 t;
    data i; infile cards dsd missover; input (p q) (:$4.) @1 d date9. +1 r 1-2; cards;
    01jan2020,'b',3
    ;""",
]
PIECES = r"\s+|\w+|\S"
ODD = {*'"`\\\0é%&', "1e999", "0", "-", "@@", "/*", ".5", "99999", "%do", "end"}


def damaged(generator, seeds):
    words = sorted({piece for seed in seeds for piece in re.findall(r"\w+|\n|\S", seed)} | ODD)
    pieces = re.findall(PIECES, generator.choice(seeds))
    for _ in range(generator.choice((1, 1, 2, 3))):
        at = generator.randrange(len(pieces))
        new = generator.sample(words, generator.randrange(3))
        pieces[at : at + generator.randrange(3)] = [generator.choice((" ", "")) + word for word in new]
    return "".join(pieces)


def outcome(program):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinfitWarning)
        with contextlib.suppress(LinfitError):
            compile(linfit.translate_sas(program), "translation", "exec")
        output = linfit.run_sas(program, {"trial": TRIAL}, errors="continue")
        str(output)
        return output


@pytest.mark.parametrize("program", MODELS + LANGUAGE)
def test_the_programs_that_are_damaged_below_run_when_whole(program):
    assert outcome(program).errors == []


@pytest.mark.parametrize(("seeds", "count"), [(LANGUAGE, 250), (MODELS, 40)])
def test_a_damaged_program_gives_a_result_or_a_linfit_error(seeds, count, monkeypatch):
    monkeypatch.setattr(limits, "OPERATIONS", 50_000)
    monkeypatch.setattr(limits, "MACRO_ACTIONS", 2_000)
    generator = random.Random(1)
    outputs = [outcome(damaged(generator, seeds)) for _ in range(count)]
    assert 0 < sum(not output.errors for output in outputs) < 0.8 * count
    assert sum(bool(output or output.datasets) for output in outputs) > 0.4 * count


@pytest.mark.parametrize(
    ("program", "limit", "message"),
    [
        ("data d; do while (1); x + 1; end;", "OPERATIONS", "without reading on"),
        ("data d; do until (0); end;", "OPERATIONS", "without reading on"),
        ("data d; k = 1; set trial point=k;", "OPERATIONS", "POINT="),
        ("data d; input x 1 @1 @@; cards;\n1\n;", "OPERATIONS", "@@"),
        ("data d; do i = 1 by 1; output; end;", "VALUES", "limit of 2,000 values"),
        ("data d; x = 1; %macro m; %do i = 1 %to 99; data d; set d d; %end; %mend; %m", "VALUES", "2,000 values"),
        ("data _null_; do i = 1 by 1; put i; end;", "LOG_LINES", "2,000 lines"),
        ("%macro m; %do %while (1); %end; %mend; %m", "MACRO_ACTIONS", "2,000 actions"),
        ("%macro m; %m %mend; %m", "", "nest more than 30"),
        ("%let a = xx;" + "%let a = &a&a;" * 60, "", "expand to more than"),
        ("data _null_; call symput('a', 'x&a'); run; %put &a;", "", "refers to itself"),
        ("%macro m; %do %while (1); proc format; %end; %mend; %m", "STEPS", "more than 2,000 steps"),
        ("data d; x = " + "(" * 99 + "1" + ")" * 99, "", "nests too deeply"),
        ("data d; " + "if 1 then " * 99 + "x = 1;", "", "nest too deeply"),
        ("%if 1 %then " * 99 + ";", "", "nest too deeply"),
    ],
)
def test_what_is_endless_meets_a_limit(program, limit, message, monkeypatch):
    if limit:
        monkeypatch.setattr(limits, limit, 2_000)
    with pytest.raises(LinfitError, match=message):
        run(program)
