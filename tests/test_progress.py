import rich.console
from IPython import display

from pymc_nlfilter import progress


def test_a_notebook_shows_one_bar_and_then_clears_it(monkeypatch):
    shown = []
    monkeypatch.setattr(rich.console, "_is_jupyter", lambda: True)
    monkeypatch.setattr(display.DisplayHandle, "update", lambda _, data, raw: shown.append(data))
    assert list(progress.track(range(3), "Quick")) == [0, 1, 2] and not shown
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", -1)
    for _ in progress.track(range(3), "Outer"):
        assert list(progress.track("ab", "Inner")) == ["a", "b"]
    assert 'Outer <progress value="0" max="3">' in shown[0]["text/html"]
    assert "Inner" not in str(shown) and shown[-1] == {"text/plain": ""}


def test_a_terminal_shows_a_bar_and_a_file_does_not(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", -1)
    for is_terminal in (True, False):
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setenv("TTY_COMPATIBLE", str(int(is_terminal)))
        # Rich 13 knows only this variable, and takes any value of it for a terminal.
        (monkeypatch.setenv if is_terminal else monkeypatch.delenv)("FORCE_COLOR", "1")
        list(progress.track(range(3), "Working"))
        assert ("Working" in capsys.readouterr().err) == is_terminal
