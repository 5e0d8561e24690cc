// Asks for the latest state, shows it, rests, and asks again. A slow browser just asks less often.

import {plot} from "./charts.js";
import {count, showFlagged, showHealth, words} from "./lists.js";
import {GridMap, RAMP} from "./map.js";

const LEAST_REST_MS = 400, RETRY_MS = 1000, PATIENCE_MS = 10000;
// The page rests this many times as long as it took to draw.
const REST_PER_WORK = 8;
// How far from 1 pu the colours may reach. A few buses of a large grid may lie beyond.
const SHARE_IN_SPAN = 0.995, LEAST_SPAN_USED = 0.45;
const SPANS = [0.02, 0.04, 0.06, 0.08, 0.1, 0.12, 0.15, 0.2];
const MOST_SUGGESTIONS = 50;
const TONES = {converged: "good", partial: "doubt", not_converged: "bad", stalled: "bad"};

const byId = id => document.getElementById(id);
const write = (id, text) => (byId(id).textContent = text);
const milliseconds = ms => (ms === null ? "–" : ms < 1000 ? `${ms.toFixed(ms < 10 ? 1 : 0)} ms` : `${(ms / 1000).toFixed(2)} s`);

async function ask(path) {
  const answer = await fetch(path, {signal: AbortSignal.timeout(PATIENCE_MS)});
  // A bus that is not there: another run has taken the port.
  if (answer.status === 400) location.reload();
  return answer.json();
}

const grid = await ask("grid.json");
const map = new GridMap(byId("map"), grid, choose, hover);
let chosen = null, span = SPANS[0], state = null, wake = () => {}, isStale = false;

function choose(bus) {
  chosen = bus;
  byId("choice").value = grid.names[bus];
  byId("choice").setCustomValidity("");
  map.show({chosen});
  askAgain();
}

function askAgain() {
  isStale = true;
  wake();
}

function hover(bus, x, y) {
  const tip = byId("tip"), stage = byId("stage");
  tip.hidden = bus === null;
  if (bus === null) return;
  const voltage = state?.frame?.voltages[bus];
  const area = state?.health.areas.find(area => area.id === grid.areas[bus]);
  const parts = [`bus ${grid.names[bus]}`, area && `area ${area.name}`, voltage == null ? "no value" : `${voltage.toFixed(4)} pu`];
  tip.textContent = parts.filter(Boolean).join(" · ");
  tip.style.left = `${Math.max(0, Math.min(x + 12, stage.clientWidth - tip.offsetWidth))}px`;
  tip.style.top = `${y < 40 ? y + 16 : y - 32}px`;
}

function showHeadline({beat, frame}) {
  const total = Object.values(beat.counts).reduce((a, b) => a + b, 0), rate = beat.rate_hz;
  write("rate", rate === null ? "–" : rate < 100 ? rate.toFixed(rate < 1 ? 2 : 1) : count(Math.round(rate)));
  write("median", milliseconds(beat.median_ms));
  write("p99", milliseconds(beat.p99_ms));
  // Rounded down, so that 100% means all.
  write("share", total ? `${Math.floor(1000 * (beat.counts.converged ?? 0) / total) / 10}%` : "–");
  write("frames", `of ${count(total)} converged`);
  const others = Object.entries(beat.counts).filter(([status]) => status !== "converged");
  write("others", others.map(([status, frames]) => `${count(frames)} ${words(status)}`).join(" · "));
  if (!frame) return;
  const status = rate === 0 ? "stalled" : frame.status;
  Object.assign(byId("status"), {textContent: words(status), className: `badge ${TONES[status]}`});
  write("when", rate === 0 ? `${frame.time}, and no frame for ${Math.round(beat.quiet_s)} s` : frame.time);
  write("missing", count(frame.missing));
}

// The present span stays while it will do, so that a colour keeps its meaning.
function spanFor(voltages) {
  const offsets = Float64Array.from(voltages.filter(each => each !== null), each => Math.abs(each - 1)).sort();
  const needed = offsets[Math.floor(SHARE_IN_SPAN * offsets.length)] - 1e-9;
  const isWhole = state.frame.status === "converged";
  if (needed <= span && (needed > LEAST_SPAN_USED * span || !isWhole)) return span;
  return SPANS.find(each => each >= needed) ?? SPANS.at(-1);
}

function showGrid({frame, flagged}) {
  const voltages = frame?.voltages ?? [];
  let low = null, high = null;
  voltages.forEach((voltage, bus) => {
    if (voltage === null) return;
    if (low === null || voltage < voltages[low]) low = bus;
    if (high === null || voltage > voltages[high]) high = bus;
  });
  if (low !== null) span = spanFor(voltages);
  const end = bus => `${voltages[bus].toFixed(4)} pu at bus ${grid.names[bus]}`;
  write("range", low === null ? "" : `from ${end(low)} to ${end(high)}${grid.phases ? " · each bus by its worst phase" : ""}`);
  write("low", (1 - span).toFixed(2));
  write("high", `${(1 + span).toFixed(2)} pu`);
  const ringed = flagged.filter(meter => meter.last_frame === frame?.number && meter.bus !== null);
  map.show({voltages, span, flagged: ringed.map(meter => meter.bus)});
  if (chosen === null && low !== null) choose(low);
}

async function showCharts({frame, curves, latency}) {
  if (!frame) return;
  const isDated = Number.isNaN(Number(frame.time.replace(",", ".")));
  await plot(byId("latency"), [latency], isDated, {rangemode: "tozero", ticksuffix: " ms"});
  if (isStale) return;
  const values = curves.map(({name}, place) => {
    const vm = frame.vm[place], va = frame.va[place];
    return `${name} ${vm === null ? "no value" : `${vm.toFixed(4)} pu ∠ ${va.toFixed(2)}°`}`.trim();
  });
  write("reading", (byId("reading").title = values.join(" · ")));
  await plot(byId("voltage"), curves, isDated, {});
}

function listen() {
  const choice = byId("choice");
  choice.addEventListener("input", () => {
    const typed = choice.value.toLowerCase();
    const like = grid.names.filter(name => name.toLowerCase().includes(typed)).slice(0, MOST_SUGGESTIONS);
    byId("names").replaceChildren(...like.map(name => new Option("", name)));
  });
  choice.addEventListener("change", () => {
    const bus = grid.names.indexOf(choice.value);
    if (bus >= 0) choose(bus);
    else choice.setCustomValidity("There is no such bus.");
  });
  byId("quantity").addEventListener("change", askAgain);
  byId("flagged").addEventListener("pointerdown", event => {
    const bus = event.target.closest("tr")?.dataset.bus;
    if (bus !== undefined) choose(Number(bus));
  });
  document.addEventListener("visibilitychange", askAgain);
}

// Gives the time to rest.
async function refresh() {
  isStale = false;
  const heard = await ask(`state.json?bus=${chosen ?? 0}&show=${byId("quantity").value}`).catch(() => null);
  byId("offline").hidden = heard !== null;
  document.body.classList.toggle("offline", heard === null);
  if (heard === null) return RETRY_MS;
  if (heard.run !== grid.run) {
    location.reload();
    return RETRY_MS;
  }
  const began = performance.now();
  state = heard;
  showHeadline(state);
  showGrid(state);
  showHealth(state.health);
  showFlagged(state, grid.flag_frames);
  await showCharts(state);
  document.body.classList.add("drawn");
  return isStale ? 0 : Math.max(LEAST_REST_MS, REST_PER_WORK * (performance.now() - began));
}

document.title = `${grid.name} · rbj`;
write("name", grid.name);
byId("ramp").style.background = `linear-gradient(to right, ${RAMP})`;
listen();
for (;;) {
  const rest = document.hidden ? PATIENCE_MS : await refresh();
  await new Promise(resolve => setTimeout((wake = resolve), Math.min(rest, PATIENCE_MS)));
}
