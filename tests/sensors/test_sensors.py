import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rbj
from launcher.files.errors import InputError
from launcher.grid.model import components
from launcher.problems.sensors.localisation import load_sensor_problem

HEADER = "sensor,to_sensor,x,y,z,sigma\n"


def load(folder, rows, areas=None):
    (folder / "sensors.csv").write_bytes((HEADER + rows).encode())
    return load_sensor_problem(folder / "sensors.csv", areas, seed=0)


def least_squares(problem):
    """The optimum of the areas' own models, stacked into one dense system."""
    matrices, sides = [], []
    for part in problem.parts.values():
        z = np.zeros((1, len(part.columns)))
        (residuals,), (entries,) = part.model.linearise_frames(z, part.model.own_rows, False)
        rows, columns = part.model.pattern
        matrices.append(np.zeros((len(residuals), len(problem.start))))
        matrices[-1][rows, part.columns[columns]] = entries
        sides.append(-residuals)
    return np.linalg.lstsq(np.vstack(matrices), np.concatenate(sides))[0]


def test_the_default_network_has_400_connected_sensors_in_13_areas():
    problem = load_sensor_problem(None, None, seed=0)
    assert (len(problem.start), len(problem.parts), problem.built_in) == (800, 13, True)
    assert not components(400, np.array(problem.subject.sketch().edges)).any()
    assert all(part.own % 2 == part.model.count % 2 == 0 for part in problem.parts.values())


@pytest.mark.parametrize("dimensions", [2, 3])
def test_synthetic_noise_is_as_stated_and_the_optimum_is_near_the_truth(dimensions):
    problem = load_sensor_problem(None, 4, 1, sensors=100, anchors=3, dimensions=dimensions)
    subject = problem.subject
    residuals = subject.fit(subject.truth.ravel(), trusted=True).residuals
    assert np.std(residuals["residual"]) == pytest.approx(1, abs=0.1)
    assert np.abs(subject.points(least_squares(problem)) - subject.truth).max() < 0.6


def test_a_vector_runs_from_the_sensor_to_its_target(tmp_path):
    problem = load(tmp_path, "gate,,10,20,,0.1\ngate,mast,3,4,,1\nshed,mast,1,-1,,1\n", areas=2)
    table = problem.subject.estimate(least_squares(problem))
    assert list(table) == ["sensor", "area", "x", "y"]
    assert table["sensor"] == ["gate", "mast", "shed"]
    assert [*table["x"], *table["y"]] == pytest.approx([10, 13, 12, 20, 24, 25])
    assert not problem.built_in


def test_one_sensor_may_be_spelt_in_several_ways(tmp_path):
    problem = load(tmp_path, "Tür,,0,0,,1\ntu\u0308r,2.0,1,1,,1\n2,TÜR,-1,-1,,1\n")
    assert len(problem.subject.sketch().labels) == 2


def test_400_sensors_with_one_anchor_converge_in_60_rounds_at_30_percent_loss():
    result = rbj.simulate(rbj.load("sensors"), cost="wls", loss=0.3, rounds=60, verify=True)
    assert (result.status, len(result.areas)) == ("converged", 13)
    assert result.distance < 1e-6


def test_the_start_is_the_mean_of_the_anchors_in_three_dimensions(tmp_path):
    problem = load(tmp_path, "a,,0,0,0,1\nb,,2,4,6,1\na,c,1,1,1,1\nb,c,,,,\n")
    assert problem.start.tolist() == [1, 2, 3] * 3
    assert "line 5: skipped" in problem.notes[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("", "holds no measurements"),
        ("a,b,1,1,,1", "has no anchor"),
        ("a,,0,0,,1\nb,c,1,1,,1", "links an anchor to 'b', 'c'"),
        ("a,,0,0,,1\na,b,,,,", "links an anchor to 'b'"),
        ("a,a,0,0,,1", "line 2: sensor 'a' is measured from itself"),
        (",a,0,0,,1", "line 2: the sensor is not named"),
        ("a,,0,0,,0", "line 2: sigma must be a positive number, not '0'"),
        ("a,,0,0,,1e-200", "line 2: sigma must lie between"),
        ("a,,1e200,0,,1", "line 2: x is beyond the limit"),
        ("a,,0,0,0,1\na,b,1,1,,1", "line 3: z is empty"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, rows)


@pytest.mark.parametrize("options", [{"sensors": 1}, {"anchors": 0}, {"dimensions": 4}])
def test_an_impossible_network_is_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        load_sensor_problem(None, None, 0, **options)


names = st.sampled_from(["a", "b", "", ""])
numbers = st.sampled_from(["1", "1", "0.5", "2", "-3", "", "nan", "1e308", "x"])
rows = st.tuples(names, names, numbers, numbers, numbers, numbers).map(",".join)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.text() | st.lists(rows, max_size=3).map(lambda lines: "\n".join(["a,,0,0,0,1", *lines])))
def test_any_text_gives_a_problem_or_a_clear_error(tmp_path_factory, text):
    try:
        problem = load(tmp_path_factory.getbasetemp(), text)
    except InputError as error:
        assert "sensors.csv" in str(error)
    else:
        assert np.isfinite(least_squares(problem)).all()
