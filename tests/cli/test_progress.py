import io
from types import SimpleNamespace

from launcher.cli.views import progress
from launcher.cli.views.progress import SeriesProgress, frame_progress


def block(converged, partial=0):
    return SimpleNamespace(statuses=["converged"] * converged + ["partial"] * partial)


def test_the_rate_is_recent_and_gives_the_time_left():
    pace = SeriesProgress(lambda: 100_000, 4)
    assert pace.words(0) == "waiting for the first frame"
    pace.add(block(1000), 5)
    pace.add(block(998, 2), 6)
    assert pace.words(6) == "2,000 frames (2%), 1,000 a second, 1 min 38 s left, 2 partial"
    for second in range(7, 30):
        pace.add(block(10), second)
    assert pace.words(29) == "2,230 frames (2%), 10 a second, 2 h 42 min left, 2 partial"


def test_a_series_of_unknown_length_has_only_a_rate():
    pace = SeriesProgress(lambda: None, 0)
    pace.add(block(1), 1)
    pace.add(block(1), 8)
    assert pace.words(8) == "2 frames, 0.25 a second"


def test_a_log_gets_plain_lines_and_a_terminal_a_bar(monkeypatch):
    monkeypatch.setattr(progress, "FIRST_LINE_S", 0)
    monkeypatch.setenv("TERM", "xterm")
    for terminal in False, True:
        monkeypatch.setattr("sys.stderr", screen := io.StringIO())
        screen.isatty = terminal.__bool__
        with frame_progress(lambda: 4) as observe:
            observe(block(3))
        assert "3 frames (75%)" in screen.getvalue()
        assert ("━" in screen.getvalue()) == ("\x1b" in screen.getvalue()) == terminal
