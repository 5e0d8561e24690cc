"""MATPOWER cases in MAT-files, as `savecase` and pandapower's `to_mpc` write them."""

import re
import struct
import warnings
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.files.text import MAX_FILE_BYTES, listed, read_bytes, read_text
from launcher.grid.case import Branches, build_grid
from launcher.grid.model import Grid
from launcher.inputs.formats.matpower.case_file import case_tables
from launcher.inputs.formats.matpower.statements import Workspace

TABLES = "baseMVA", "bus", "gen", "branch", "dcline", "bus3p"
# What pandapower adds to a case, and a MATPOWER branch cannot express.
FOREIGN = "tcsc", "branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"
HEADER_BYTES, COMPRESSED = 128, 15
OCTAVE_VALUE = re.compile(
    r"^# name: (\w+)\n# type: (?:scalar|matrix\n# rows: (\d+)\n# columns: \d+)\n([^#]*)", re.M
)


def read_mat(path: Path) -> Grid:
    data = read_bytes(path)
    case = _octave_case(path) if data.startswith(b"# Created by") else _matlab_case(data, path)
    for name in FOREIGN:
        if name in case and (np.abs(_numbers(case, name, path)) > 1e-12).any():
            raise InputError(
                f"has pandapower's {name}, which a MATPOWER case cannot express; save the network"
                " with pandapower.to_json",
                path,
            )
    fields = {name: _numbers(case, name, path) for name in TABLES if name in case}
    base_mva, buses, branches = case_tables(Workspace(fields), path)
    return build_grid(path.stem, base_mva, buses, _with_iron_losses(branches, case, path), path)


def _matlab_case(data: bytes, path: Path) -> dict[str, Any]:
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("is a MAT-file of version 7.3; save it again with the option -v7", path)
    try:
        _limit_unpacking(data, path)
        with warnings.catch_warnings(action="ignore"):
            variables: dict[str, Any] = loadmat(str(path), appendmat=False, simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # scipy raises many kinds for a damaged file
        raise InputError(f"is not a whole MAT-file ({str(error)[:100]})", path) from None
    cases = {
        name: value
        for name, value in variables.items()
        if isinstance(value, dict) and {"bus", "branch"} <= value.keys()
    }
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"holds several cases, {listed(list(cases))}; save one as mpc", path)
    # A case of version 1 is loose variables.
    return cases.get("mpc") or next(iter(cases.values()), variables)


def _limit_unpacking(data: bytes, path: Path) -> None:
    tag = struct.Struct("<II" if data[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">II")
    start, room = HEADER_BYTES, MAX_FILE_BYTES
    while start + tag.size <= len(data):
        kind, length = tag.unpack_from(data, start)
        start += tag.size + length
        if kind == COMPRESSED:
            room -= len(zlib.decompressobj().decompress(data[start - length : start], room + 1))
        if room < 0:
            raise InputError(f"unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MB", path)


def _octave_case(path: Path) -> dict[str, Any]:
    """Under Octave, `savecase` writes text. A struct's fields follow it as variables do."""
    case: dict[str, Any] = {}
    for name, rows, numbers in OCTAVE_VALUE.findall(read_text(path)):
        if name in TABLES and name not in case and numbers.strip():
            try:
                case[name] = np.array(numbers.split(), float).reshape(int(rows or 1), -1)
            except ValueError:
                raise InputError(f"{name} is not a whole table of numbers", path) from None
    return case


def _numbers(case: dict[str, Any], name: str, path: Path) -> Floats:
    table = np.asarray(case[name])
    if not table.size:
        return np.empty((0, 0))
    # Older versions of pandapower keep real numbers in complex tables.
    if table.ndim > 2 or table.dtype.kind not in "biufc" or np.nan_to_num(table.imag).any():
        raise InputError(f"mpc.{name} is not a table of real numbers", path)
    return np.atleast_2d(table.real.astype(np.float64))


def _with_iron_losses(branches: Branches, case: dict[str, Any], path: Path) -> Branches:
    """pandapower lists these apart, and for the branches that it has left out as well."""
    if "branch_g" not in case:
        return branches
    conductances, internal = _numbers(case, "branch_g", path).ravel(), case.get("internal")
    if isinstance(internal, dict) and np.size(internal.get("branch_is", ())) == len(conductances):
        conductances = conductances[_numbers(internal, "branch_is", path).ravel() != 0]
    if len(conductances) != len(branches.buses) or not np.isfinite(conductances).all():
        raise InputError("mpc.branch_g does not hold a number for each branch", path)
    return replace(branches, charging=branches.charging - 1j * conductances)
