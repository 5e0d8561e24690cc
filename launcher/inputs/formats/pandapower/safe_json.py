"""Make a pandapower JSON file safe to load.

pandapower's loader imports whichever module a file names, and builds objects from it. So the file
is first read as plain JSON, and pandapower sees only a rewritten copy that holds data alone.
"""

import json
import re
from pathlib import Path
from typing import Any

from launcher.files.errors import InputError
from launcher.files.text import read_json, shown

# Each is a module and a class, as pandapower records them.
DATA_TYPES = re.compile(
    r"pandapower\.auxiliary pandapowerNet"
    r"|pandapower\.control\.util\.characteristic (Spline|LogSpline)?Characteristic"
    r"|pandas(\.core\.frame)? DataFrame|pandas(\.core\.series)? Series|pandas (Range|Int64)?Index"
    r"|numpy (array|bool_?|(u?int|float|complex)\d+)"
    r"|builtins (complex|tuple|set|frozenset)"
)
# Controllers, protection devices and map shapes are common in real files, and play no part in an
# estimate. They are left out unbuilt.
LEFT_OUT = re.compile(r"(pandapower|geopandas|shapely|networkx)(\.[\w.]+)?")
LEFT_OUT_TABLES = ("controller", "output_writer", "protection")
HOLDS_JSON = re.compile(r"pandapowerNet|DataFrame|Series|\w*Characteristic")
# pandapower hands any other key to the constructor as an argument.
KEPT_KEYS = re.compile(
    r"_module|_class|_object|orient|dtype|typ|is_multi(index|column)|(index|column)_names?"
)


def read_plain_json(path: Path) -> str:
    document = read_json(path, lambda plain: _sanitised(plain, path))
    net = document
    while isinstance(net, dict) and net.get("_class") == "pandapowerNet":
        if isinstance(net.get("_object"), str):
            net["_object"] = json.loads(net["_object"])
        net = net.get("_object")
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError("is not a pandapower network; save one with pandapower.to_json", path)
    for name in list(net):
        if name in LEFT_OUT_TABLES or net[name] is None:
            del net[name]
    return json.dumps(document)


def _sanitised(value: Any, path: Path) -> Any:
    if isinstance(value, list):
        return [_sanitised(item, path) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value or "_class" not in value:
        return {key: _sanitised(item, path) for key, item in value.items()}
    module, name = str(value["_module"]), str(value["_class"])
    if not DATA_TYPES.fullmatch(f"{module} {name}"):
        if LEFT_OUT.fullmatch(module):
            return None
        raise InputError(
            f"names {shown(f'{module}.{name}')}, which is code rather than data, and loading it"
            " could run that code; remove it from the network and save the file again",
            path,
        )
    kept = {key: _sanitised(item, path) for key, item in value.items() if KEPT_KEYS.fullmatch(key)}
    if HOLDS_JSON.fullmatch(name) and isinstance(kept.get("_object"), str):
        kept["_object"] = json.dumps(_sanitised(json.loads(kept["_object"]), path))
    return kept
