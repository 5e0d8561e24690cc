// Areas, links, sources and flagged meters. Names come from users' files and devices, so they
// only ever go into `textContent`.

const MOST_SHOWN = 150;
const TONES = {up: "good", ok: "good", starting: "", connecting: "", unknown: "", ended: "", late: "doubt", cut_off: "doubt"};
const RANKS = ["bad", "doubt", "", "good"];

export const words = state => state.replace("_", " ");
export const count = number => number.toLocaleString("en");
const toneOf = state => TONES[state] ?? "bad";

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), {className});
  made.append(...children);
  return made;
}

// Only when something has changed, so that text can be selected and rows clicked.
function fill(parent, items, make) {
  const content = JSON.stringify(items);
  if (parent.content !== content) parent.replaceChildren(...items.map(make));
  parent.content = content;
}

// Each item has a `name`, a `state` and a `note`. Trouble comes first.
function list(id, items, well, more = "") {
  const section = document.getElementById(id), rank = item => RANKS.indexOf(toneOf(item.state));
  const shown = items.toSorted((a, b) => rank(a) - rank(b)).slice(0, MOST_SHOWN);
  const good = items.filter(item => toneOf(item.state) === "good").length;
  const cut = items.length > MOST_SHOWN ? ` · the first ${MOST_SHOWN}` : "";
  section.hidden = !items.length;
  section.querySelector("small").textContent = `${count(good)} of ${count(items.length)} ${well}${more}${cut}`;
  fill(section.querySelector("ul"), shown, ({name, state, note}) => {
    const notes = [toneOf(state) === "good" ? "" : words(state), note].filter(Boolean);
    return element("li", toneOf(state), name, element("span", "note", notes.join(": ")));
  });
}

export function showHealth({areas, links, sources}) {
  const names = new Map(areas.map(area => [area.id, area.name]));
  list("areas", areas.map(({name, state, detail, restarts}) => ({
    name, state, note: detail || (restarts ? `restarted ${restarts}×` : ""),
  })), "up");
  const losses = links.map(link => link.loss).filter(loss => loss !== null);
  const loss = losses.reduce((a, b) => a + b, 0) / losses.length;
  list("links", links.map(({ends, state}) => ({
    name: ends.map(end => names.get(end)).join("–"), state, note: "",
  })), "up", loss ? ` · ${Math.round(100 * loss)}% loss` : "");
  list("sources", sources.map(({source, areas, state, detail}) => ({
    name: source, state, note: detail || `area ${areas.map(area => names.get(area)).join(", ")}`,
  })), "ok");
}

export function showFlagged({flagged, flagged_count: total, frame}, frames) {
  const section = document.getElementById("flagged"), digits = value => value?.toPrecision(5) ?? "–";
  section.querySelector("small").textContent = `${total ? count(total) : "none"} in the last ${frames} frames`;
  section.querySelector("table").hidden = !total;
  const rows = flagged.map(meter => ({
    bus: meter.bus,
    tone: meter.last_frame === frame?.number ? "bad" : "",
    cells: [meter.id, digits(meter.value), digits(meter.estimate), Math.abs(meter.residual).toFixed(1), count(meter.frames)],
  }));
  fill(section.querySelector("tbody"), rows, ({bus, tone, cells}) => {
    const row = element("tr", tone, ...cells.map(cell => element("td", "", cell)));
    if (bus !== null) row.dataset.bus = bus;
    return row;
  });
}
