"""A planned deployment needs no monitor until its result is wanted."""

import contextlib

import msgspec

from agents.runtime import bundle
from launcher.deploy.plan import bundle_path
from tests.deploy.plans import agent, exit_status, plan_three_areas, running, telemetry
from tests.support import command, distance_from, read_json, until


async def test_agents_finish_without_the_monitor_and_a_new_one_writes_the_result(tmp_path):
    folder, bundles = plan_three_areas(tmp_path)
    for area, planned in bundles.items():
        wiring = msgspec.structs.replace(planned.wiring, linger_s=3.0)
        impatient = msgspec.structs.replace(planned, wiring=wiring)
        bundle_path(folder, area).write_bytes(bundle.encode(impatient))
    late, *early = bundles
    first, second = tmp_path / "first", tmp_path / "second"
    with contextlib.ExitStack() as stack:
        agents = [stack.enter_context(agent(folder, area)) for area in early]
        # With one area yet to start, the run cannot end before the monitor is killed.
        with running("rbj", "monitor", folder, "--out", first):
            await until(lambda: telemetry(first).keys() == set(early))
        agents.append(stack.enter_context(agent(folder, late)))
        assert [exit_status(process) for process in agents] == [0, 0, 0]
    assert not (first / "result.json").exists()

    done = command("rbj", "monitor", folder, "--out", second, "--no-report", cwd="/")

    assert done.returncode == 0, done.stderr
    assert distance_from(second, "ieee123-pmu", "optimum-l1") < 1e-6
    assert all(area["updates"] > 0 for area in read_json(second / "result.json")["areas"])
    assert (second / "residuals.csv").exists()
