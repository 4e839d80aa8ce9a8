import io

from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len
from rich.console import Console
from rich.progress import Progress

from gerbil_flows.progress import Bars, Lines
from gerbil_flows.text import duration, table
from gerbil_pipeline.progress import Event


def told(*timed_events):
    lines, clock = [], iter([0, *(second for second, _ in timed_events)])
    watcher = Lines(lines.append, every=15, clock=lambda: next(clock))
    for _, event in timed_events:
        watcher(event)
    return lines


def test_a_log_gets_an_occasional_line_with_the_time_left():
    advances = [(second, Event("sample", "advanced", second, 60)) for second in range(1, 41)]
    assert told((0, Event("sample", "started")), *advances, (61, Event("sample", "done"))) == [
        "sample: 25%, about 45 s left",
        "sample: 50%, about 30 s left",
        "sample: done in 1 min 1 s",
    ]


def test_work_from_a_checkpoint_does_not_count_as_speed():
    resumed = [(1, Event("sample", "advanced", 80, 100)), (21, Event("sample", "advanced", 90, 100))]
    assert told((0, Event("sample", "started")), *resumed) == ["sample: 90%, about 20 s left"]


def test_a_terminal_shows_names_as_text():
    screen = io.StringIO()
    with Progress(console=Console(file=screen, force_terminal=True), auto_refresh=False) as display:
        bars = Bars(display)
        bars(Event("read", "started"))
        bars(Event("read", "advanced", 1, 4))
        assert [task.percentage for task in display.tasks] == [25]
        bars(Event("read", "note", message="[/bold] :smile: \x1b[2J"))
        bars(Event("read", "done"))
        assert not display.tasks
    assert r"read: [/bold] :smile: \x1b[2J" in screen.getvalue()


@given(st.lists(st.text(), min_size=1))
def test_a_table_keeps_each_row_on_one_aligned_line(names):
    lines = table([(name, "|") for name in names]).splitlines()
    assert len(lines) == len(names)
    assert all(line.isprintable() for line in lines)
    assert len({cell_len(line) for line in lines}) == 1


def test_durations_round_into_the_next_unit():
    assert [duration(seconds) for seconds in (0.26, 9.99, 59.7, 3599.9)] == ["0.3 s", "10 s", "1 min 0 s", "1 h 0 min"]
