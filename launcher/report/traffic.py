"""The loss and the traffic of each directed link."""

import numpy as np

from launcher.report.figure import BLUE, FAINT, INK, Figure, axis, dots, literal
from launcher.report.record import Record

MAX_NAMED_LINKS = 60


def traffic(record: Record) -> Figure | None:
    links = record.links
    if not links:
        return None
    names = [
        f"{literal(record.area_name(link.sender))}→{literal(record.area_name(link.receiver))}"
        for link in links
    ]
    losses = [link.dropped / (link.dropped + link.received) for link in links]
    texts = [
        f"<b>{name}</b><br>{link.dropped:,} of {link.dropped + link.received:,} packets lost "
        f"({loss:.1%})<br>{link.received_bytes / 1000:,.1f} kB received"
        for name, link, loss in zip(names, links, losses, strict=True)
    ]
    places, few = list(range(len(links))), len(links) <= MAX_NAMED_LINKS
    shares = dots(
        "loss", np.array(places), np.array(losses), texts, color=BLUE, size=7 if few else 3
    )
    bars = {
        "type": "bar",
        "name": "traffic",
        "yaxis": "y2",
        "x": places,
        "y": [link.received_bytes / 1000 for link in links],
        "hoverinfo": "text",
        "hovertext": texts,
        "marker": {"color": FAINT},
    }
    asked = record.setup.schedule.default.loss
    ends = [-0.6, len(links) - 0.4]
    line = {"color": INK, "width": 1, "dash": "dot"}
    setting = {"name": "--loss", "mode": "lines", "hoverinfo": "skip", "line": line}
    ticks = {"tickvals": places, "ticktext": names} if few else {"showticklabels": False}
    top = max(1.15 * max(asked, *losses), 0.1)
    layout = {
        "height": 360,
        "bargap": 0.45 if few else 0,
        "xaxis": axis("link, from area to area", anchor="y2", showgrid=False, range=ends, **ticks),
        "yaxis": axis("loss", domain=[0.5, 1], tickformat=".0%", range=[-0.05 * top, top]),
        "yaxis2": axis("received (kB)", domain=[0, 0.42]),
    }
    data = [shares, setting | {"x": ends, "y": [asked, asked]}, bars]
    caption = "The share of packets lost on each link, and what got through."
    return Figure("traffic", "Links", caption, data, layout)
