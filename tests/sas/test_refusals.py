"""What linfit does not compute is an error with its place."""

import re

import pytest
from sas_data import TRIAL, run

import linfit
from linfit import LinfitError

GLM = "proc glm data=trial; class arm time; model y = arm|time x"
MIXED = "proc mixed data=trial; class id arm time; model y = arm time"

# The error must point at what follows the section sign.
REFUSED = [
    (f"{GLM}; absorb id; §lsmeans arm;", "ABSORB goes with neither"),
    (f"{GLM}; repeated time §4;", "from 1 to 1"),
    (f"§{GLM}; format time roman5.;", "ROMAN5. is not supported"),
    (f"{GLM} / §singular=1e-3;", "not supported"),
    (f"{GLM} / §soluton;", "Did you mean SOLUTION"),
    (f"{GLM} §dose;", "Unknown variable 'dose'"),
    (f"{GLM}; lsmeans arm / adjust=§nelson;", "not supported"),
    (f"{GLM}; lsmeans arm / §bylevel;", "Add OM"),
    (f"{GLM}; lsmeans §x;", "Only class variables"),
    (f"{GLM}; §lsmeans arm / slice=time;", "none can be sliced"),
    (f"{GLM}; lsmeans time / diff=control §adjust=tukey;", "all pairs"),
    (f"{GLM}; §lsmeans time / diff=control('9');", "Unknown level"),
    (f"{GLM}; lsmeans time / alpha=.1 §alpha=.2;", "twice"),
    (f"{GLM}; means time / §regwf;", "not supported"),
    (f"{GLM}; §estimate 'e' arm 1 -1 1;", "takes 2 coefficients"),
    (f"{GLM}; §lsmestimate time [1, 5];", "no levels at the positions"),
    (f"{GLM}; §test h=arm e=x*x;", "not an effect of the MODEL"),
    (f"{GLM}; run; §where x > 0;", "has fitted the model"),
    (f"{GLM}; run; means arm; §weight w;", "has fitted the model"),
    (f"{GLM}; §model z = arm;", "one MODEL"),
    (f"{MIXED} / §ddf=3,4;", "not supported"),
    (f"{MIXED}; §parms (1 to 3) / hold=1;", "one value each"),
    (f"{MIXED}; §random arm time / sub=id type=cs;", "one class effect"),
    (f"{MIXED}; repeated / sub=id type=§sp(lin)(x);", "not supported"),
    (f"{MIXED}; §repeated time / type=un;", "Without SUBJECT="),
    (f"{MIXED}; §random x;", "needs a class variable"),
    ("proc mixed method=type3; class id arm; §model y = arm / ddfm=kr; random id;", "balanced designs"),
    ("§proc mixed; model y = x; random int / subject=time;", "Add Time to CLASS"),
    ("§proc glm; model y = arm;", "CLASS statement"),
    ("§proc glm; model y = x; where arm = 1;", "mixes text and numbers"),
    ("proc glm; model y = x; where §not x = 1;", "parentheses"),
    ("§proc glm; model y = x; where x > 99;", "no usable row"),
    ("proc genmod; class arm; model count = arm / dist=§zip;", "not supported"),
    ("proc genmod; class id; model count = x; repeated subject=id / §logor=exch;", "not supported"),
    ("proc logistic; class arm; model sick = arm; §estimate 'e' arm 1 -1;", "takes 1 coefficients"),
    ("proc logistic; class arm; §model sick = arm*x;", "PARAM=GLM"),
    ("proc logistic; model sick = x / §scale=pearson;", "AGGREGATE"),
    ("proc logistic; model sick = x; §exact x;", "not supported"),
    ("proc phreg; model days*sick(0) = x / ties=§exact;", "not supported"),
    ("proc surveyreg varmethod=§jackknife; model y = x;", "not supported"),
    ("proc reg; model y = x§*z;", "DATA step"),
    ("proc reg; model y = x; §reweight x > 1;", "not supported"),
    ("proc anova; §model y = x;", "class variables only"),
    ("proc freq; tables arm*site / §measures;", "not supported"),
    ("§proc ttest; class time; var y;", "two levels"),
    ("§proc means; var arm;", "is text"),
    ("proc §iml; x = 1;", "NumPy"),
    ("proc §lifetest; time days;", "not supported.*Supported: ANOVA"),
    ("proc glm data=§other; model y = x;", "Unknown data set"),
    ("proc glm data=trial(§encoding=any); model y = x;", "not supported"),
    ("options §obs=10;", "not supported"),
    ("proc plm restore=§lost;", "No STORE"),
    ("proc glm data=§'trial.csv'; model y = x;", "cannot read a file"),
    ("data d; infile §'trial.csv'; input x;", "cannot read a file"),
    ("§%include 'other.sas';", "cannot read a file"),
    ("§x 'ls';", "never runs a command"),
    ("§%sysexec ls;", "never runs a command"),
    ("filename f §pipe 'ls';", "runs no command"),
    ("data _null_; call §system('ls');", "not supported"),
    ("data _null_; file §'out.txt'; put 'a';", "writes no file"),
    ("proc glm; model y = §&terms;", "no value"),
    ("§%report(trial)", "No %MACRO"),
    ("data d; x = §rand('normal');", "RANUNI"),
    ("data d; x = §prxmatch('/a/', 'a');", "not supported"),
    ("data d; §goto last;", "not supported"),
    ("data d; set §trial; by x;", "not sorted by X"),
    ("data d; array a{2}; §a{3} = 1;", "outside 1 to 2"),
    ("data d; x = 3; §select (x); when (1) y = 1; end;", "no OTHERWISE"),
    ("data d; §do i = 1 to 2; output;", "no END"),
    ("data d; set trial; if §first.id;", "No BY"),
    ("data d; input x; cards;\n1\n§2;", "own line"),
    ("title §'open;", "never closed"),
]


@pytest.mark.parametrize(("marked", "message"), REFUSED)
def test_the_error_has_the_line_the_column_and_the_text(marked, message):
    before, after = f"/* first line */\n{marked}".split("§")
    line, column = before.count("\n") + 1, len(before.rpartition("\n")[2]) + 1
    with pytest.raises(LinfitError, match=rf"^Line {line}, column {column}, at .{re.escape(after[0])}.*{message}"):
        run(before + after)


def test_what_changes_no_number_is_noted_and_no_file_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    output = run(
        "libname l '.'; ods html file='o.html'; proc glm plots=all; model y = x; store l.m; output out=l.o p=p;"
    )
    assert ["writes no file" in output.notes[0], "plots=all is left out" in output.notes[1]] == [True, True]
    assert [list(output.models), list(output.datasets), list(tmp_path.iterdir())] == [["l.m"], ["l.o"], []]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None,), "is text"),
        (("run;", TRIAL), "takes a dict"),
        (("run;", {"a": 1, "A": 2}), "apart"),
        (("proc print;", {"a": 1}), "Cannot take"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(LinfitError, match=message):
        linfit.run_sas(*arguments)
