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


def test_neither_a_checkpoint_nor_compiling_counts_in_the_pace():
    advances = [(1, 80), (60, 81), (65, 82), (70, 83), (75, 84)]
    events = [(second, Event("sample", "advanced", done, 90)) for second, done in advances]
    assert told((0, Event("sample", "started")), *events) == ["sample: 90%", "sample: 93%, about 30 s left"]


def test_a_terminal_shows_names_as_text():
    screen = io.StringIO()
    with Progress(console=Console(file=screen, force_terminal=True), auto_refresh=False) as display:
        bars = Bars(display)
        bars(Event("read", "started"))
        for done in range(1, 6):
            bars(Event("read", "advanced", done, 20))
        assert [(task.percentage, "left" in task.fields["message"]) for task in display.tasks] == [(25, True)]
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


def test_while_the_length_is_open_the_time_left_is_a_range():
    events = [(k, Event("sample", "advanced", k, 60, f"iteration {k}", (30 - k, 200 - k))) for k in range(1, 16)]
    assert told((0, Event("sample", "started")), *events) == ["sample: 25%, iteration 15; 15 s to 3 min 5 s left"]
