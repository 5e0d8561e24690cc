"""MATPOWER cases in MAT-files give the grid that the same case gives as text."""

import numpy as np
import pytest
from scipy.io import savemat

from launcher.files.errors import InputError
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.formats.matpower import mat_file
from launcher.inputs.formats.matpower.statements import read_workspace
from tests.support import CASES


def fields_of(name):
    path = CASES / f"{name}.m"
    fields = read_workspace(path.read_text(), path).fields
    return {key: fields[key] for key in ("baseMVA", "bus", "gen", "branch")}


def as_struct(path, fields):
    extras = {"version": "2", "bus_name": np.array(["a", "b"], object)}
    savemat(path, {"baseMVA": fields["baseMVA"], "mpc": fields | extras}, do_compression=True)


def as_octave_text(path, fields):
    lines = ["# Created by Octave 8.4.0", "# name: mpc", "# type: scalar struct", "# length: 4"]
    for name, table in fields.items():
        shape = "matrix\n# rows: {}\n# columns: {}".format(*table.shape)
        lines += [f"# name: {name}", f"# type: {'scalar' if table.size == 1 else shape}"]
        lines += [" " + " ".join(map(repr, row)) for row in table.tolist()] + ["", ""]
    path.write_text("\n".join(lines))


@pytest.mark.parametrize("name", ["case14", "case33bw"])
@pytest.mark.parametrize(
    "save",
    [as_struct, as_octave_text, savemat, lambda path, fields: savemat(path, {"results": fields})],
)
def test_a_saved_case_is_the_same_grid(tmp_path, name, save):
    save(tmp_path / "saved.mat", fields_of(name))
    saved, text = load_grid(str((tmp_path / "saved.mat").rename(tmp_path / "x"))), load_grid(name)
    assert saved.terminals.buses == text.terminals.buses
    assert (saved.ends.currents != text.ends.currents).nnz == 0
    assert (saved.state == text.state).all()


def test_pandapowers_export_keeps_its_iron_losses(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    from pandapower.converter.matpower import to_mpc

    net = pandapower.create_empty_network()
    high, middle, low = (pandapower.create_bus(net, kv) for kv in (20, 20, 0.4))
    pandapower.create_ext_grid(net, high)
    for in_service in (False, True):
        pandapower.create_line(net, high, middle, 2, "NAYY 4x50 SE", in_service=in_service)
    pandapower.create_transformer(net, middle, low, "0.4 MVA 20/0.4 kV")
    pandapower.create_load(net, low, 0.2, 0.05)
    to_mpc(net, str(tmp_path / "net.mat"), init="flat")
    pandapower.runpp(net, numba=False, tolerance_mva=1e-11)
    wanted = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    assert np.abs(load_grid(str(tmp_path / "net.mat")).state - wanted).max() < 1e-9


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"x": 1.0}, "gives no mpc.baseMVA"),
        ({"a": fields_of("case9"), "b": fields_of("case9")}, "several cases, 'a', 'b'"),
        ({"mpc": fields_of("case9") | {"bus": "text"}}, "mpc.bus is not a table of real numbers"),
        ({"mpc": fields_of("case9") | {"branch_x_asym": np.ones(9)}}, "branch_x_asym"),
    ],
)
def test_what_is_no_case_is_refused(tmp_path, variables, message):
    savemat(tmp_path / "x.mat", variables)
    with pytest.raises(InputError, match=message):
        load_grid(str(tmp_path / "x.mat"))


def test_damaged_and_oversized_files_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "x.mat"
    as_struct(path, fields_of("case14"))
    whole = path.read_bytes()
    monkeypatch.setattr(mat_file, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        load_grid(str(path))
    monkeypatch.undo()
    for data, message in [
        (whole[:400], "not a whole"),
        (b"", "not a whole"),
        (b"MATLAB 7.3", "-v7"),
    ]:
        path.write_bytes(data)
        with pytest.raises(InputError, match=message):
            load_grid(str(path))
