import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_nlfilter import ModelError
from pymc_nlfilter.dsge import ModFileError
from pymc_nlfilter.dsge.reader import parse_specification, read_specification
from tests.dsge.reader.support import HEAD, MODELS, calibrate, numbers, refusal

GROWTH = (MODELS / "growth.mod").read_text()


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-2^2", -4),
        ("2^-1*4", 2),
        ("2^3^2", 64),
        ("8/4/2 - 1 - 1", -1),
        ("2*-3 - -1 + +1", -4),
        ("1.e1 + .5 + 2d-1 + 1E+1 + 3.", 23.7),
        ("(1 + 1 < 3) + (2 == 2) + (1 != 1) + (1 >= 2)", 2),
        ("EXP(ln(3)) + log10(100) + cbrt(-8) + max(1, min(5, 4))", 7),
        ("normcdf(3, 1, 2) + normpdf(0)", 0.8413447460685429 + 1 / math.sqrt(2 * math.pi)),
        ("norminv(0.975) + atan(1) - pi/4", 1.959963984540054),
        ("1 /* ; */ + // ;\n 2 % it's ;\n + 4/2", 5),
        ("1" + " + 1" * 3000, 3001),
        ("(" * 199 + "-" * 2000 + "1" + ")" * 199, 1),
    ],
    ids=range(13),
)
def test_formulas(formula, value):
    assert calibrate(f"a = {formula};")["a"] == pytest.approx(value, rel=1e-14)


def test_declarations():
    model = parse_specification(r"""
        VAR pi ${\pi_{t;%}}$ (long_name='inflation; in % // a year', unit='x'), Pi$P$
            lambda (long_name="Tobin's q");
        varexo in; parameters gamma, exp_ /* beta */ periods;
        var pi;
        gamma = 2; periods = 3;
        Model(use_dll);
        [name='first, [a]', other] pi = gamma*pi(1) + in;
        [tag='x'] [name='second']
        Pi - pi^-gamma;
        lambda(0) = lambda( - 1 )*periods;
        END ;""")
    assert model.variables == ("pi", "Pi", "lambda")
    assert model.parameters == ("gamma", "exp_", "periods", "stderr_in")
    assert model.long_names == {"pi": "inflation; in % // a year", "lambda": "Tobin's q"}
    assert model.equation_labels[1:] == (
        "equation 2 (second, <string>:9)",
        "equation 3 (<string>:11)",
    )
    point = {"lagged": [0, 0, 2], "current": [2, 1, 7], "leading": [5, 0, 0], "shocks": [1]}
    np.testing.assert_allclose(numbers(model, model.equations, **point), [-9, 0.75, 1])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_gives_the_same_model_however_it_was_saved(tmp_path, encoding, newline):
    text = GROWTH.replace("var lc", "var\xa0lc (long_name='Galí\u2019s €…')")
    path = tmp_path / "growth.mod"
    path.write_bytes(text.replace("\n", newline).replace(" ", "\t").rstrip().encode(encoding))
    model, clean = read_specification(path), read_specification(MODELS / "growth.mod")
    assert list(model.equations) == list(clean.equations)
    assert model.values.tolist() == clean.values.tolist()
    assert model.estimated == clean.estimated
    assert model.long_names == {"lc": "Galí\u2019s\t€…"}


def test_bytes_that_no_code_page_defines_do_not_end_a_comment(tmp_path):
    path = tmp_path / "bytes.mod"
    path.write_bytes(HEAD.encode() + b"a = 1; // \x81\x85\x0c \xe2\x80\xa8 ;a = 2;\n\x1a")
    assert read_specification(path).values[0] == 1


@pytest.mark.parametrize(
    ("text", "line", "column", "message"),
    [
        ("var y;\nmodel;\n\ty = 2 * ;\nend;", 3, 10, "ends too soon"),
        ("var y;\nmodel;\ny = (1 + 2;\nend;", 3, 11, "closing parenthesis"),
        ("var y x;\nmodel;\ny = 1\nx = 2;\nend;", 4, 1, "semicolon missing"),
        ("var y;\nmodel;\ny = 1 \u2212 y(-1);\nend;", 3, 7, "unexpected"),
        ("var y\nvarexo e;", 2, 1, "semicolon must precede"),
        ("var y;\nmodel\ny;\nend;", 2, 1, "semicolon must follow `model`"),
        ("var y;\nmodel;\ny = 1;\n", 2, 1, "has no `end;`"),
        ("var y;\nmodel;\ny = 1;\nend\nsteady;", 4, 1, "semicolon must follow `end`"),
        ("var y; /* open", 1, 8, "has no `*/`"),
        ("var y;\nparameters y;", 2, 12, "already a variable"),
        ("var y; parameters rho;\nmodel; y = Rho; end;", 2, 12, "Did you mean `rho`"),
        ("var y;\nmodel; y = y(0.5); end;", 2, 12, "whole number"),
        ("var y; parameters a;\nmodel; y = a(1 + y); end;", 2, 12, "`*` missing"),
        ("var y;\nmodel; y = y(-1)(2); end;", 2, 12, "operator is missing"),
        ("var y;\nmodel; y = y(-5000); end;", 2, 12, "1,000 periods"),
        ("var y;\nmodel; y = exp(1, 2); end;", 2, 12, "does not take 2"),
        ("var y;\nmodel; y = y^-2^2; end;", 2, 13, "Add parentheses"),
        ("var y;\nmodel; # y = 1; y; end;", 2, 10, "Rename the local"),
        ("var y;\nmodel; # m = y; m(1); end;", 2, 17, "Make it a variable"),
        ("var y x;\nmodel; y = 1; end;", 2, 1, "1 equation(s) for 2"),
        ("var y x;\nmodel; y = 1; y = 2; end;", 1, 7, "`x` appears in no equation"),
        ("var y;\nmodel; y = " + "(" * 9999, 2, 212, "200 levels"),
        ("model.mod", 1, 1, "semicolon"),
        ("growth.mod", 1, 1, "use read_mod"),
        ("PK\x03\x04\x00", 1, 1, "not a text file"),
        (HEAD + "a = 1\nb = 2;", 5, 1, "semicolon missing"),
        (HEAD + "steady\na = 2;", 5, 3, "unexpected"),
        (HEAD + "check\nshocks;", 5, 1, "semicolon must precede"),
        (HEAD + "x = [1 2\na = 1;", 4, 1, "never ends"),
    ],
    ids=range(29),
)
def test_errors_give_line_and_column(text, line, column, message):
    error = refusal(text)
    assert message in error.reason
    assert (error.line, error.column) == (line, column)
    assert str(pickle.loads(pickle.dumps(error))).startswith(f"<string>, line {line}, column ")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("planner_objective y^2;\nramsey_model(instruments=(y));", "Optimal policy"),
        ("stoch_simul;\ndiscretionary_policy(instruments=(y)) y;", "Optimal policy"),
        ("\nosr y;", "Optimal simple rules"),
        ("\noccbin_constraints; name 'zlb'; bind y < 0; end;", "Occasionally binding"),
        ("model;\n[mcp='y > 0'] y = 1; end;", "Occasionally binding"),
        ("\nvarexo_det d;", "Deterministic shocks"),
        ("\nvar(deflator=A) x;", "stationary variables"),
        ("\nload_params_and_steady_state('saved.txt');", "Assign the parameters"),
        ("external_function(name=mine);\nmodel; y = mine(a); end;", "External functions"),
        ("steady_state_model;\ny = fzero(a); end;", "steady_state="),
        ("steady_state_model;\n[y, b] = mine(a); end;", "steady_state="),
        ("\nstoch_simul(partial_information);", "Partial information"),
    ],
)
def test_what_is_not_supported_is_refused_with_its_line(text, message):
    error = refusal(HEAD + text)
    assert error.line == 5
    assert message in error.reason


def test_a_steady_state_file_needs_a_stand_in(tmp_path):
    (tmp_path / "m.mod").write_text(HEAD)
    (tmp_path / "m_steadystate.m").write_text("function ys = m_steadystate()")
    with pytest.raises(ModFileError, match=r"line 2.*m_steadystate\.m.*steady_state="):
        read_specification(tmp_path / "m.mod")
    assert read_specification(tmp_path / "m.mod", has_steady_state=True).variables == ("y",)


def test_text_and_paths_are_not_confused():
    with pytest.raises(ValueError, match="use parse_mod"):
        read_specification(GROWTH)
    with pytest.raises(TypeError, match="use read_mod"):
        parse_specification(MODELS / "growth.mod")


FRAGMENTS = [*"();,=#[]'\"$%^-@{}\n0.", "end;", "/*", "(+2)", "var ", "stderr ", "1e999", "if ", ""]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.randoms(use_true_random=False))
def test_a_damaged_file_is_read_or_refused(random):
    text = GROWTH
    for _ in range(2):
        at = random.randrange(len(text))
        text = text[:at] + random.choice(FRAGMENTS) + text[at + random.randrange(4) :]
    try:
        model = parse_specification(text)
    except ModelError as error:
        assert 1 <= error.line <= text.count("\n") + 1
    else:
        assert len(model.equations) == len(model.variables)
