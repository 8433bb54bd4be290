from mppilab.workers.progress import Display
from mppilab.workers.schedule.dispatch import Activity


def test_a_function_that_is_slow_to_import_is_not_said_to_compile(capsys, monkeypatch):
    monkeypatch.setattr("mppilab.workers.progress._LINE_SECONDS", 0)
    monkeypatch.setattr("mppilab.workers.progress._LOADING_SECONDS", 0)
    display = Display("study", True, compiles=False)
    for getting_ready in (2, 2, 0):
        display.update(0, 10, Activity(2, getting_ready, ""))
    assert capsys.readouterr().err == "study: 0/10 trials, running, 2 workers\n"
