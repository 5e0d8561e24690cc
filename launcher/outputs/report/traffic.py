"""The loss and the traffic of each directed link."""

import math

import numpy as np

from launcher.outputs.report.figure import BLUE, FAINT, LEVEL, Figure, axis, dots, literal, number
from launcher.outputs.report.record import Record
from launcher.outputs.report.stored import LinkTraffic

MAX_NAMED_LINKS = 60


def traffic(record: Record) -> Figure | None:
    links = record.links
    if not links:
        return None
    names = [
        f"{literal(record.area_name(link.sender))}→{literal(record.area_name(link.receiver))}"
        for link in links
    ]
    losses = np.array([_loss(link) for link in links])
    texts = [f"<b>{name}</b><br>{_counts(link)}" for name, link in zip(names, links, strict=True)]
    places, few = list(range(len(links))), len(links) <= MAX_NAMED_LINKS
    shares = dots("loss", np.array(places), losses, texts, color=BLUE, size=7 if few else 3)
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
    named = {"tickvals": places, "ticktext": names, "tickfont": {"size": 10}}
    ticks = named if few else {"showticklabels": False}
    top = max(1.15 * float(np.nanmax([asked, *losses])), 0.1)
    layout = {
        "height": 360,
        "bargap": 0.45 if few else 0,
        "xaxis": axis("link, from area to area", anchor="y2", showgrid=False, range=ends, **ticks),
        "yaxis": axis("loss", domain=[0.5, 1], tickformat=".0%", range=[-0.05 * top, top]),
        "yaxis2": axis("received (kB)", domain=[0, 0.42]),
    }
    data = [shares, {"name": "set by --loss", **LEVEL, "x": ends, "y": [asked, asked]}, bars]
    caption = "The share of packets lost on each link, and what got through."
    if np.isnan(losses).any():
        caption += " Where there is no dot, no packet is known to have been sent."
    return Figure("traffic", "Links", caption, data, layout)


def _loss(link: LinkTraffic) -> float:
    offered = link.dropped + link.received
    return link.dropped / offered if offered else math.nan


def _counts(link: LinkTraffic) -> str:
    lost = f"{link.dropped:,} of {link.dropped + link.received:,} packets lost"
    return f"{lost} ({number(_loss(link), '.1%')})<br>{link.received_bytes / 1000:,.1f} kB received"
