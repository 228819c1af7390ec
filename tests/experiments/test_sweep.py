import csv
import os
import shutil
import signal

import distributed
import pytest

from tests.support import ROOT, wait_for

GRID = "sweep --protocols cima,tdma --nodes 4,8 --loads 0.5,0.9 --seeds 3 --slots 5000"
PNG = b"\x89PNG"


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_a_grid_gives_tidy_csv_and_marks_the_unstable(cli, tmp_path):
    assert "unstable (3 of 3)" in cli(f"{GRID} --out out").stdout
    assert len(rows(tmp_path / "out/cells.csv")) == 24
    for point in rows(tmp_path / "out/summary.csv"):
        unstable = (point["protocol"], point["load"]) == ("tdma", "0.9")
        assert (point["mean_delay"] == "") == (point["ci95"] == "") == unstable
    assert (tmp_path / "out/delay.png").read_bytes().startswith(PNG)
    cli.refuses(f"{GRID} --burst 5 --out out", "other settings")


def test_an_interrupted_sweep_resumes(cli, tmp_path):
    grid, cells = "sweep --seeds 40 --slots 60000", tmp_path / "out/cells.csv"
    sweep = cli.start(f"{grid} --out out")
    wait_for(lambda: cells.exists() and len(rows(cells)) >= 2)
    sweep.send_signal(signal.SIGINT)
    sweep.finish(status=1)
    kept = cells.read_text().splitlines()
    assert 3 <= len(kept) < 41
    kept[1] = kept[1].replace(",60000,", ",59999,")  # shows that it is not run again
    cells.write_text("\n".join(kept) + "\ncima,4,0.")
    cli(f"{grid} --out out")
    assert set(kept) <= set(cells.read_text().splitlines())
    assert sorted(int(row["seed"]) for row in rows(cells)) == list(range(1, 41))


@pytest.mark.parametrize("link", ["", "--link rs485 --slots 50"])
def test_dask_gives_identical_results(cli, tmp_path, link):
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(n_workers=2, protocol="tcp", **options) as cluster:
        cli(f"{GRID} {link} --out dask --scheduler {cluster.scheduler_address}")
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) == 24
    cli(f"{GRID} {link} --out local")
    assert rows(tmp_path / "dask/cells.csv") == rows(tmp_path / "local/cells.csv")


def test_the_paper_gives_four_figures_and_honest_verdicts(cli, tmp_path):
    said = " ".join(cli("paper --out out --slots 8000 --seeds 2").stdout.split())
    assert "holds CIMA never collides 0 collisions" in said
    assert "DOES NOT HOLD Its delay is below backoff's backoff wins at load 0.1" in said
    figures = list(tmp_path.glob("out/delay-vs-*.png"))
    assert len(figures) == 4
    assert all(f.read_bytes().startswith(PNG) and rows(f.with_suffix(".csv")) for f in figures)


def test_a_protocol_of_ones_own_runs_everywhere(cli, tmp_path):
    shutil.copy(ROOT / "examples/aloha.py", tmp_path)
    report = cli.report("run --protocol aloha:Aloha --load 0.2 --slots 3000 --capture c.pcapng")
    assert report["collisions"] > 0 and report["delivered"] > 0.95 * report["arrived"]
    assert "[collided]" in cli("decode c.pcapng").stdout
    assert "no turns" in cli("verify c.pcapng --protocol aloha:Aloha", status=1).stdout
    cli("sweep --protocols aloha:Aloha --loads 0.2 --slots 3000 --seeds 1 --out out")
    assert float(rows(tmp_path / "out/cells.csv")[0]["mean_delay"]) == report["mean_delay"]


@pytest.mark.parametrize("command", ["run", "run --link memory", "sweep --seeds 1"])
def test_a_mistake_in_a_protocol_is_named_with_its_line(cli, tmp_path, command):
    (tmp_path / "mine.py").write_text(
        "import macstack\n"
        "class Crash(macstack.Protocol):\n"
        "    def sends(self, slot, queued): return 1 / 0\n"
        "class Zero(macstack.Schedule):\n"
        "    def owner(self, slot): return slot % self.nodes\n"
    )
    line = f"{command} --slots 50 --protocol{'s' * ('sweep' in command)} mine:"
    assert "mine.py, line 3: ZeroDivisionError" in cli(line + "Crash", status=1).stderr
    cli.refuses(line + "Zero", "owner() gave 0")


def test_the_faults_of_a_scenario_are_shown_and_can_be_replaced(cli):
    sweep = f"sweep {ROOT}/examples/faulty.toml --seeds 1"
    assert "erase:rate=0.05+mishear" in cli(sweep).stdout
    assert cli(f"{sweep} --fault none").stdout.split()[-2] == "0"  # collisions


def test_an_entry_point_names_a_protocol(cli, tmp_path):
    info = tmp_path / "site/aloha-1.0.dist-info"
    info.mkdir(parents=True)
    shutil.copy(ROOT / "examples/aloha.py", info.parent)
    (info / "METADATA").write_text("Name: aloha\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[macstack.protocols]\naloha = aloha:Aloha\n")
    env = os.environ | {"PYTHONPATH": str(info.parent)}
    assert cli("run --protocol aloha --slots 300", env=env).stdout.startswith("aloha, 4 nodes")
