"""The command that repeats a run."""

import re
import shlex
from dataclasses import asdict

from launcher.job.settings import Settings
from launcher.outputs.report.record import Record
from launcher.outputs.report.stored import Setting

# A setting's name ends in its unit, and its flag does not.
UNIT = re.compile(r"_(ms|s|hz)$")
DEFAULTS = {
    "topology": None,
    "measurements": None,
    "areas": None,
    "zero_injections": False,
    "partial": False,
    "pseudo": None,
    "three_phase": False,
    **asdict(Settings()),
    "hosts": None,
    "wake_spread": 1.0,
    "rounds": None,
}
# These are worth reading, or have defaults that depend on the problem.
ALWAYS = ("algorithm", "loss", "seed", "verify")


def repeat_command(record: Record) -> str:
    """For a shell, or for Python if the problem was built there."""
    setup, outcome = record.setup, record.outcome
    settings = dict(setup.settings)
    if outcome is not None and outcome.status != "converged":
        settings.setdefault("rounds", outcome.rounds)
    chosen = {
        name: value
        for name, default in DEFAULTS.items()
        if (value := settings.get(name)) is not None and (value != default or name in ALWAYS)
    }
    if "topology" not in chosen:
        options = "".join(f", {name}={value!r}" for name, value in chosen.items())
        return f"rbj.{'simulate' if setup.simulated else 'launch'}(problem{options})"
    program = ["rbj", "simulate"] if setup.simulated else ["rbj-launch"]
    return shlex.join(program + [word for item in chosen.items() for word in _words(*item)])


def _words(name: str, value: Setting) -> list[str]:
    flag = "--" + UNIT.sub("", name).replace("_", "-")
    if isinstance(value, bool):
        return [flag if value else f"--no-{flag[2:]}"]
    return [flag, repr(value).removesuffix(".0") if isinstance(value, float) else str(value)]
