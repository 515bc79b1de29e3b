import numpy as np
import pytest

from pymc_nlfilter.dsge import ModFileError
from pymc_nlfilter.dsge.reader import limits, read_specification
from pymc_nlfilter.dsge.reader.macros.directives import expand
from tests.dsge.reader.support import HEAD, refusal, values_of


def expanded(text, **defines):
    return " ".join(expand(text, None, defines).text.split())


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        ("1 + 2*3 - 4/8", "6.5"),
        ("-2^2 + 2^-1", "-3.5"),
        ("1/3", "0.333333333333333"),
        ("1e-5", "1e-05"),
        ("1 < 2 && !(2 <= 1) || undefined", "true"),
        ("(1 == 1) + 1", "2"),
        ('"a}" + "b"', "a}b"),
        ('"abcdef"[2:4]', "bcd"),
        ("1:1+2", "[1, 2, 3]"),
        ("3:1", "[]"),
        ("0:0.1:0.3", "[0, 0.1, 0.2]"),
        ("length(0:0.1:1)", "11"),
        ("1:0:3", "[]"),
        ("[1 == true, 0 != false, !1 == 0, [1] == [true]]", "[false, true, false, false]"),
        ("[1 in [true], true in (1, true)]", "[false, true]"),
        ("([1, true] - [1]) + ([1] | [true]) + ([1] & [true])", "[true, 1, true]"),
        ("sum([0.1, 0.2, 0.3]) == 0.6", "false"),
        ("[4, 5, 6][2:2]", "5"),
        ("[[i for i in 1:2], i]", "[[1, 2], 2]"),
        ("5:-2:0", "[5, 3, 1]"),
        ("[4, [5, 6]][2][1]", "5"),
        ("[1, 2, 3] - [2] + [1]", "[1, 3, 1]"),
        ("[1, 2] | [2, 3] & [3, 4]", "[1, 2, 3]"),
        ('["x"] * (1:2) * [0]', "[(x, 1, 0), (x, 2, 0)]"),
        ("length((1:3)^2)", "9"),
        ('"b" in ["a", "b"]', "true"),
        ("[i in 1:6 when mod(i, 3) == 0]", "[3, 6]"),
        ("[i*j for (i, j) in (1:3)^2 when i < j]", "[2, 3, 6]"),
        ('(real) "1.5" + sum((array) 2)', "3.5"),
        ('(string) (3 + 4) + "x"', "7x"),
        ("(bool) 0 || isempty([]) && isreal(1) && !defined(q)", "true"),
        ("round(-2.5) + floor(1.9) + max(1, 2)", "0"),
    ],
)
def test_expressions(expression, text):
    assert expanded(f"@{{{expression}}}") == text


def test_directives():
    text = """
    @# define places = ["US", \\\\
                        "EA"]  // two of them
    @#define twice(x) = x + x
    @#ifndef n
      @#define n = 0
    @#endif
    @#for place in places when place != "JP"
      @#define n = n + 1
      @#IF place == "EA"
        second_@{place}
      @#elseif n == 1
        first_@{twice(place)}
      @#else
        @#error "never"
      @#endif // of the place
    @# endfor
    % @#if this is only a comment
    @#echo "silent"
    @{n}"""
    assert expanded(text) == "first_USUS second_EA % @#if this is only a comment 2"


def test_a_function_sees_its_own_arguments_and_the_globals_as_in_dynare():
    text = "@#define g(b) = a + b\n@#define f(a) = g(1)\n@#define a = 10\n@{f(1)} @{defined(f)}"
    assert expanded(text + "\n@#ifdef f\nvariable\n@#endif") == "11 true"
    assert expanded("@#for x in [4, 5][1:1]\n@{x}\n@#endfor") == "4"


def test_defines_override_the_file():
    text = "@#define n = 1\n@#ifdef flag\n@{flag}\n@#endif\n@{n}"
    assert expanded(text) == "1"
    assert expanded(text, n=np.int64(4), flag=False) == "false 4"
    assert expanded(text, n=["a", (1, 2.5)]) == "[a, (1, 2.5)]"
    with pytest.warns(UserWarning, match="never mentions 'm'"):
        expanded(text, m=2)
    with pytest.raises(TypeError, match="must be a number"):
        expanded(text, n=None)


def test_includes_start_from_the_file_and_errors_point_into_them(tmp_path):
    (tmp_path / "parts").mkdir()
    main, part = tmp_path / "main.mod", tmp_path / "parts" / "b.inc"
    main.write_text(HEAD + '@#includepath "parts"\n@#include "a.inc"\n')
    (tmp_path / "parts" / "a.inc").write_text('a = 0.5;\n@#include "b" + ".inc"')
    part.write_text("b = 2*a;", encoding="utf-16")
    assert values_of(read_specification(main))["b"] == 1
    part.write_text("\nb = @{100} ** a;")
    with pytest.raises(ModFileError) as caught:
        read_specification(main)
    assert (caught.value.file, caught.value.line, caught.value.column) == (str(part), 2, 13)


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("\n@#if 1\n", 2, "has no `@#endif`"),
        ("@#for i in 1:2\n@#endif", 2, "matches no open block"),
        ("@#if 1\n@#else\n@#else\n@#endif", 3, "matches no open block"),
        ("@#if 1\n@#else if 2\n@#endif", 2, "one word"),
        ("@#defin x = 1", 1, "not a macro directive"),
        ("@#define x = 1 +", 1, "Syntax error"),
        ("\n\ny = @{n", 3, "has no `}`"),
        ("@{n}", 1, "`n` is not defined"),
        ('@{1 + "a"}', 1, "does not take real and string"),
        ("@{[1, 2][3]}", 1, "not one of 1 to 2"),
        ("@{1/0}", 1, "has no value"),
        ('@#if "yes"\n@#endif', 1, "boolean or a real"),
        ("@#for (i, j) in 1:2\n@#endfor", 1, "tuple of 2"),
        ('@#error "Choose " + "one"', 1, "Choose one"),
        ('@#include "absent.mod"', 1, "no file 'absent.mod'"),
        ('@#include "."', 1, "no file"),
        ('@{__import__("os")}', 1, "`__import__` is not defined"),
    ],
)
def test_errors(text, line, message):
    error = refusal(text)
    assert error.line == line
    assert message in error.reason


def repeated(times, body, first=""):
    return f"{first}\n@#for i in 1:{times}\n{body}\n@#endfor"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("@{1:1e15}", "items"),
        ("@{(1:1000)^3}", "items"),
        (repeated(99, "@#define s = s + s", '@#define s = "x"'), "items"),
        (repeated(99, "@#define v = [v, v]", "@#define v = 1"), "items"),
        (repeated(999, "@#define v = [v]", "@#define v = 1"), "levels"),
        (repeated(99999, "x" * 1000), "characters"),
        (repeated(9999, repeated(9999, "")), "steps"),
        ("@#define f(x) = f(x)\n@{f(1)}", "levels"),
        ("@#define f(n) = n < 1 || f(n - 1) && f(n - 1)\n@{f(25)}", "steps"),
        ("@{" + "-" * 5000 + "1}", "levels"),
        ("@#if 1\n" * 5000, "levels"),
        ("\n" * 200_000, "lines"),
        (" " * (limits.CHARACTERS + 1), "characters"),
    ],
    ids=range(13),
)
def test_limits(text, message, monkeypatch):
    monkeypatch.setattr(limits, "MACRO_STEPS", 100_000)
    assert message in refusal(text).reason


def test_a_file_that_includes_itself_is_refused(tmp_path):
    path = tmp_path / "loop.mod"
    path.write_text('@#include "loop.mod"')
    with pytest.raises(ModFileError, match="include itself"):
        read_specification(path)
