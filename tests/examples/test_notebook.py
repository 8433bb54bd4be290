"""`run` in a real Jupyter kernel."""

import re

import psutil
import pytest
from helpers import ROOT, trials_done, wait_until

from mppilab.study import load_results, verify

SLOW_TRIAL = """
import time

def episode(seed):
    time.sleep(0.02)
    return seed % 7
"""
RUN = 'from mppilab import workers; workers.run({"function": "sim.py:episode"}, "store", trials=%d, workers=1)'


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    from jupyter_client.manager import start_new_kernel  # `make test` collects this file without Jupyter

    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    manager, client = start_new_kernel(cwd=str(tmp_path))
    yield manager, client
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def run_cell(client, code, on_output=lambda content: None):
    """Returns the kernel's reply, and the content of each message that the cell sent."""
    outputs = []

    def receive(message):
        outputs.append(message["content"])
        on_output(message["content"])

    return client.execute_interactive(code, output_hook=receive, timeout=300)["content"], outputs


def test_the_example_notebook_runs_and_draws_its_figure(kernel):
    import nbformat

    outputs = []
    for cell in nbformat.read(ROOT / "examples/notebook/first_study.ipynb", as_version=4).cells:
        if cell.cell_type == "code":
            assert "error" not in [each.output_type for each in cell.outputs]
            reply, sent = run_cell(kernel[1], cell.source)
            assert reply["status"] == "ok", reply
            outputs += sent
    assert sum("image/png" in each.get("data", {}) for each in outputs) == 1
    printed = "".join(each.get("text", "") for each in outputs)
    assert "Each row minus fixed_std = 0.25" in printed
    assert "ipywidgets" not in printed


@pytest.mark.filterwarnings("ignore:partial results")
def test_a_run_shows_progress_and_goes_on_after_an_interrupt(kernel, tmp_path):
    (manager, client), store, bars = kernel, tmp_path / "store", []
    (tmp_path / "sim.py").write_text(SLOW_TRIAL)

    def interrupt_once_under_way(content):
        if not bars and (
            bar := re.match(r'<progress value="([1-9]\d*)"', content.get("data", {}).get("text/html", ""))
        ):
            bars.append(int(bar[1]))
            manager.interrupt_kernel()

    reply, _ = run_cell(client, RUN % 100_000, interrupt_once_under_way)
    assert reply["traceback"] == ["Stopped. What was finished is stored. Run the cell again to go on."]
    stored = trials_done(store)
    assert bars[0] <= stored < 100_000
    wait_until(lambda: not psutil.Process(manager.provisioner.pid).children(), seconds=30)

    reply, outputs = run_cell(client, RUN % (stored + 20))
    assert reply["status"] == "ok", reply
    assert re.search(r"computed \d+ trials", "".join(each.get("text", "") for each in outputs))
    results = load_results(store).isel(trial=slice(stored + 20))
    assert (results.value == results.trial_seed % 7).all()
    assert verify(store).empty
