import numpy as np
import pytest

import rbj
from launcher.problems.loading.grids import tracked_problem
from tests.metering.small_case import write_case

HEADER = "type,bus,to_bus,sigma,id,source,channel,scale\n"


def table(folder, text):
    (folder / "meters.csv").write_text(text)
    return folder / "meters.csv"


def test_a_table_without_values_can_be_tracked_but_is_no_snapshot(tmp_path):
    rows = "vm,1,,0.01,north,mqtt://127.0.0.1/a,volts,0.5\np,2,3,1\nP,2,3,2\nim,2,,1\n"
    problem = rbj.load(write_case(tmp_path), table(tmp_path, HEADER + rows), areas=2)
    tracked = tracked_problem(problem)
    assert tracked.ids == ["north", "p:2-3", "p:2-3#2", "im:2"]
    first = tracked.meters[0]
    assert (first.source, first.channel, first.scale) == ("mqtt://127.0.0.1/a", "volts", 0.5)
    volts = 110e3 / np.sqrt(3)
    assert [tracked.base(k) for k in (0, 1, 3)] == pytest.approx([volts, 1, 100e6 / 3 / volts])
    assert tracked.problem.subject.sketch().labels == list("12345")
    with pytest.raises(rbj.InputError, match=r"meters\.csv: holds no measurement with a value"):
        rbj.simulate(problem)


def test_only_tracking_minds_the_new_columns(tmp_path):
    rows = [f"{kind},{bus},1,1,twin,big" for bus in range(1, 6) for kind in ("v_re", "v_im")]
    path = table(tmp_path, "\n".join(["type,bus,value,sigma,id,scale", *rows]))
    problem = rbj.load(write_case(tmp_path), path)
    assert rbj.simulate(problem).converged
    with pytest.raises(rbj.InputError, match="line 2: scale 'big'"):
        tracked_problem(problem)
    path.write_text(path.read_text().replace("big", ""))
    with pytest.raises(rbj.InputError, match="line 3: the id 'twin' is already on line 2"):
        tracked_problem(rbj.load(write_case(tmp_path), path))


def test_synthetic_meters_give_the_rows_of_the_snapshot():
    problem = rbj.load("ieee123")
    tracked, values = tracked_problem(problem), problem.subject.readings.values
    assert tracked.ids[0] == "v_re:1" and len(set(tracked.ids)) == len(values)
    for area, part in tracked.problem.parts.items():
        rows = tracked.meterings[area].rows(part.model, values[None, tracked.meters_of[area]])
        assert rows.values[0] == pytest.approx(problem.parts[area].model.values)
        assert rows.sigmas[0] == pytest.approx(problem.parts[area].model.sigmas)
    x = problem.start + 0.01
    assert tracked.points(x[None])[0] == pytest.approx(problem.subject.points(x))
