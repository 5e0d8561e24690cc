"""A first reading of the documents: that they are safe and complete, and how things are joined."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote_plus
from xml.parsers import expat
from zipfile import ZipFile

from launcher.files.errors import InputError
from launcher.files.text import shown
from launcher.inputs.formats.cgmes.documents import documents

# What the URI of each profile holds. The first that fits counts.
PROFILES = {
    "EQ_BD": r"EquipmentBoundary",
    "TP_BD": r"TopologyBoundary",
    "EQ": r"EquipmentCore|CoreEquipment|EquipmentOperation",
    "SSH": r"SteadyStateHypothesis",
    "TP": r"/Topology",
    "SV": r"StateVariables",
}
TITLES = {"EQ": "equipment", "SSH": "steady state hypothesis", "TP": "topology"}
# The properties that are kept, each without its class.
KEPT = {
    *("name", "ConductingEquipment", "ConnectivityNode", "TopologicalNode", "connected"),
    *("open", "normalOpen", "retained", "inService", "BaseVoltage", "nominalVoltage"),
    *("AngleRefTopologicalNode", "angle"),
}
RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
MAX_DEPTH = 20


@dataclass(slots=True)
class CimObject:
    """An object of the model, with what all the profiles say of it."""

    kind: str
    # The profile that describes it first.
    profile: str
    properties: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> str:
        return self.properties.get(name, "")


@dataclass(frozen=True)
class CimModel:
    things: dict[str, CimObject]
    profiles: frozenset[str]

    def of_kind(self, kind: str) -> dict[str, CimObject]:
        return {key: thing for key, thing in self.things.items() if thing.kind == kind}

    def get(self, key: str, name: str) -> str:
        return self.things[key][name] if key in self.things else ""

    def title(self, key: str) -> str:
        if key not in self.things:
            return shown(key)
        return f"{self.things[key].kind} {shown(self.get(key, 'name') or key)} ({shown(key)})"


def read_profiles(path: Path, copy: Path) -> CimModel:
    """Also writes the documents that matter to a new archive, under names that pypowsybl knows."""
    found: dict[str, list[_Document]] = defaultdict(list)
    with ZipFile(copy, "x") as archive:
        for number, (name, data) in enumerate(documents(path)):
            document = _Document(name, data)
            if document.profile and _is_new(document, found[document.profile], path):
                found[document.profile].append(document)
                archive.writestr(f"{copy.stem}_{number}_{document.profile}_.xml", data)
    things: dict[str, CimObject] = {}
    for profile in PROFILES:
        for key, thing in (item for document in found[profile] for item in document.things):
            thing.profile = profile
            things.setdefault(key, thing).properties.update(thing.properties)
    model = CimModel(things, frozenset(profile for profile in PROFILES if found[profile]))
    _require_profiles(model, path)
    return model


def _is_new(document: "_Document", others: list["_Document"], path: Path) -> bool:
    """A folder may hold a model both zipped and unzipped, but not two states of it."""
    for other in others:
        if other.checksum == document.checksum:
            return False
        if document.profile == "SSH" and other.authority == document.authority:
            raise InputError(
                f"holds two SSH profiles of one model, {other.name} and {document.name}; keep the"
                " files of one moment",
                path,
            )
    return True


def _require_profiles(model: CimModel, path: Path) -> None:
    if not model.profiles:
        raise InputError("holds no CGMES profile", path)
    terminals = model.of_kind("Terminal").values()
    # In node-breaker form the switches say all that TP does, but SV is written in terms of TP.
    needs_topology = "SV" in model.profiles or not all(t["ConnectivityNode"] for t in terminals)
    needed = ["EQ", "SSH", "TP"] if needs_topology else ["EQ", "SSH"]
    if missing := [f"{name} ({TITLES[name]})" for name in needed if name not in model.profiles]:
        raise InputError(
            f"lacks the {' and '.join(missing)} profile{'s' * (len(missing) > 1)}; give a folder or"
            " a zip archive with all the files of the model",
            path,
        )
    homes = {"ConnectivityNode": "EQ", "BaseVoltage": "EQ", "TopologicalNode": "TP"}
    for key, thing in model.things.items():
        for kind, home in homes.items() if thing.kind in ("Terminal", "VoltageLevel") else ():
            target = model.things.get(thing[kind])
            if thing[kind] and (target is None or not target.profile.startswith(home)):
                raise InputError(
                    f"lacks the boundary set ({home}_BD), or has the wrong one: {model.title(key)}"
                    f" names the {kind} {shown(thing[kind])}, which no file describes",
                    path,
                )


def identifier(reference: str) -> str:
    """An mRID, from any of the ways in which RDF may write it."""
    return unquote_plus(reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_"))


class _Document:
    def __init__(self, name: str, data: bytes) -> None:
        self.name, self.checksum = name, hash(data)
        self.things: list[tuple[str, CimObject]] = []
        self._header: dict[str, str] = defaultdict(str)
        self._depth, self._text = 0, ""
        self._parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._add_text
        try:
            parser.Parse(data, True)
        except InputError:
            raise
        except expat.ExpatError as error:
            cause = f"is not valid XML: {expat.ErrorString(error.code)}"
            raise InputError(cause, name, error.lineno) from None
        except (LookupError, ValueError):
            raise InputError(
                "has an encoding that cannot be read; save it as UTF-8", name
            ) from None
        uris = self._header["profile"] + self._header["conformsTo"]
        self.profile = next((key for key, sign in PROFILES.items() if re.search(sign, uris)), None)
        self.authority = self._header["modelingAuthoritySet"]

    def _error(self, cause: str) -> InputError:
        return InputError(cause, self.name, self._parser.CurrentLineNumber)

    def _refuse_doctype(self, *_: object) -> None:
        raise self._error("has a DOCTYPE, whose entities could read other files; remove it")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        self._text = attributes.get(f"{RDF} resource", "")
        if self._depth > MAX_DEPTH:
            raise self._error(f"is nested deeper than the limit of {MAX_DEPTH}")
        if self._depth == 2:
            kind = tag.rpartition(" ")[2]
            if kind == "DifferenceModel":
                raise self._error("is a difference model; export the whole model")
            key = attributes.get(f"{RDF} ID") or attributes.get(f"{RDF} about", "")
            self.things.append((identifier(key), CimObject(kind, "")))

    def _add_text(self, text: str) -> None:
        if self._depth == 3 and len(self._text) < 1000:
            self._text += text

    def _end(self, tag: str) -> None:
        self._depth -= 1
        if self._depth != 2:
            return
        thing, name = self.things[-1][1], tag.rpartition(" ")[2].rpartition(".")[2]
        if thing.kind == "FullModel":
            self._header[name] += self._text.strip()
        elif name in KEPT:
            text = self._text.strip()
            thing.properties[name] = identifier(text) if name[0].isupper() else text
