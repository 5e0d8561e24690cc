"""Files that a release wrote or read still open. Add a folder for a new format; never edit one."""

import shutil
from pathlib import Path

import pytest

import rbj
from agents.free.peer import Peer
from agents.runtime import bundle
from agents.runtime.peers import new_peer
from agents.tree import wire
from launcher.deploy.hosts import read_hosts
from launcher.deploy.plan import job_of, read_plan
from tests.support import ROOT, command, read_csv, read_json

WITH_PLANS = sorted(plan.parent for plan in ROOT.glob("tests/data/released/*/plan.json"))


@pytest.fixture(params=WITH_PLANS, ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "stored"))
    return Path.cwd()


def stored_magnitudes():
    return [float(row["vm"]) for row in read_csv(Path("run/estimate.csv"))]


def test_input_files_give_the_stored_result(stored):
    result = rbj.simulate(rbj.load("ring.m", "measurements.csv", "areas.csv"), netem="faults.toml")
    assert result.estimate["vm"] == pytest.approx(stored_magnitudes(), abs=1e-7)
    assert [area.restarts for area in result.areas] == [0, 1]
    assert [host.name for host in read_hosts(stored / "lab.toml")] == ["bench-1"]


def test_a_run_folder_gives_its_report(stored):
    assert command("rbj", "report", "run").returncode == 0
    assert (
        read_json(stored / "run/result.json")["reason"] in (stored / "run/report.html").read_text()
    )


def test_bundles_solve_their_problem(stored):
    bundles = [bundle.read(stored / f"bundle-{area}.json") for area in (1, 2)]
    first, second = peers = [Peer(each.task, each.run, each.schedule, 0) for each in bundles]
    for tick in range(200):
        first.offer(2, second.transmit(), tick / 100)
        second.offer(1, first.transmit(), tick / 100)
        for peer in peers:
            peer.receive(tick / 100)
            peer.update()
    assert first.state == second.state == "converged"
    for magnitude in stored_magnitudes():
        assert min(abs(magnitude - value) for value in [*first.x, *second.x]) < 1e-7


def test_a_plan_gives_back_its_job(stored):
    assert job_of(read_plan(stored)).run == read_json(stored / "bundle-1.json")["run"]


def test_a_sweep_resumes_with_its_runs(stored):
    runs = (stored / "sweep/runs.jsonl").read_bytes()
    flags = ["--topology", "ring.m", "--areas", 2, "--runs", 2, "--rounds", 5, "--out", "sweep"]
    assert command("rbj", "sweep", *flags).returncode == 0
    assert (stored / "sweep/runs.jsonl").read_bytes() == runs
    assert len(read_csv(stored / "sweep/runs.csv")) == 2


@pytest.fixture
def passes(tmp_path, monkeypatch):
    """A plan that works in passes, made from the inputs of the first release."""
    released = ROOT / "tests/data/released"
    monkeypatch.chdir(shutil.copytree(released / "1", tmp_path / "stored"))
    return shutil.copytree(released / "2/passes", Path.cwd(), dirs_exist_ok=True)


def test_bundles_of_passes_solve_their_problem(passes):
    bundles = [bundle.read(passes / f"bundle-{area}.json") for area in (1, 2)]
    assert job_of(read_plan(passes)).run == bundles[0].run
    peers = {each.task.id: new_peer(each.task, each.run, each.schedule, 0) for each in bundles}
    for tick in range(200):
        for area, peer in peers.items():
            for receiver, frame, _ in peer.packets(tick / 100):
                peers[receiver].offer(area, frame, tick / 100)
            peer.receive(tick / 100)
            peer.update()
    assert peers[1].state == peers[2].state == "converged"
    for magnitude in stored_magnitudes():
        assert min(abs(magnitude - value) for value in [*peers[1].x, *peers[2].x]) < 1e-7


def test_a_stored_packet_of_passes_is_read_and_written_alike(passes):
    frame = (passes / "packet.bin").read_bytes()
    packet = wire.decode(frame)
    assert frame.startswith(wire.topic(1)) and wire.encode(packet) == frame
    assert [(parcel.frame, parcel.step) for parcel in packet.parcels(0)] == [(-1, 0), (0, 0)]
