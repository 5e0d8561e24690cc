"""Run an OpenDSS model, in a process of its own, and write down the solved circuit.

The engine has one circuit for the whole process, changes the working folder, prints, and can
crash. A process of its own keeps all of that away from the caller.
"""

import os
import signal
import sys
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from agents.arrays import Complexes, from_plain, to_plain
from launcher.files.errors import InputError
from launcher.inputs.formats.opendss.script import ScriptReader

TIMEOUT_S = 300
RESULT_NAME, CHANGES_NAME = "circuit.msgpack", "changes.msgpack"
NETWORK_CLASSES = {"line", "transformer", "autotrans", "capacitor", "reactor", "fault"}
# The engine's own default of 1e-4 is far coarser than an estimate.
TOLERANCES = 1e-8, 1e-12
POWER_FLOW_MODES = {"snap", "daily", "yearly", "dutycycle", "time"}


class Bus(msgspec.Struct):
    name: str
    base_volts: float
    conductors: list[int]
    volts: Complexes
    position: tuple[float, float] | None


class CktElement(msgspec.Struct):
    """Each list runs over the conductors of every terminal in turn. Conductor 0 is the ground."""

    name: str
    terminals: int
    buses: list[str]
    conductors: list[int]
    closed: list[bool]
    # The primitive admittance matrix, by columns; empty unless the element is part of the network.
    siemens: Complexes
    # In a transformer, the tap of each conductor's winding.
    taps: list[float]


class Circuit(msgspec.Struct):
    buses: list[Bus]
    elements: list[CktElement]
    regulated: bool
    notes: list[str]
    included: list[bytes]  # the paths of the scripts and data files that the master file led to
    # Branches that are not enabled, as open ones with no admittance.
    disabled: list[CktElement]


class Changes(msgspec.Struct):
    """Elements to enable, with the conductors and taps to give them once the controls are held."""

    elements: list[CktElement] = []
    # Without a power flow, the base voltages are worked out afresh instead.
    solve: bool = True


def run(script: Path, scratch: Path, changes: Changes) -> Circuit:
    from opendssdirect import DSSException, dss

    os.chdir(scratch)
    for permission in "AllowEditor", "AllowForms", "AllowDOScmd":
        getattr(dss.Basic, permission)(False)
    dss.Basic.DataPath(str(scratch))
    lists = dss.Executive
    commands = [lists.Command(k + 1).lower() for k in range(lists.NumCommands())]
    options = [lists.Option(k + 1).lower() for k in range(lists.NumOptions())]
    reader = ScriptReader(commands, options, scratch)
    for command in reader.read(script):
        try:
            dss.Text.Command(command.text)
        except DSSException as error:
            raise InputError(_complaint(error), command.file, command.line) from None
    if not dss.Basic.NumCircuits():
        raise InputError("defines no circuit; give the model's master file", script)
    try:
        regulated = _solve(dss, script)
        included = [bytes(path) for path in reader.included]
        if changes.elements:
            _change(dss, changes, script)
        enabled, disabled = _elements(dss)
        return Circuit(_buses(dss), enabled, regulated, reader.notes, included, disabled)
    except DSSException as error:
        raise InputError(_complaint(error), script) from None


def _complaint(error: Exception) -> str:
    return "OpenDSS says: " + " ".join(str(error.args[-1]).split())[:300]


def _solve(dss: Any, script: Path) -> bool:
    """Let the controls settle, then hold them and refine. Whether any control was at work."""
    solution = dss.Solution
    if solution.ModeID().lower() not in POWER_FLOW_MODES:
        dss.Text.Command("set mode=snapshot")
    controls = dss.RegControls.First() or dss.CapControls.First()
    regulated = bool(controls) and solution.ControlMode() >= 0
    solution.MaxIterations(max(solution.MaxIterations(), 200))
    solution.SolveSnap()
    dss.Text.Command("set controlmode=off")
    settled = []
    for tolerance in TOLERANCES:
        solution.Convergence(tolerance)
        solution.SolveSnap()
        settled.append(solution.Converged())
    # The finer tolerance may lie below rounding error, so it is tried but not required.
    if not any(settled) or not np.isfinite(dss.Circuit.AllBusVolts()).all():
        raise InputError("OpenDSS's power flow does not converge on this model", script)
    return regulated


def _change(dss: Any, changes: Changes, script: Path) -> None:
    active = dss.CktElement
    for element in changes.elements:
        dss.Circuit.SetActiveElement(element.name)
        active.Enabled(True)
        width = len(element.closed) // element.terminals
        for place, closed in enumerate(element.closed):
            (active.Close if closed else active.Open)(place // width + 1, place % width + 1)
        for winding, tap in enumerate(element.taps[::width], 1):
            dss.Transformers.Name(element.name.partition(".")[2])
            dss.Transformers.Wdg(winding)
            dss.Transformers.Tap(tap)
    if changes.solve:
        _solve(dss, script)
    else:
        dss.Text.Command("calcvoltagebases")


def _complexes(pairs: list[float]) -> Complexes:
    return np.array(pairs, np.float64).view(np.complex128)


def _buses(dss: Any) -> list[Bus]:
    buses, bus = [], dss.Bus
    for index in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(index)
        if bus.NumNodes():
            position = (bus.X(), bus.Y()) if bus.Coorddefined() else None
            conductors, volts = list(map(int, bus.Nodes())), _complexes(bus.Voltages())
            buses.append(Bus(bus.Name(), 1000 * bus.kVBase(), conductors, volts, position))
    return buses


def _elements(dss: Any) -> tuple[list[CktElement], list[CktElement]]:
    """The network's elements and all that inject current; and then those that are not enabled."""
    enabled, disabled = [], []
    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveClass(kind := name.partition(".")[0].lower())
        if dss.ActiveClass.ActiveClassParent() in ("TControlClass", "TMeterClass"):
            continue
        dss.Circuit.SetActiveElement(name)
        if dss.CktElement.Enabled():
            enabled.append(_element(dss, name.lower(), kind in NETWORK_CLASSES))
        elif kind in NETWORK_CLASSES:
            disabled.append(_disabled_element(dss, name.lower()))
    return enabled, disabled


def _element(dss: Any, name: str, is_network: bool) -> CktElement:
    element = dss.CktElement
    terminals, width = range(element.NumTerminals()), range(element.NumConductors())
    return CktElement(
        name=name,
        terminals=len(terminals),
        buses=[bus.partition(".")[0].lower() for bus in element.BusNames() for _ in width],
        conductors=list(map(int, element.NodeOrder())),
        closed=[not element.IsOpen(t + 1, c + 1) for t in terminals for c in width],
        siemens=_complexes(element.YPrim() if is_network else []),
        taps=_taps(dss, name, len(width)),
    )


def _disabled_element(dss: Any, name: str) -> CktElement:
    """The engine has not numbered its conductors, so they are read from the names of its buses."""
    element, buses, conductors = dss.CktElement, [], []
    width, phases = element.NumConductors(), element.NumPhases()
    usual = [k + 1 if k < phases else 0 for k in range(width)]
    for bus, *given in (text.lower().split(".") for text in element.BusNames()):
        numbers = [int(number) for number in given if number.isdecimal() and len(number) < 9]
        buses += [bus] * width
        conductors += (numbers + usual[len(numbers) :])[:width]
    closed, siemens = [False] * len(buses), np.zeros(len(buses) ** 2, complex)
    taps = _taps(dss, name, width)
    return CktElement(name, len(buses) // width, buses, conductors, closed, siemens, taps)


def _taps(dss: Any, name: str, width: int) -> list[float]:
    kind, _, own_name = name.partition(".")
    if kind != "transformer":
        return []
    dss.Transformers.Name(own_name)
    taps = []
    for winding in range(dss.Transformers.NumWindings()):
        dss.Transformers.Wdg(winding + 1)
        taps += [dss.Transformers.Tap()] * width
    return taps


def main(script: Path, scratch: Path) -> None:
    # An alarm ends this process even if its parent is gone.
    signal.alarm(TIMEOUT_S)
    # OpenDSSDirect imports pandas if it can, which takes longer than most models do.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    result: Circuit | str
    try:
        stored = (scratch / CHANGES_NAME).read_bytes()
        changes = msgspec.msgpack.decode(stored, type=Changes, dec_hook=from_plain)
        result = run(script, scratch, changes)
    except InputError as error:
        result = str(error)
    (scratch / RESULT_NAME).write_bytes(msgspec.msgpack.encode(result, enc_hook=to_plain))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
