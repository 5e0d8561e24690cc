"""systemd units: one for each area, in a folder for each host, and one for the monitor."""

import os
import sysconfig
from pathlib import Path

from agents import BAD_BUNDLE, DOWN_FOR_GOOD
from launcher.deploy.hosts import Shares
from launcher.deploy.live import SNAPSHOT, LiveNeeds
from launcher.deploy.plan import bundle_path
from launcher.files.atomic import write_atomically
from launcher.lab.replay.emulation import EMULATION_FILE
from launcher.run.backend import MAX_RESTARTS

_UNIT = """\
[Unit]
Description=rbj {role}, run {run}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec={memory}
StartLimitBurst={starts}

[Service]
User={user}
WorkingDirectory={folder}/
ExecStart={command}
Restart=on-failure
RestartSec=1
RestartPreventExitStatus={final_statuses}
NoNewPrivileges=yes
ProtectSystem=full

[Install]
WantedBy=multi-user.target
"""
# With 1 the monitor has written a result, and with 2 it has refused its input.
_MONITOR_IS_DONE, _MONITOR_HAS_REFUSED = "1 2", "2"


def write_units(folder: Path, run: str, shares: Shares, needs: LiveNeeds = SNAPSHOT) -> None:
    """The units name this Python and this folder, so each host needs both at the same path."""
    folder = folder.resolve()

    def write(path: Path, role: str, final_statuses: str, *command: object) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        unit = _UNIT.format(
            role=role,
            run=run,
            memory="30s" if needs.is_live else "1h",  # of crashes
            starts=MAX_RESTARTS + 1,
            user=os.getuid(),
            folder=str(folder).replace("%", "%%"),
            command=" ".join(map(_quoted, command)),
            final_statuses=final_statuses,
        )
        write_atomically(path, unit)

    scripts, units = Path(sysconfig.get_path("scripts")), folder / "units"
    monitor = scripts / "rbj", "monitor", folder, *needs.monitor_flags
    is_done = _MONITOR_HAS_REFUSED if needs.is_endless else _MONITOR_IS_DONE
    write(units / "rbj-monitor.service", "monitor", is_done, *monitor)
    for host, areas in shares.items():
        if needs.is_emulated:
            pmus = scripts / "rbj", "emulate", folder / EMULATION_FILE
            write(units / host.machine / "rbj-pmus.service", "emulated PMUs", "2", *pmus)
        for area in areas:
            path = units / host.machine / f"rbj-area-{area}.service"
            agent = scripts / "rbj-agent", bundle_path(folder, area)
            write(path, f"area {area}", f"{BAD_BUNDLE} {DOWN_FOR_GOOD}", *agent)


def _quoted(word: object) -> str:
    escapes = {"\\": "\\\\", '"': '\\"', "%": "%%", "$": "$$"}
    return '"' + "".join(escapes.get(letter, letter) for letter in str(word)) + '"'
