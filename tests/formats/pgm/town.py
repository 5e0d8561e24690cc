"""A small dataset with every kind of component, and what power-grid-model itself makes of one."""

import json

import numpy as np
import pytest

from launcher.job.settings import Settings
from launcher.job.tracking import job_for
from launcher.run.simulator import simulate
from launcher.run.tracker import Audience
from tests.formats.comparing import phasors

ON = {"from_status": 1, "to_status": 1}
WIRE = {"r1": 0.4, "x1": 0.3, "c1": 2e-6, "tan1": 0.01, "r0": 1.1, "x0": 0.9, "c0": 1e-6, "tan0": 0}
TAPS = {"tap_pos": 2, "tap_min": -4, "tap_max": 6, "tap_nom": 1, "tap_size": 150}


def branch(key, first, second, **values):
    return {"id": key, "from_node": first, "to_node": second, **ON, **values}


def appliance(key, node, p, q, kind=0):
    return {"id": key, "node": node, "status": 1, "type": kind, "p_specified": p, "q_specified": q}


def town(transformer=None, three_windings=None, link=True):
    """The first two change attributes. power-grid-model cannot estimate across the link."""
    pairs = ["aa", "ba", "bb", "ca", "cb", "cc", "na", "nb", "nc", "nn"]
    cable = {f"r_{pair}": 0.3 if pair[0] == pair[1] else 0.04 for pair in pairs}
    # Phases a and b are alike, since power-grid-model's average counts bc in the place of ac.
    ohms = [0.5, 0.14, 0.5, 0.11, 0.11, 0.52, 0.1, 0.1, 0.13, 0.6]
    cable |= {f"x_{pair}": value for pair, value in zip(pairs, ohms, strict=True)}
    two = {"u1": 10300, "u2": 420, "sn": 1e6, "uk": 0.05, "pk": 7e3, "i0": 0.004, "p0": 900}
    two |= {"winding_from": 2, "winding_to": 1, "clock": 5, "tap_side": 0, **TAPS}
    two |= {"uk_min": 0.045, "uk_max": 0.06, "pk_min": 6e3, "pk_max": 9e3}
    two |= {"r_grounding_from": 3, "x_grounding_to": 0.01}
    three = {"id": 21, "node_1": 7, "node_2": 1, "node_3": 8, "u1": 52e3, "u2": 10.4e3, "u3": 6.1e3}
    three |= {"status_1": 1, "status_2": 1, "status_3": 1, "sn_1": 30e6, "sn_2": 25e6, "sn_3": 8e6}
    three |= {"uk_12": 0.11, "uk_13": 0.07, "uk_23": 0.03, "pk_12": 9e4, "pk_13": 3e4, "pk_23": 2e4}
    three |= {"i0": 0.002, "p0": 2e4, "winding_1": 1, "winding_2": 1, "winding_3": 2, **TAPS}
    three |= {"clock_12": 0, "clock_13": 11, "tap_side": 0, "uk_12_max": 0.12, "r_grounding_2": 2}
    volts = {7: 50e3, 1: 10e3, 2: 10e3, 3: 10e3, 4: 10e3, 5: 10e3, 6: 400, 8: 6e3, 9: 10e3}
    shunt = {"status": 1, "g1": 1e-4, "b1": 2e-3, "g0": 2e-4, "b0": 1e-3}
    return {
        "node": [{"id": key, "u_rated": value} for key, value in volts.items()],
        "line": [
            branch(10, 1, 2, **WIRE),
            branch(11, 2, 3, **WIRE),
            branch(12, 1, 3, **WIRE),
            branch(13, 1, 4, **WIRE, to_status=0),
            branch(14, 9, 4, **WIRE, to_status=0),
            *[branch(16, 4, 5, **WIRE)] * (not link),
        ],
        "asym_line": [branch(15, 3, 4, **cable, c0=4e-7, c1=9e-7)],
        "link": [branch(16, 4, 5)] * link,
        "transformer": [branch(20, 5, 6, **two | (transformer or {}))],
        "three_winding_transformer": [three | (three_windings or {})],
        "shunt": [
            {"id": 30, "node": 3, **shunt},
            {"id": 31, "node": 6, **shunt, "g0": 0.5},
            {"id": 32, "node": 8, **shunt},
        ],
        "source": [
            {
                "id": 40,
                "node": 7,
                "status": 1,
                "u_ref": 1.03,
                "u_ref_angle": 0.2,
                "sk": 8e8,
                "z01_ratio": 2,
            }
        ],
        "sym_load": [
            appliance(41, 3, 9e5, 2e5, 2),
            appliance(42, 6, 2e5, 5e4, 1),
            appliance(43, 8, 1e6, 0, 1),
        ],
        "asym_load": [appliance(44, 4, [2e5, 1e5, 1.5e5], [3e4, 5e4, 0])],
        "sym_gen": [appliance(45, 3, 3e5, 0), appliance(46, 2, 1e6, 0) | {"status": 0}],
        "asym_gen": [appliance(47, 1, [1e5, 0, 5e4], [0, 0, 1e4])],
    }


def write(path, data, kind="input"):
    header = {"version": "1.0", "type": kind, "is_batch": isinstance(data, list), "attributes": {}}
    path.write_text(json.dumps(header | {"data": data}))
    return path


def by_library(path, calculation, phases, batch=None, **options):
    library = pytest.importorskip("power_grid_model")
    from power_grid_model.utils import json_deserialize_from_file as load

    options = {"calculation_method": "newton_raphson", "error_tolerance": 1e-11, **options}
    return getattr(library.PowerGridModel(load(path)), f"calculate_{calculation}")(
        symmetric=phases == 1, max_iterations=200, update_data=batch and load(batch), **options
    )


def voltages_of(nodes):
    """Flat, with the first node at 0°, and NaN where there is no supply."""
    voltages = phasors(nodes["u_pu"], np.degrees(nodes["u_angle"])).ravel()
    return np.where(voltages == 0, np.nan, voltages * abs(voltages[0]) / voltages[0])


def tracked_voltages(problem, series):
    """Frames × terminals, from the simulator."""
    blocks = []
    job = job_for(problem, Settings.of(cost="wls", series=series))
    simulate(job, audience=Audience([blocks.append]))
    return np.concatenate([block.points for block in blocks]) @ [1, 1j]


def with_sensors(data, solved, form, seed, noise=1.0):
    """Add sensors of every type, with the solved values and noise. Each has its own sigma."""
    random, keys = np.random.default_rng(seed), iter(range(100, 999))
    results = {int(row["id"]): row for table in solved.values() for row in table}

    def sensor(target, **parts):
        made = {"id": next(keys), "measured_object": target}
        for name, (value, sigma) in parts.items():
            sigma *= random.uniform(0.5, 2)
            read = value + noise * sigma * random.standard_normal(np.shape(value))
            made |= {f"{name}_measured": read.tolist(), f"{name}_sigma": sigma}
        return made

    def power(target, kind, side=""):
        made = sensor(target, **{part: (results[target][part + side], 3e3) for part in "pq"})
        if form == "asym":
            made |= {
                f"{part}_sigma": [made[f"{part}_sigma"] * k for k in (1, 1.5, 2)] for part in "pq"
            }
        if target % 2:
            made["power_sigma"] = float(np.mean([made.pop("p_sigma"), made.pop("q_sigma")]))
        return made | {"measured_terminal_type": kind}

    voltages = [
        sensor(key, u=(results[key]["u"], np.mean(results[key]["u"]) / 500)) for key in (7, 2, 6, 6)
    ]
    places = [(10, 0, "_from"), (12, 1, "_to"), (15, 0, "_from"), (20, 1, "_to")]
    places += [(21, 6, "_1"), (21, 7, "_2"), (21, 8, "_3"), (40, 2), (30, 3), (41, 4), (41, 4)]
    places += [(45, 5), (3, 9), (42, 4), (43, 4), (44, 4), (47, 5), (46, 5)]
    powers = [power(*place) for place in places]
    return data | {f"{form}_voltage_sensor": voltages, f"{form}_power_sensor": powers}


def with_current_sensor(data, solved, form, local, error=1.02):
    """On line 11, at node 2. Global angles need a voltage angle, so that node's is read too."""
    line, angle = solved["line"][1], solved["node"]["u_angle"][2]
    lag = np.arctan2(line["q_from"], line["p_from"])
    sensor = {"id": 99, "measured_object": 11, "measured_terminal_type": 0, "i_sigma": 0.2}
    sensor |= {"angle_measurement_type": int(not local), "i_angle_sigma": 0.02}
    sensor["i_measured"] = (line["i_from"] * error).tolist()
    sensor["i_angle_measured"] = ((lag if local else angle - lag) + error - 1).tolist()
    if not local:
        data[f"{form}_voltage_sensor"][1]["u_angle_measured"] = angle.tolist()
    return data | {f"{form}_current_sensor": [sensor]}
