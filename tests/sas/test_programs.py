"""Macros, formats, files, errors="continue" and what a program shows."""

import os
import zipfile

import pandas as pd
import pytest
from sas_data import TRIAL, assert_same, run

import linfit
from linfit import LinfitError, LinfitWarning


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        ("%let i = 2; %let x2 = two; %put &&x&i &x2.nd;", "two twond"),
        ("%put %eval(7 / 2) %eval(2 + 3 * 4 > 13 and a < b) %sysevalf(7 / 2) %sysevalf(2.5, ceil);", "3 1 3.5 3"),
        ("%let s = a, bc d; %put %scan(%quote(&s), 2) %length(&s) %upcase(%substr(wxyz, 2, 2));", "bc 7 XY"),
        ("%put %sysfunc(max(1, 5)) %sysfunc(sqrt(2), 4.2) %sysfunc(countw(a b));", "5 1.41 2"),
        ("%macro m(a, b=B); &a&b %mend; %put %m(1) %m(2, b=(x, y));", "1B 2(x, y)"),
        ("%macro m; %do i = 5 %to 1 %by -2; x&i %end; %mend; %put %m;", "x5 x3 x1"),
        (
            "%macro m(n); %if &n = %then none; %else %if &n > 1 %then many; %else one; %mend; %put %m() %m(2) %m(1);",
            "none many one",
        ),
        ("%macro f(n); %if &n < 2 %then 1; %else %eval(&n * %f(%eval(&n - 1))); %mend; %put %f(5);", "120"),
        ("%let a = 1; %let b = 1; %macro m; %local a; %let a = 2; %let b = 2; %mend; %m %put &a&b;", "12"),
        ("%macro m; %let i = 0; %do %until (&i = 2); %let i = %eval(&i + 1); &i %end; %mend; %put %m;", "1 2"),
        ("%macro m; a %return; b %mend; %put %m %nrstr(&a%%) '&a';", "a &a% '&a'"),
        ("data _null_; set trial end=z; if z then call symputx('n', _n_); run; %put &n rows;", "91 rows"),
        ("%let s = %str(x = 1; y = 2;); data _null_; &s put x y;", "1 2"),
    ],
)
def test_macros(program, expected):
    assert " ".join(run(program).log[-1].split()) == expected


def test_an_error_in_a_macro_points_at_its_own_line():
    with pytest.raises(LinfitError, match="^Line 2, column 23, at 'dose'"):
        run("%macro fit(y);\nproc reg; model &y = x dose;\n%mend;\n%fit(y)".replace("reg; ", "reg;"))


FORMATS = "proc format; value stage 1-2 = 'Start' 3-high = 'End'; value $arm 'a' = 'Placebo' other = 'Drug';"


def test_formats_group_class_levels_and_order_them_by_their_text():
    output = run(
        f"{FORMATS} proc glm; class time arm; model y = time arm; format time stage. arm $arm.; output out=o p=p;"
    )
    grouped = TRIAL.assign(Time=(TRIAL.Time > 2).map({True: "End", False: "Start"}))
    assert_same(output["ModelANOVA"][1], linfit.fit("Y ~ Time + Arm", grouped).anova(3))
    assert output["ClassLevels"][0].table["values"].tolist() == ["End, Start", "Drug, Placebo"]
    assert output.datasets["o"]["Time"].tolist() == TRIAL.Time.tolist()
    assert output.datasets["o"]["p"].notna().all()


def test_a_format_stays_with_its_variable_and_a_summary_keeps_the_smallest_value():
    output = run(
        f"""{FORMATS} data d; set trial; format time stage.; proc sort; by time;
        proc means nway; class time; var y; output out=m n=n; proc print; proc means data=d; class time; format time;"""
    )
    assert output["Summary"][0].table.index.get_level_values(0).tolist() == ["Start", "End"]
    assert output.datasets["m"]["Time"].tolist() == [1, 3]
    assert "Start" in str(output).partition("PRINT")[2]
    assert len(output["Summary"][1].table.index.unique(0)) == 4


@pytest.fixture
def folder(tmp_path):
    inside = tmp_path / "given"
    inside.mkdir()
    (inside / "Plots.DAT").write_text("plot yield\n1 4.5\n2\n")
    (inside / "sheet.csv").write_text("Dry weight,2nd\n1.5,a\n2.5,b\n")
    (inside / "more.sas").write_text("data e; input x; cards;\n7\n;")
    (tmp_path / "secret.txt").write_text("1\n")
    return inside


READING = r"""filename raw 'C:\My Data\plots.dat'; data d; infile raw firstobs=2 truncover; input plot yield;
    proc import datafile="/home/someone/sheet.csv" out=s dbms=csv replace; getnames=yes; run; %include 'H:\more.sas';"""


def test_files_are_matched_by_name(folder):
    for given in ({"folder": folder}, {"files": {path.name: path for path in folder.iterdir()}}):
        made = linfit.run_sas(READING, **given).datasets
        assert made["d"].fillna(0).to_dict("list") == {"plot": [1, 2], "yield": [4.5, 0]}
        assert made["s"].to_dict("list") == {"Dry_weight": [1.5, 2.5], "_2nd": ["a", "b"]}
        assert made["e"]["x"].tolist() == [7]
        scope = {}
        exec(linfit.translate_sas(READING, **given), scope)
        assert list(scope["output"].datasets) == ["d", "s", "e"]


def test_libname_reads_a_sas_file_from_the_folder(folder):
    pytest.importorskip("pyreadstat").write_xport(pd.DataFrame({"x": [1.0, 2.0]}), folder / "trial.xpt")
    output = linfit.run_sas(r"libname lib 'D:\study'; data d; set lib.trial; y = 2*x;", folder=folder)
    assert output.datasets["d"]["y"].tolist() == [2, 4]


def test_a_program_reads_nothing_outside_what_it_is_given(folder, monkeypatch):
    secret = folder.parent / "secret.txt"
    monkeypatch.chdir(folder.parent)
    paths = [str(secret), "../secret.txt", "secret.txt", "..", "."]
    if os.name != "nt":
        (folder / "link.txt").symlink_to(secret)
        paths.append("link.txt")
    for given in ({}, {"folder": folder}, {"files": {"plots.dat": folder / "Plots.DAT"}}):
        for path in paths:
            for program in ("data d; infile '{}'; input x;", "proc import datafile='{}' out=d;", "%include '{}';"):
                with pytest.raises(LinfitError, match="cannot read a file"):
                    linfit.run_sas(program.format(path), **given)


def going_on(program):
    with pytest.warns(LinfitWarning, match="did not run"):
        return linfit.run_sas(program, {"trial": TRIAL}, errors="continue")


def test_a_step_that_fails_is_reported_in_its_place_with_those_that_need_it():
    output = going_on(
        """data d; set trial; run;
        proc means data=d; var x;
        data d; set d; x = prxparse('/a/');
        proc reg data=d; model y = x; output out=o r=r;
        proc univariate data=o; var r;
        proc corr data=trial; var x y;"""
    )
    assert [(error.line, error.step) for error in output.errors] == [
        (3, "DATA"),
        (4, "PROC REG"),
        (5, "PROC UNIVARIATE"),
    ]
    assert "depends on DATA at line 3" in output.errors[1].message
    assert output.names == ["Summary", "SimpleStats", "PearsonCorr"]
    assert output.datasets == {}
    text = str(output)
    assert text.index("MEANS Procedure") < text.index("ERROR: DATA at line 3") < text.index("CORR Procedure")


@pytest.mark.parametrize(
    ("failing", "later"),
    [
        ("proc sql; create table d as select * from trial; quit;", "proc print data=d;"),
        ("proc sql; delete from d where x > 0; quit;", "proc print data=d;"),
        ("proc sort data=d sortseq=danish; by x;", "proc print data=d;"),
        ("proc stdize data=d out=e method=ahuber(1);", "proc print;"),
        ("proc lifetest outsurv=d; time days;", "data e; merge trial d;"),
        ("ods output Quartiles=d; proc lifetest; time days;", "proc print data=d;"),
        ("proc datasets; modify d; rename x=y y=x; quit;", "proc print data=d;"),
        ("%clean(d)", "proc print data=d;"),
        ("%include 'fix.sas';", "proc print data=d;"),
        ("%macro m; %let k = %eval(1.5); data d; x = 1; run; %mend; %m", "proc print data=d;"),
        ("%let k = 1; %let k = %sysfunc(today());", 'proc print data=d; where arm = "&k";'),
        ("ods output Tests3(persist)=d;", "proc print data=d;"),
        ("options obs=5;", "proc print data=d;"),
        ("data trial; set trial; x = today();", "proc print data=trial;"),
        ("%let k = 1; data _null_; call symput('k', today()); run;", "proc print data=d; where x > &k;"),
        ("%let k = 1; proc sql; select max(x) into :k from trial; quit;", "proc print data=trial; where x > &k;"),
        (
            "proc format; value g 1 = 'a'; proc format; value g 1 = [best.];",
            "proc freq data=d; tables time; format time g.;",
        ),
        (
            "proc glm data=d; model y = x; store s; proc glm data=d; model y = no; store s;",
            "proc plm restore=s; show parms;",
        ),
    ],
)
def test_no_step_runs_on_something_stale(failing, later):
    output = going_on(f"data d; set trial; run;\n{failing}\n{later}")
    assert [error.line for error in output.errors] == [2, 3]


def test_a_failed_step_leaves_none_of_its_tables_and_a_later_step_can_remake_its_data():
    output = going_on(
        "proc glm; class arm; model y = arm; output out=o p=p; estimate 'e' arm 1 2 3; data o; x = 1; proc print;"
    )
    assert output.names == ["Print"]


def test_titles_headings_and_ods_decide_what_is_shown_but_not_what_is_kept(tmp_path):
    output = run(
        """title 'Yield <trial>'; title2 h=2 'First' " look"; ods select ModelANOVA Estimates;
        proc glm; class arm; model y = arm x / ss3; estimate 'one' arm 1 -1; estimate 'two' x 1; run;
        title 'Later'; proc reg noprint; model y = x; proc means; var y; symbol1 v=dot; run;
        ods exclude all; proc corr; var x y; run; ods exclude none; proc ttest; var y; ods exclude Statistics;"""
    )
    text = str(output)
    shown = [
        "Yield <trial>",
        "First look",
        "The GLM Procedure",
        "Type III",
        "Estimates",
        "The MEANS",
        "t tests",
        "SYMBOL1",
    ]
    assert [text.index(part) for part in shown] == sorted(text.index(part) for part in shown)
    assert text.count("Estimates") == 1 and text.index("GLM Procedure") < text.index("Later")
    assert not any(part in text for part in ("Class levels", "REG", "CORR", "Statistics: Y"))
    assert len(output["Estimates"]) == 2 and {"ClassLevels", "ANOVA", "PearsonCorr"} <= set(output.names)
    assert "Yield &lt;trial&gt;" in output._repr_html_()
    output.export(tmp_path / "all.xlsx")
    sheets = zipfile.ZipFile(tmp_path / "all.xlsx").read("xl/workbook.xml").decode()
    assert "1 GLM ModelANOVA" in sheets and "2 MEANS Summary" in sheets


def test_ods_output_has_sas_s_names_for_the_columns_that_the_program_uses():
    program = (
        "ods output Tests3=t; proc mixed; class arm time; model y = arm|time; data d; set t; where effect = 'Arm*Time';"
    )
    output = run(f"{program} keep probf;")
    assert output.datasets["d"]["ProbF"].tolist() == [output["Tests3"][0].table.loc["Arm:Time", "p"]]
    with pytest.raises(LinfitError, match="ODS table has no such column"):
        run(f"{program} k = HypothesisType;")


def test_harmless_ends_and_empty_statements_run():
    for end in ("; run; /* open", "; * open", "", "; estimate; proc boxplot; plot y*arm"):
        assert "ModelANOVA" in run(f"proc glm; class; model y = x{end}")


def test_a_translation_with_macros_formats_and_computed_values_gives_the_same_output():
    program = f'''{FORMATS} data d; set trial; note = 'a """ \\n'; format time stage.; run;
        proc means data=d noprint; var x; output out=m mean=c; data _null_; set m; call symputx('c', c); run;
        %macro fit(y); proc reg data=d(where=(x > &c)) outest=e; model &y = x z / selection=backward; %mend; %fit(y)
        title "Above &c"; proc freq data=d; tables time*arm / chisq; proc print data=e;'''
    scope = {"data": {"trial": TRIAL}}
    exec(linfit.translate_sas(program, {"trial": TRIAL}), scope)
    output = run(program)
    assert str(scope["output"]) == str(output)
    pd.testing.assert_frame_equal(scope["output"].datasets["d"], output.datasets["d"])


def test_ods_tables_have_the_labels_by_which_sas_programs_pick_rows():
    output = run("""
        proc glm data=trial; class site; model y = site; ods output OverallANOVA=whole;
        data error; set whole; if source = 'Error';
        proc mixed data=trial; class site; model y = site / s; lsmeans site / diff; ods output diffs=pairs solutionf=s;
        data pair; set pairs; if site = 0 and _site = 1;
        data levels; set s; where effect = 'Site';
    """)
    model = linfit.fit("Y ~ C(Site)", TRIAL)
    assert output.datasets["error"]["ms"].tolist() == pytest.approx([model.stats["sigma"] ** 2])
    assert output.datasets["pair"]["label"].tolist() == ["0 - 1"]
    assert len(output.datasets["levels"]) == TRIAL["Site"].nunique()


@pytest.mark.parametrize("statement", ["if", "where"])
def test_a_label_that_no_row_of_an_ods_table_has_is_reported(statement):
    with pytest.warns(LinfitWarning, match="no row of linfit's ODS table has covparm = 'Intercept'"):
        run(f"""
            proc mixed data=trial; class id; model y = ; random intercept / subject=id; ods output covparms=c;
            data v; set c; {statement} covparm = 'Intercept';
        """)


def test_letters_for_unequal_sizes_are_shown_only_when_asked_for():
    program = "data d; set trial; if _n_ > 1; proc glm; class site; model y = site; means site / tukey"
    assert "letters" not in str(run(program + ";"))
    assert "letters" in str(run(program + " lines;"))


def test_options_that_round_or_hide_change_only_what_is_shown():
    output = run("data d; do y = 1, 2, 2; output; end; proc means maxdec=1 mean; proc freq; tables y / nocum;")
    assert "1.7" in str(output)
    assert "cum_count" not in str(output)
    assert output["OneWayFreqs"][0].table["cum_count"].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("intck('year', '31dec2020'd, '01jan2021'd)", "1"),
        ("intck('year', '31dec2020'd, '30dec2022'd, 'c')", "1"),
        ("intck('week', '06jan2024'd, '07jan2024'd)", "1"),
        ("intck('qtr', '10jul1995'd, '01jan1995'd)", "-2"),
        ("intnx('month', '31jan2024'd, 1, 'same')", "'29feb2024'd"),
        ("intnx('week', '17oct2003'd, 6)", "'23nov2003'd"),
        ("intnx('month', '01jan1995'd, 5, 'middle')", "'15jun1995'd"),
        ("intnx('year', '17oct2003'd, -1, 'e')", "'31dec2002'd"),
    ],
)
def test_intervals_of_dates(call, expected):
    assert run(f"data d; gap = {call} - {expected};").datasets["d"]["gap"].tolist() == [0]
