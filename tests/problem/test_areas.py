import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from launcher.files.errors import InputError
from launcher.problems.areas import assign_areas

LABELS = ["7", "2", "Mill"]
EDGES = np.array([[0, 1], [1, 2]])


def from_file(folder, content, **options):
    (folder / "areas.csv").write_bytes(content.encode())
    areas, names = assign_areas(LABELS, EDGES, folder / "areas.csv", 0, **options)
    return areas.tolist(), names


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("bus,area\nMill,0\n2,40\n7,40\n", ([40, 40, 0], {})),
        ("Area;Bus\n0,0;MILL\n40,0;2\n040;7.0\n40;7\n", ([40, 40, 0], {})),
        ("bus,area\n7,North\n2,north\nMill,3\n", ([1, 1, 2], {1: "North", 2: "3"})),
        ("bus,area\n7,1000000\n2,1\nMill,1\n", ([1, 2, 2], {1: "1000000", 2: "1"})),
    ],
)
def test_numbers_are_kept_as_ids_and_words_become_names(tmp_path, content, expected):
    assert from_file(tmp_path, content) == expected


def test_a_file_may_use_aliases_and_list_ignored_buses(tmp_path):
    content = "bus,area\n7,1\n2b,2\nMill,2\nsource,\n"
    assert from_file(tmp_path, content, aliases={"2b": 1}, ignored=["source"]) == ([1, 2, 2], {})


@pytest.mark.parametrize("heading", ["sensor", "bus"])
def test_the_first_column_is_named_after_the_noun(tmp_path, heading):
    assert from_file(tmp_path, f"{heading},area\n7,1\n2,1\nMill,2", noun="sensor")[0] == [1, 1, 2]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("7,1\nMil,1", "line 3: unknown bus 'Mil'; did you mean 'Mill'"),
        ("7,", "line 2: bus '7' has no area"),
        ("7,1", "gives no area for buses '2', 'Mill'"),
        ("7,1\n7,2", "line 3: bus '7' is in area '2' here, but line 2 puts it in area '1'"),
        ("2,1\n2b,2", "line 2 puts '2', which cannot be parted from it, in area '1'"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        from_file(tmp_path, "bus,area\n" + rows, aliases={"2b": 1})


def test_counts():
    assert assign_areas(LABELS, EDGES, None, 0)[0].tolist() == [1, 1, 1]
    assert assign_areas(LABELS, EDGES, 3, 0)[0].tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="more areas than buses"):
        assign_areas(LABELS, EDGES, 4, 0)
    with pytest.raises(InputError, match="at least 1"):
        assign_areas(LABELS, EDGES, 0, 0)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.lists(st.text(max_size=25) | st.text("019.²-", max_size=25), min_size=3, max_size=3))
def test_any_names_give_areas_or_a_clear_error(tmp_path_factory, names):
    rows = "".join(f"{label},{name}\n" for label, name in zip(LABELS, names, strict=True))
    try:
        areas, _ = from_file(tmp_path_factory.getbasetemp(), "bus,area\n" + rows)
    except InputError as error:
        assert "areas.csv" in str(error)
    else:
        assert len(areas) == 3
        assert 0 <= min(areas) <= max(areas) <= 999_999
