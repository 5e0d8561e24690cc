// The grid on a canvas. All that has one colour is one path, which keeps large grids cheap.

const INK = "#1c2430", FAINT = "#b4bbc4", ALARM = "#cf2e2e";
// From the lowest voltage to the highest, with 1 pu in the middle.
export const RAMP = [
  "#8c2d04", "#e0701a", "#e6b92e", "#8fbf4d", "#2a9d8f", "#3690c0", "#2f62b5", "#5b43a8", "#4a1470",
];
const SHADES = 49, NO_VALUE = SHADES, MARGIN_PX = 18, REACH_PX = 16, MOST_ZOOM = 2000;
const COLOURS = [...Array.from({length: SHADES}, (_, shade) => blend(shade / (SHADES - 1))), FAINT];

function blend(share) {
  const at = share * (RAMP.length - 1), below = Math.min(Math.floor(at), RAMP.length - 2);
  const part = (stop, from) => parseInt(RAMP[stop].slice(from, from + 2), 16);
  const mixed = from => part(below, from) + (at - below) * (part(below + 1, from) - part(below, from));
  return `rgb(${[1, 3, 5].map(from => Math.round(mixed(from)))})`;
}

export class GridMap {
  // `onChoose` takes a bus; `onHover` takes a bus or null, and the pointer's place.
  constructor(canvas, grid, onChoose, onHover) {
    Object.assign(this, {canvas, grid, zoom: 1, panX: 0, panY: 0, pending: false});
    this.view = {voltages: [], span: 1, chosen: null, flagged: []};
    this.extent = [grid.x, grid.y].map(values => values.reduce((a, b) => Math.max(a, b), 1e-6));
    new ResizeObserver(() => this.redraw()).observe(canvas);
    this.listen(onChoose, onHover);
  }

  // The colours run from 1 - span to 1 + span.
  show(view) {
    Object.assign(this.view, view);
    this.draw();
  }

  redraw() {
    if (this.pending) return;
    this.pending = true;
    requestAnimationFrame(() => {
      this.pending = false;
      this.draw();
    });
  }

  // Where each bus is on the canvas, in CSS pixels.
  places() {
    const {clientWidth: width, clientHeight: height} = this.canvas, [wide, tall] = this.extent;
    const scale = this.zoom * Math.min((width - 2 * MARGIN_PX) / wide, (height - 2 * MARGIN_PX) / tall);
    return [
      this.grid.x.map(x => width / 2 + this.panX + scale * (x - wide / 2)),
      this.grid.y.map(y => height / 2 + this.panY - scale * (y - tall / 2)),
    ];
  }

  draw() {
    const {canvas, view} = this, {clientWidth: width, clientHeight: height} = canvas;
    canvas.width = Math.round(width * devicePixelRatio);
    canvas.height = Math.round(height * devicePixelRatio);
    const pen = canvas.getContext("2d"), [x, y] = this.placed = this.places();
    pen.scale(devicePixelRatio, devicePixelRatio);
    const shades = x.map((_, bus) => shadeOf(view.voltages[bus], view.span));
    const radius = Math.min(Math.max(60 * Math.sqrt(this.zoom / x.length), 1), 7);
    const lines = COLOURS.map(() => new Path2D()), dots = COLOURS.map(() => new Path2D());
    for (const [one, other] of this.grid.edges) {
      const known = shades[one] !== NO_VALUE && shades[other] !== NO_VALUE;
      const path = lines[known ? (shades[one] + shades[other]) >> 1 : NO_VALUE];
      path.moveTo(x[one], y[one]);
      path.lineTo(x[other], y[other]);
    }
    shades.forEach((shade, bus) => {
      if (x[bus] < -radius || x[bus] > width + radius || y[bus] < -radius || y[bus] > height + radius) return;
      if (radius < 2) dots[shade].rect(x[bus] - radius, y[bus] - radius, 2 * radius, 2 * radius);
      else circle(dots[shade], x[bus], y[bus], radius);
    });
    // A line no wider than a pixel is many times faster to draw.
    const lineWidth = radius < 2.5 ? 0.6 / devicePixelRatio : radius / 2.2;
    lines.forEach((path, shade) => stroke(pen, path, COLOURS[shade], lineWidth));
    dots.forEach((path, shade) => {
      pen.fillStyle = shade === NO_VALUE && radius >= 2 ? "white" : COLOURS[shade];
      pen.fill(path);
    });
    if (radius >= 2) stroke(pen, dots[NO_VALUE], FAINT, 1.5);
    for (const bus of view.flagged) stroke(pen, circle(new Path2D(), x[bus], y[bus], radius + 6), ALARM, 2);
    if (view.chosen !== null) {
      const side = 2 * radius + 8;
      Object.assign(pen, {strokeStyle: INK, lineWidth: 1.5});
      pen.strokeRect(x[view.chosen] - side / 2, y[view.chosen] - side / 2, side, side);
    }
  }

  nearest({offsetX, offsetY}) {
    const [x, y] = this.placed ?? [[], []];
    let found = null, least = REACH_PX;
    x.forEach((_, bus) => {
      const distance = Math.hypot(x[bus] - offsetX, y[bus] - offsetY);
      if (distance < least) [found, least] = [bus, distance];
    });
    return found;
  }

  listen(onChoose, onHover) {
    const on = (name, handle) => this.canvas.addEventListener(name, handle, {passive: false});
    let last = null, dragged = 0;
    on("pointerdown", event => {
      [last, dragged] = [event, 0];
      this.canvas.setPointerCapture(event.pointerId);
    });
    on("lostpointercapture", () => (last = null));
    on("pointermove", event => {
      onHover(last ? null : this.nearest(event), event.offsetX, event.offsetY);
      if (!last) return;
      const right = event.clientX - last.clientX, down = event.clientY - last.clientY;
      [last, dragged] = [event, dragged + Math.hypot(right, down)];
      this.move(this.zoom, this.panX + right, this.panY + down);
    });
    on("pointerleave", () => onHover(null));
    on("click", event => {
      const bus = this.nearest(event);
      if (bus !== null && dragged < 4) onChoose(bus);
    });
    on("dblclick", () => this.move(1, 0, 0));
    on("wheel", event => {
      event.preventDefault();
      const zoom = Math.min(Math.max(this.zoom * Math.exp(-event.deltaY / 400), 1), MOST_ZOOM);
      // The point under the pointer stays where it is.
      const x = event.offsetX - this.canvas.clientWidth / 2, y = event.offsetY - this.canvas.clientHeight / 2;
      this.move(zoom, x - (x - this.panX) * zoom / this.zoom, y - (y - this.panY) * zoom / this.zoom);
    });
  }

  move(zoom, panX, panY) {
    Object.assign(this, {zoom, panX, panY});
    this.redraw();
  }
}

function shadeOf(voltage, span) {
  if (voltage === null || voltage === undefined) return NO_VALUE;
  return Math.round((SHADES - 1) * Math.min(Math.max((voltage - 1 + span) / (2 * span), 0), 1));
}

function circle(path, x, y, radius) {
  path.moveTo(x + radius, y);
  path.arc(x, y, radius, 0, 2 * Math.PI);
  return path;
}

function stroke(pen, path, strokeStyle, lineWidth) {
  Object.assign(pen, {strokeStyle, lineWidth});
  pen.stroke(path);
}
