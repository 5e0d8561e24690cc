"""A RAW file of four buses, in any version, with any records added."""

from launcher.inputs.formats.psse.records import SECTIONS

BUSES = [
    "10,'NORTH, A/1',230.0,3,1,1,1,1.02,5.0",
    "20,'SOUTH',230.0,1",
    "31,'TOWN',115.0,1",
    "4,'MILL',13.8,1",
]


def line(version, i, j, circuit="1", z="0.01,0.08", shunts="0,0,0,0", status=1):
    ratings = "0,0,0" if version < 34 else "'name'" + ",0" * 12
    return f"{i},{j},'{circuit}',{z},0.04,{ratings},{shunts},{status}"


def generator(version, bus, status=1):
    node = ",0" * (version >= 35)
    return f"{bus},'1',0,0,999,-999,1.02,0{node},100,0,1,0,0,1,{status},100,999,-999"


def switched_shunt(version, bus, mvar, status=1):
    if version >= 35:
        return f"{bus},'1',0,0,{status},1,1,0,0,100,'',{mvar},1,1,{mvar}"
    return f"{bus},0,0,{status},1,1,0,100,'',{mvar},1,{mvar}"


def winding(version, ratio, rated_kv=0, degrees=0, table=0):
    ratings, node = ",0" * (3 if version < 34 else 12), ",0" * (version >= 35)
    return f"{ratio},{rated_kv},{degrees}{ratings},0,0{node},1.1,0.9,1.1,0.9,33,{table},0,0"


def transformer(buses, impedances, windings, codes="1,1,1", magnetising="0,0", status=1):
    first = f"{buses},'T',{codes},{magnetising},2,'name',{status},1,1.0"
    return "\n".join([first, impedances, *windings])


def write_raw(folder, version=33, **sections):
    """A keyword replaces that section's records."""
    records = {
        "bus": BUSES,
        "load": ["31,'1',1,1,1,40,10", "4,'1',1,1,1,15,5", "20,'1',0,1,1,500,500"],
        "generator": [generator(version, 10), generator(version, 20, status=0)],
        "branch": [line(version, 10, 20)],
        "transformer": [
            transformer("20,31,0", "0.002,0.06,100", [winding(version, 1.03), "1,0"]),
            transformer("31,4,0", "0.004,0.1,100", [winding(version, 1), "0.98,0"]),
        ],
    } | {name.replace("_", " "): value for name, value in sections.items()}
    lines = [f"0, 100.0, {version}, 0, 0, 50.0 / a comment", "a title", ""]
    lines += ["GENERAL, THRSHZ=0.0001", "0 / END OF SYSTEM-WIDE DATA"] * (version >= 34)
    for section, since in SECTIONS.items():
        if version >= since:
            lines += [*records.get(section, []), f"0 / END OF {section.upper()} DATA"]
    path = folder / "small.raw"
    path.write_text("\n".join([*lines, "Q", ""]))
    return path
