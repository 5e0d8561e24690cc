"""An OpenDSS script as a flat list of commands that build and solve a circuit, and no others.

Following `Redirect` here, rather than in the engine, lets the engine work in a scratch folder. It
also gives every error its file and line, and opens models written on Windows, whose paths have
backslashes and any letter case.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from launcher.files.errors import InputError
from launcher.files.text import read_text, shown

MAX_DEPTH = 30
MODEL_COMMANDS = frozenset(
    """
    new edit more m ~ select batchedit enable disable open close remove clear clearall var set
    solve solveall reset init next sample cleanup finishtimestep updatestorage buildy makebuslist
    reprocessbuses calcvoltagebases setkvbase setloadandgenkv allocateloads capacity makeposseq
    reduce reconductor rephase buscoords latlongcoords setbusxy interpolate rotate variable
    estimate obfuscate
    _initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow
    """.split()  # noqa: SIM905
)
# These only report, plot or write files, so they are skipped with no warning.
REPORT_COMMANDS = frozenset(
    """
    save show plot dump help quit ? panel about get export fileedit formedit voltages currents
    powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses totals totalpowers classes
    userclasses zsc zsc10 zsc012 zscrefresh ysc puvoltages varvalues varnames alignfile top vdiff
    summary di_plot comparecases yearlycurves visualize closedi _showcontrolqueue addbusmarker
    clearbusmarkers uuids cvrtloadshapes nodediff pstcalc relcalc nodelist calcincmatrix
    calcincmatrix_o refine_buslevels calclaplacian exportoverloads exportvviolations allpceatbus
    allpdeatbus giscoords comhelp wait //
    """.split()  # noqa: SIM905
)
# Options that choose where output goes, or what opens it.
OUTPUT_OPTIONS = frozenset({"datapath", "casename", "editor", "showexport", "showreports"})
# Properties that name a data file, and the words that do so within an array.
FILE_PROPERTIES = "csvfile", "pqcsvfile", "sngfile", "dblfile"
ARRAY_FILES = "file", "sngfile", "dblfile"
UNREADABLE = "\N{REPLACEMENT CHARACTER}"
# A quotation may be left open, and a comment may begin anywhere outside one.
WORD = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^ \t,=!/]|/(?!/))*"""
PARAMETER = re.compile(rf"[ \t]*(?:(?P<name>(?>{WORD}))[ \t]*=[ \t]*)?(?P<value>{WORD})[ \t]*,?")
CLOSING = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
VARIABLE = re.compile(r"@[^.^]+")


@dataclass(frozen=True)
class Parameter:
    """`name=value`, or a value alone, with no quotation marks and with its variable filled in."""

    name: str
    value: str
    # As it stands in the script, with the comma after it.
    text: str


@dataclass(frozen=True)
class ScriptLine:
    text: str
    file: Path
    line: int


@dataclass
class ScriptReader:
    """`commands` and `options` are the engine's own lists, whose order decides abbreviations."""

    commands: Sequence[str]
    options: Sequence[str]
    scratch: Path
    folder: Path = Path()
    variables: dict[str, str] = field(default_factory=dict)
    links: int = 0
    included: set[Path] = field(default_factory=set)
    # The first place of each command that was not run, and might have changed the circuit.
    skipped: dict[str, ScriptLine] = field(default_factory=dict)

    def read(self, path: Path, depth: int = 0) -> Iterator[ScriptLine]:
        self.folder = path.parent
        for command in _lines(path):
            if not (tokens := tokenise(command.text, self.variables)):
                continue
            verb = self._verb(tokens, command)
            target = tokens[1].value if len(tokens) > 1 else ""
            if verb in ("redirect", "compile"):
                if depth == MAX_DEPTH:
                    raise InputError("the scripts redirect in a circle", path, command.line)
                before = self.folder
                yield from self.read(self._find(target, command), depth + 1)
                self.folder = before if verb == "redirect" else self.folder
            elif verb == "cd":
                self.folder = self._find(target, command)
            elif verb in MODEL_COMMANDS:
                if text := self._rewrite(verb, tokens, command):
                    yield replace(command, text=text)
            elif verb not in REPORT_COMMANDS:
                self.skipped.setdefault(verb, command)

    @property
    def notes(self) -> list[str]:
        return [
            f"{command.file}, line {command.line}: the OpenDSS command {shown(verb)} was not run."
            for verb, command in self.skipped.items()
        ]

    def _verb(self, tokens: Sequence[Parameter], command: ScriptLine) -> str:
        if any(UNREADABLE in token.text for token in tokens):
            cause = "outside comments, the text must be UTF-8, UTF-16 or Windows-1252"
            raise InputError(cause, command.file, command.line)
        # `Line.a.length=2` sets a property, with no command word.
        verb = "edit" if tokens[0].name else _in_full(tokens[0].value, self.commands)
        if verb is None:
            cause = f"unknown OpenDSS command {shown(tokens[0].value or tokens[0].text)}"
            raise InputError(cause, command.file, command.line)
        return verb

    def _rewrite(self, verb: str, tokens: Sequence[Parameter], command: ScriptLine) -> str:
        if verb == "var":
            # A variable may be built from one that comes before it on the line.
            for token in tokens[1:]:
                self.variables[token.name] = tokenise(token.text, self.variables)[0].value
            return "".join(token.text for token in tokens)
        if verb == "estimate":
            # The rest of what it does is to export a report.
            return "allocateloads"
        if verb in ("buscoords", "latlongcoords"):
            # Coordinates serve only the picture, so their file may be missing.
            found = len(tokens) > 1 and self._search(tokens[1].value)
            return f"{verb} {self._link(tokens[1].value, command)}" if found else ""
        if verb in ("set", "solve", "solveall"):
            tokens = [tokens[0], *self._without_output(tokens[1:])]
        return "".join(self._with_links(token, command) for token in tokens)

    def _without_output(self, options: Sequence[Parameter]) -> Iterator[Parameter]:
        name = None
        for option in options:
            # A value with no name is for the option after the last.
            following = self.options[self.options.index(name) + 1 if name else 0 :]
            name = (
                _in_full(option.name, self.options) if option.name else next(iter(following), None)
            )
            if name == "datapath":
                # Models often name a folder on their author's machine.
                self.folder = self._search(option.value) or self.folder
            if name not in OUTPUT_OPTIONS:
                named = option.name or not name or not option.value
                yield option if named else replace(option, text=f" {name}={option.text.lstrip()} ")

    def _with_links(self, token: Parameter, command: ScriptLine) -> str:
        """The token's text, with any data file that it names linked into the scratch folder."""
        word = token.name.rpartition(".")[2]
        # A word as short as `c` may stand for another property, which would name no file.
        abbreviated = _in_full(word, FILE_PROPERTIES) and self._search(token.value)
        if word in FILE_PROPERTIES or abbreviated:
            return f" {token.name}={self._link(token.value, command)} "
        inner = tokenise(token.value, self.variables) if "=" in token.value else []
        if not inner or not _in_full(inner[0].name, ARRAY_FILES):
            return token.text
        source = f"{inner[0].name}={self._link(inner[0].value, command)} "
        array = "(" + source + "".join(other.text for other in inner[1:]) + ")"
        return f" {token.name}={array} " if token.name else f" {array} "

    def _link(self, name: str, command: ScriptLine) -> str:
        """A plain name in the scratch folder for one of the model's data files."""
        self.links += 1
        link = self.scratch / f"data{self.links}"
        link.symlink_to(self._find(name, command).absolute())
        return link.name

    def _find(self, name: str, command: ScriptLine) -> Path:
        found = self._search(name) or self._search(name + ".dss")
        if found is None:
            raise InputError(f"no such file: {shown(name)}", command.file, command.line)
        self.included.add(found)
        return found

    def _search(self, name: str) -> Path | None:
        name = re.sub(r"^@\w+", lambda m: self.variables.get(m[0].lower(), m[0]), name)
        path = self.folder
        try:
            for part in Path(name.replace("\\", "/")).parts:
                if not (path / part).exists():
                    part = min(p.name for p in path.iterdir() if p.name.lower() == part.lower())
                path /= part
        except (OSError, ValueError):
            return None
        return path if name else None


def _lines(path: Path) -> Iterator[ScriptLine]:
    """The lines outside block comments. Comments may be in any encoding that extends ASCII."""
    in_block = False
    for number, line in enumerate(read_text(path, lenient=True).split("\n"), 1):
        in_block = in_block or line.lstrip().startswith("/*")
        if in_block:
            in_block = "*/" not in line
        else:
            yield ScriptLine(line.strip(), path, number)


def _in_full(word: str, names: Sequence[str]) -> str | None:
    word = word.lower()
    if word in names:
        return word
    return next((name for name in names if word and name.startswith(word)), None)


def tokenise(line: str, variables: Mapping[str, str]) -> list[Parameter]:
    """The parameters up to any comment, split as the engine's own parser splits them."""
    tokens, place = [], 0
    while (match := PARAMETER.match(line, place)) and match[0].strip(" \t"):
        value = _filled_in(_unquoted(match["value"]), variables)
        tokens.append(Parameter(_unquoted(match["name"] or "").lower(), value, match[0]))
        place = match.end()
    return tokens


def _unquoted(word: str) -> str:
    closing = CLOSING.get(word[:1])
    return word if closing is None else word[1:].removesuffix(closing).strip()


def _filled_in(value: str, variables: Mapping[str, str]) -> str:
    """A variable's name runs to the first dot, as in `@stem.dss`."""
    match = VARIABLE.match(value)
    return variables.get(match[0].lower(), match[0]) + value[match.end() :] if match else value
