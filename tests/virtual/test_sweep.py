"""`sweep --link`."""

import csv

import pytest

SWEEP = "sweep --link rs485 --seeds 1 --slots 150"


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_each_cell_is_the_run_with_its_settings(cli, tmp_path):
    axes = "--baud 19200,115200 --payload 8,64 --noise 0,0.0001 --loads 0.4"
    said = cli(f"{SWEEP} {axes} --out out").stdout
    assert "mean delay in ms" in said and (tmp_path / "out/delay.png").exists()
    cells = rows_of(tmp_path / "out/cells.csv")
    assert len({cell["mean_delay_ms"] for cell in cells}) == len(cells) == 8
    run = "--baud 19200 --payload 64 --noise 0.0001 --load 0.4 --slots 150"
    report = cli.report(f"run --link rs485 --virtual-time {run}")
    [cell] = [
        c for c in cells if (c["baud"], c["payload"], c["noise"]) == ("19200", "64", "0.0001")
    ]
    assert float(cell["mean_delay_ms"]) == report["mean_delay_ms"]
    rate = report["delivered"] / report["virtual_seconds"]
    assert float(cell["packets_a_second"]) == pytest.approx(rate, abs=0.001)
    cli.refuses(f"sweep --link radio --seeds 1 --slots 150 {axes} --out out", "other settings")


def test_it_shows_how_many_sensors_fit(cli):
    """At 9600 baud, a beacon and a packet take 52 ms."""
    flags = "--baud 9600 --interval 1s --nodes 6,40 --protocols cima-group --seeds 1 --slots 400"
    *_, few, many = cli(f"sweep --link rs485 {flags}").stdout.splitlines()
    packets_a_second = float(few.split()[8])
    assert packets_a_second == pytest.approx(5, abs=0.25)
    assert "unstable" not in few and "unstable" in many


def test_on_radios_the_baud_rate_is_the_air_rate(cli, tmp_path):
    cli("sweep --link radio --baud 2400,24000 --loads 0.3 --seeds 1 --slots 100 --out out")
    slow, fast = (float(row["mean_delay_ms"]) for row in rows_of(tmp_path / "out/summary.csv"))
    assert 8 < slow / fast < 11


def test_the_axes_of_a_link_need_one(cli):
    cli.refuses("sweep --baud 9600", "--baud needs --link")
    cli.refuses(f"{SWEEP} --payload 16,2000", "payload must be")
