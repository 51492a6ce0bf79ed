"""The `linfit` command, as a user types it."""

import errno
import io
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from sas_data import TRIAL

import linfit
from linfit.cli import main

FIT = "fit trial.csv 'Y ~ Arm + Time' --categorical Time"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRIAL.to_csv("trial.csv", index=False)
    Path("glm.sas").write_text("proc glm data=t; class arm; model y = arm;\nlsmeans arm; output out=o r=r; store s;")


@pytest.fixture
def command(capsys):
    def run(line):
        code = main(shlex.split(line))
        return (code, *capsys.readouterr())

    return run


def test_fit_prints_the_report_and_the_means(command):
    m = linfit.fit("Y ~ Arm + Time + (1 | Id)", TRIAL, "ml", "sas", ["Time"], "W", ddf="residual", bounded=False)
    found = command(
        "fit trial.csv 'Y ~ Arm + Time + (1 | Id)' --method ml --like SAS --categorical Time --weights W "
        "--ddf residual --option bounded=false --lsmeans Time --adjust dunnett --control 2"
    )
    means = m.lsmeans("Time")
    assert found == (0, f"{m.summary()}\n\n{means}\n\n{means.diff('dunnett', control=2)}\n", "")


def test_a_saved_model_answers_plm_and_sas(command):
    assert command(f"{FIT} --save m.linfit --output m.md --quiet") == (0, "", "")
    assert "Type III tests" in Path("m.md").read_text("utf-8")
    output = linfit.run_sas("proc plm restore=m; lsmeans arm / diff;", models={"m": linfit.load("m.linfit")})
    expected = (0, f"{output}\n", "")
    assert command("plm m.linfit 'lsmeans arm / diff;'") == command("plm m.linfit 'LSMEANS ARM / DIFF'") == expected
    Path("plm.sas").write_text("proc plm restore=lib.m; lsmeans arm / diff;")
    assert command("sas plm.sas --model lib.m=m.linfit") == expected
    assert "Stored model" in command("plm m.linfit")[1]
    assert command("plm m.linfit 'score data=n out=s;' --data n=trial.csv --out s=s.csv") == (0, "", "")
    assert list(pd.read_csv("s.csv")) == [*TRIAL, "Predicted"]
    assert "Line 1, column 9, at 'dose'" in command("plm m.linfit 'lsmeans dose;'")[2]


def test_sas_runs_and_writes_only_what_is_asked(command):
    code, printed, _ = command("sas glm.sas --data T=trial.csv --out o=o.csv --save s=s.linfit -o all.txt")
    assert (code, printed) == (0, f"{linfit.run_sas(Path('glm.sas').read_text(), {'t': TRIAL})}\n")
    assert sorted(os.listdir()) == ["all.txt", "glm.sas", "o.csv", "s.linfit", "trial.csv"]
    assert pd.read_csv("o.csv").r.tolist() == pytest.approx(
        (TRIAL.Y - TRIAL.groupby("Arm").Y.transform("mean")).tolist()
    )
    assert command("sas glm.sas --translate") == (0, linfit.translate_sas(Path("glm.sas").read_text()), "")


def test_a_program_in_utf_16_from_the_standard_input(command, monkeypatch):
    program = "data d; input 薬 $; cards;\n甲\n;\nproc print;".encode("utf-16")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(program)))
    assert "甲" in command("sas -")[1]


def test_the_options_of_the_reader(command):
    Path("odd.txt").write_text("title\ng|y\na|1,5\na|2,5\nb|n/a\nb|4,5\nb|5,5\n")
    code, printed, errors = command("fit odd.txt 'y ~ g' --delimiter '|' --decimal , --header 2 --missing n/a")
    assert (code, errors) == (0, "")
    assert "4 used, 1 dropped" in printed and "Mean 3.5," in printed


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("", 2, "required: COMMAND. See 'linfit --help'"),
        ("fit trial.csv", 2, "linfit fit --help"),
        (f"{FIT} --like spss", 2, "invalid choice"),
        (f"{FIT} --diff", 2, "Add --lsmeans"),
        (f"{FIT} -o report.pdf", 2, "does not tell a format"),
        (f"{FIT} -o trial.csv", 2, "already read"),
        (f"{FIT} --option like=r --like r", 2, "twice"),
        (f"{FIT} --save nowhere/m.linfit", 1, "folder does not exist"),
        (f"{FIT} --lsmeans Dose", 1, "Unknown factor"),
        (f"{FIT} --option speed=2", 1, "no option 'speed'"),
        ("fit lost.csv 'Y ~ X'", 1, "does not exist"),
        ("fit trial.csv 'Y ~ X Z'", 1, "At 'Z'."),
        ("plm trial.csv", 1, "trial.csv"),
        ("sas glm.sas", 1, "--data t=FILE"),
        ("sas glm.sas --data trial.csv", 2, "a name, = and a value"),
        ("sas glm.sas --data t=trial.csv --out p=p.csv", 1, "Unknown data set 'p'"),
        ("sas glm.sas --header 2", 2, "add --data"),
        ("sas lost.sas", 1, "does not exist"),
    ],
)
def test_an_error_is_one_line(command, line, code, message):
    found, printed, errors = command(line)
    assert (found, printed, errors.count("\n")) == (code, "", 1)
    assert errors.startswith("linfit: error: ") and message in errors


def test_a_warning_is_a_plain_line(command):
    code, _, errors = command("fit trial.csv 'Y ~ Time[Arm]'")
    assert (code, errors.count("\n")) == (0, 1)
    assert errors.startswith("linfit: warning: Time is numeric")


@pytest.mark.parametrize("name", ["", "fit", "plm", "sas", "validate"])
def test_help_has_examples_that_parse(command, name):
    from linfit.cli.arguments import make_parser

    code, printed, _ = command(f"{name} --help")
    examples = [shlex.split(line)[1:] for line in printed.partition("examples:\n")[2].splitlines()]
    assert code == 0 and examples
    assert all(make_parser().parse_args(example).command == example[0] for example in examples)


def test_version(command):
    assert command("--version") == (0, f"linfit {linfit.__version__}\n", "")


def test_ctrl_c(command, monkeypatch):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(linfit, "fit", interrupted)
    assert command(FIT) == (130, "", "linfit: stopped: Interrupted.\n")


def test_a_console_without_unicode(monkeypatch):
    TRIAL.replace({"Arm": {"a": "甲"}}).to_csv("trial.csv", index=False)
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(shlex.split(FIT)) == 0
    assert b"Adjusted R2" in console.buffer.getvalue() and b"Arm[\\u7532]" in console.buffer.getvalue()


def test_a_full_disk(command, monkeypatch):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(sys, "stdout", Full())
    assert command(FIT)[::2] == (1, "linfit: error: Cannot write the output: No space left on device.\n")


def test_a_closed_pipe_ends_the_module_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    environment = os.environ | {"PYTHONPATH": str(Path(linfit.__file__).parent.parent)}
    arguments = [sys.executable, "-m", "linfit", *shlex.split(FIT), "--save", "m.linfit"]
    done = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE, env=environment, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr, Path("m.linfit").exists()) == (141, b"", True)


def test_a_program_reads_a_named_folder_and_goes_on_after_an_error(command):
    Path("yields.txt").write_text("a 1\na 2\nb 4\nb 6\n")
    Path("p.sas").write_text(
        "data d; infile 'C:/old/yields.txt'; input g $ y; run; proc iml; quit; proc glm data=d; class g; model y = g;"
    )
    assert command("sas p.sas --folder .")[:2] == (1, "")
    for source in ("--folder .", "--file yields.txt=yields.txt"):
        code, printed, _ = command(f"sas p.sas {source} --continue")
        assert code == 1 and "IML" in printed and "9.8000" in printed


def test_several_responses(command):
    code, printed, _ = command("fit trial.csv 'cbind(Y, W) ~ Arm' --save m.linfit --output m.html")
    assert code == 0 and "wilks" in printed
    assert "several responses" in command("plm m.linfit")[2]
