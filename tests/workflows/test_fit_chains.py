import contextlib
import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
import urllib.parse
from concurrent.futures import Future

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import jaxprice as jp
from jaxprice.cli import main, runtime
from jaxprice.workflows import fit_chains
from jaxprice.workflows.batch import executors, running, worker
from jaxprice.workflows.batch.folder import partition
from tests.compilations import counting_compilations

VOLS = {"AAA": 0.2, "BRK.B": 0.25, "../x": 0.3, "=1+1": 0.35}
DATES = ("2024-03-05", "2024-03-06", "2024-03-07")


def chain(underlying, date, vol, strikes=range(80, 121, 5), types=("call", "put")):
    """European quotes two cents wide, at a spot of 100 and a rate of 4%."""
    rows = pd.MultiIndex.from_product(
        [["2024-05-17", "2024-07-19"], strikes, types], names=["expiry", "strike", "type"]
    ).to_frame(index=False)
    years = (pd.to_datetime(rows["expiry"]) - pd.Timestamp(date)).dt.days / 365
    sign, total = np.where(rows["type"] == "call", 1, -1), vol * np.sqrt(years)
    strike = rows["strike"] * np.exp(-0.04 * years)
    d1 = np.log(100 / strike) / total + total / 2
    mid = sign * (100 * ndtr(sign * d1) - strike * ndtr(sign * (d1 - total)))
    labels = {"underlying": underlying, "date": date, "spot": 100.0, "exercise": "european"}
    return rows.assign(**labels, bid=mid - 0.01, ask=mid + 0.01)


@pytest.fixture(scope="module")
def quotes(tmp_path_factory):
    """Twelve sound chains in three files, a chain with no bids, and a file that is no table."""
    folder = tmp_path_factory.mktemp("quotes")
    for date in DATES:
        chains = [chain(name, date, vol) for name, vol in VOLS.items()]
        chains += [chain("BAD", date, 0.3).assign(bid=0.0)] * (date == DATES[0])
        pd.concat(chains).to_csv(folder / f"{date}.csv", index=False)
    (folder / "notes.pdf").write_bytes(b"%PDF-1.7")
    return folder


def run(sources, folder, **options):
    return fit_chains(sources, folder, **{"on_note": lambda _: None} | options)


def results(folder):
    """The contents of every file but the summary, which says what was resumed."""
    files = (x for x in folder.rglob("*") if x.is_file() and x.name != "summary.csv")
    return {x.relative_to(folder).as_posix(): x.read_bytes() for x in files}


@contextlib.contextmanager
def in_this_process():
    """Workers that cost no start-up. It yields the list of the chains that they were given."""
    given = []

    def submit(task):
        given.append(task)
        future = Future()
        future.set_result(worker.fit_one(task))
        return future

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(worker, "_start_jax", lambda: None)
        workers = executors.Workers(submit, lambda: 1)
        patch.setattr(running, "local_workers", lambda _: contextlib.nullcontext(workers))
        yield given


@pytest.fixture(scope="module")
def reference(quotes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parent") / "results"
    with in_this_process():
        return folder, run(quotes, folder)


def test_every_chain_gives_a_fit_and_a_table(reference):
    folder, summary = reference
    assert summary["status"].tolist() == [*["ok"] * 4, "no_quotes", *["ok"] * 8, "unreadable"]
    assert "no_bid" in summary["message"][4]
    assert "PDF" in summary["message"][13]
    table = pd.read_parquet(folder / "vols")
    assert table.groupby(["date", "underlying"], observed=True).size().tolist() == [36] * 12
    near = table[table["strike"].between(95, 105)]
    for column in ("iv", "fit_iv"):
        np.testing.assert_allclose(
            near[column], near["underlying"].map(VOLS).astype(float), atol=2e-3
        )
    for row in summary[summary["status"] == "ok"].itertuples():
        fit = jp.load_fit(folder / row.fit)
        assert (fit.underlying, fit.date) == (row.underlying, row.date.date())
        assert fit.model.vol(100.0, 0.3) == pytest.approx(VOLS[row.underlying], abs=2e-3)


def test_a_table_is_what_one_chain_gives(quotes, reference):
    one = jp.read_chain(quotes / f"{DATES[1]}.csv", underlying="AAA")
    expected = jp.analyze_chain(one, jp.workflows.fit_chain(one, "surface").best)
    found = pd.read_parquet(reference[0] / f"vols/date={DATES[1]}/underlying=AAA")
    columns = [name for name in expected if expected[name].dtype == float]
    pd.testing.assert_frame_equal(found[columns], expected[columns])


def test_a_ticker_stays_text_and_inside_the_folder(reference):
    folder, _ = reference
    assert os.listdir(folder.parent) == ["results"]
    assert {name.count("/") for name in results(folder)} == {3}
    assert pd.read_csv(folder / "summary.csv")["underlying"][:4].tolist() == [*[*VOLS][:3], "'=1+1"]


@pytest.mark.parametrize("name", ["..", "/etc/x", "..\\x", "C:x", "a=b/c=d", "%2F", "日経", "x."])
def test_any_ticker_is_one_name(name):
    date, underlying = partition(name, None).split("/")
    assert date == "date=undated"
    assert not set(underlying.removeprefix("underlying=")) & set('\\:=*?"<>|')
    assert urllib.parse.unquote(underlying) == f"underlying={name}"
    assert len({partition(x * 300 + end, None)[:150] for x in [name] for end in "ab"}) == 2


@pytest.mark.slow
def test_only_what_changed_is_fitted_again(tmp_path):
    first, second = chain("AAA", DATES[0], 0.2), chain("BBB", DATES[0], 0.3)
    with in_this_process() as given:
        run([first, second], tmp_path)
        assert run([first, second], tmp_path)["resumed"].all()
        assert len(given) == 2
        changed = run([first, chain("BBB", DATES[0], 0.4)], tmp_path)
        assert changed["resumed"].tolist() == [True, False]
        (tmp_path / changed["table"][0]).write_bytes(b"PAR1")
        assert not run(first, tmp_path)["resumed"].any()
        assert not run(first, tmp_path, min_days=100)["resumed"].any()


def test_a_chain_of_another_size_compiles_nothing(reference, tmp_path):
    with in_this_process(), counting_compilations() as compiled:
        summary = run(chain("AAA", DATES[0], 0.22, range(85, 116)), tmp_path)
    assert (summary["status"].tolist(), compiled) == (["ok"], [])


def test_chains_with_no_name_a_twin_or_no_rate(tmp_path):
    chain("", DATES[0], 0.2).drop(columns="underlying").to_csv(tmp_path / "AAA.csv", index=False)
    both = [chain("AAA", DATES[0], 0.3), chain("CALLS", DATES[0], 0.3, types=["call"])]
    with in_this_process():
        summary = run([tmp_path / "*.csv", pd.concat(both)], tmp_path / "results")
    assert summary["underlying"].tolist() == ["AAA", "AAA", "CALLS"]
    assert summary["status"].tolist() == ["ok", "duplicate", "ok"]
    assert "that of 'AAA' is used" in summary["warnings"][2]
    table = pd.read_parquet(tmp_path / "results" / summary["table"][2])
    np.testing.assert_allclose(table["iv"][table["strike"] == 100], 0.3, atol=1e-3)


@pytest.mark.slow
def test_one_file_is_read_at_a_time(quotes, tmp_path):
    opened, seen = [], []

    class Stream:
        def __init__(self, path):
            self.path, self.blocks = path, [b"", path.read_bytes()]

        def read(self, _):
            opened.append(self.path)
            return self.blocks.pop()

    def progress(share, _):
        seen.append((share, len(set(opened))))

    with in_this_process():
        run([Stream(quotes / f"{x}.csv") for x in DATES[1:]], tmp_path, progress=progress)
    assert [files for _, files in seen] == [0, *[1] * 4, *[2] * 4]
    np.testing.assert_allclose([share for share, _ in seen], np.arange(9) / 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "at least 1"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"model": "all"}, "model= must be one of"),
        ({"loss": "vol"}, "does not concern a surface"),
        ({"rate": 0.04}, "Those of read_chain go in"),
        ({"reading": {"exercise": "asian"}}, "american or european"),
        ({"reading": {"spot": 100}}, "One spot cannot serve"),
        ({"reading": {"dividends": jp.CashDividends([0.1], [1.0])}}, "do not say whose"),
    ],
)
def test_refusals(quotes, tmp_path, options, message):
    with pytest.raises(jp.InputError, match=message):
        run(quotes, tmp_path, **options)


def test_the_command(quotes, reference, tmp_path, monkeypatch, capsys):
    shutil.copytree(reference[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(runtime, "start_jax", lambda **_: None)
    assert main(["batch", str(quotes), "-o", str(tmp_path)]) == 0
    said = capsys.readouterr().err
    assert "12 ok" in said
    assert "12 were done by an earlier run" in said
    assert f"Warning: BAD {DATES[0]} in " in said
    assert main(["batch", str(quotes / "notes.pdf"), "-o", str(tmp_path)]) == 2


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextlib.contextmanager
def started(*arguments, **options):
    with subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="it sends a signal")
def test_an_interrupted_run_goes_on_where_it_stopped(quotes, reference, tmp_path):
    line = ("jaxprice", "batch", quotes, "-o", tmp_path, "--workers", 1)
    # A shell's background job ignores the signal, and so would its children.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with started(*line, stderr=subprocess.PIPE) as process:
        wait_for(lambda: any(tmp_path.rglob("*.parquet")) or process.poll() is not None)
        process.send_signal(signal.SIGINT)
        said = process.communicate()[1].decode()
    assert (process.returncode, "Traceback" in said) == (130, False), said
    assert results(tmp_path).items() < results(reference[0]).items()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.parquet")}

    # The second run loses its worker, and starts another.
    ended = []

    def end_the_worker(*_):
        for child in () if ended else multiprocessing.active_children():
            ended.append(child.pid)
            child.kill()

    summary = run(quotes, tmp_path, workers=1, progress=end_the_worker)
    assert (len(ended), summary["resumed"].sum()) == (1, len(finished))
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert results(tmp_path) == results(reference[0])
    assert multiprocessing.active_children() == []


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(quotes, reference, tmp_path):
    distributed = pytest.importorskip("distributed")
    file = tmp_path / "scheduler.json"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    local += ("--scheduler-file", file)
    with contextlib.ExitStack() as stack:
        stack.enter_context(started("dask", "scheduler", "--port", 0, *local))
        line = ("dask", "worker", "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path)
        workers = {x: stack.enter_context(started(*line, "--name", x, *local)) for x in "ab"}
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=300)
        names = {x: about["name"] for x, about in client.scheduler_info()["workers"].items()}
        ended = []

        def end_a_busy_worker(*_):
            busy = [x for x, tasks in client.processing().items() if tasks]
            if busy and not ended and any(tmp_path.rglob("*.parquet")):
                ended.append(busy[0])
                workers[names[busy[0]]].kill()

        summary = run(quotes, tmp_path / "results", scheduler=address, progress=end_a_busy_worker)
        assert (len(ended), len(client.nthreads())) == (1, 1)
    pd.testing.assert_frame_equal(summary, reference[1])
    assert results(tmp_path / "results") == results(reference[0])
