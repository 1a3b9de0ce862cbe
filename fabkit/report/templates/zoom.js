// Replaces each chart's picture, on screen, with a canvas that zooms along x and refits y to what is in view.
"use strict";

const MARGIN = { left: 72, right: 14, top: 8, bottom: 44 };

function unpack(text) {
  return new Float64Array(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

// The corners of a series as it is drawn: a step has two, and a band runs out and back.
function corners(series) {
  const x = Array.from(unpack(series.x));
  const y = Array.from(unpack(series.y));
  if (series.upper) {
    return { x: x.concat(x.slice().reverse()), y: y.concat(Array.from(unpack(series.upper)).reverse()) };
  }
  if (series.style === "steps") {
    return { x: y.flatMap((_, i) => [x[i], x[i + 1]]), y: y.flatMap((level) => [level, level]) };
  }
  return { x, y };
}

function extent(curves, axis, wanted, padding) {
  let low = Infinity;
  let high = -Infinity;
  for (const curve of curves) {
    curve[axis].forEach((value, i) => {
      if (Number.isFinite(value) && wanted(curve, i)) {
        low = Math.min(low, value);
        high = Math.max(high, value);
      }
    });
  }
  if (low > high) return [0, 1];
  const flat = high - low <= 1e-12 * Math.abs(high);
  const pad = flat ? Math.abs(high) * 0.05 || 1 : (high - low) * padding;
  return [low - pad, high + pad];
}

function ticks([low, high], count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.ceil(low / step);
  const all = Array.from({ length: count + 1 }, (_, i) => Number(((first + i) * step).toPrecision(13)));
  return all.filter((value) => value <= high);
}

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function paintAxes(pen, chart, box, view, span, toX, toY) {
  pen.font = "12px system-ui, sans-serif";
  pen.fillStyle = "#333";
  pen.strokeStyle = "#e4e4e4";
  pen.textBaseline = "middle";
  pen.textAlign = "right";
  for (const value of ticks(span, 7)) {
    pen.strokeRect(box.left, toY(value), box.width, 0);
    pen.fillText(value, box.left - 6, toY(value));
  }
  pen.textAlign = "center";
  for (const value of ticks(view, Math.max(3, Math.round(box.width / 80)))) {
    pen.strokeRect(toX(value), box.top, 0, box.height);
    pen.fillText(value, toX(value), box.top + box.height + 13);
  }
  pen.strokeStyle = "#777";
  pen.strokeRect(box.left, box.top, box.width, box.height);
  pen.font = "13px system-ui, sans-serif";
  pen.fillText(chart.xLabel, box.left + box.width / 2, box.top + box.height + 33);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(chart.yLabel, -box.top - box.height / 2, 9);
  pen.restore();
}

function paintCurve(pen, curve, inView, toX, toY) {
  const dots = curve.style === "points" || curve.x.length === 1;
  const radius = curve.x.length < 100 ? 3.5 : 1.3;
  let drawing = false;
  let shown = 0;
  pen.beginPath();
  curve.x.forEach((x, i) => {
    if (!Number.isFinite(curve.y[i]) || !(curve.upper || inView(curve, i))) {
      drawing = false;
      return;
    }
    pen[drawing && !dots ? "lineTo" : "moveTo"](toX(x), toY(curve.y[i]));
    if (dots) pen.arc(toX(x), toY(curve.y[i]), radius, 0, 2 * Math.PI);
    drawing = true;
    shown += 1;
  });
  pen.strokeStyle = pen.fillStyle = curve.colour;
  pen.globalAlpha = curve.upper ? 0.25 : 1;
  pen.lineWidth = curve.style === "steps" && shown > 1000 ? 0.5 : 1.4;
  pen.lineJoin = "bevel";
  pen.setLineDash(curve.style === "dashed" ? [6, 4] : []);
  pen[dots || curve.upper ? "fill" : "stroke"]();
}

function mount(source) {
  const chart = JSON.parse(source.textContent);
  const curves = chart.series.map((series) => ({ ...series, ...corners(series) }));
  const holder = Object.assign(document.createElement("div"), { className: "chart" });
  source.after(holder);
  source.parentElement.classList.add("zoomable");
  const legend = add(holder, "div", { className: "legend" });
  for (const curve of curves.length > 1 ? curves : []) {
    const entry = add(legend, "span");
    const line = { dashed: "dashed", points: "dotted" }[curve.style] || "solid";
    Object.assign(add(entry, "i").style, { color: curve.colour, borderTopStyle: line, opacity: curve.upper ? 0.3 : 1 });
    entry.append(curve.label);
  }
  const canvas = add(holder, "canvas");
  const controls = add(holder, "div", { className: "controls" });
  const whole = extent(curves, "x", () => true, 0.01);
  let view = whole;
  let dragStart = null;
  let box, span;

  // A point counts if a segment that ends at it reaches into the view.
  const inView = ({ x }, i) => {
    const before = x[Math.max(i - 1, 0)];
    const after = x[Math.min(i + 1, x.length - 1)];
    return Math.max(before, x[i], after) >= view[0] && Math.min(before, x[i], after) <= view[1];
  };
  const toX = (x) => box.left + ((x - view[0]) / (view[1] - view[0])) * box.width;
  const toY = (y) => box.top + ((span[1] - y) / (span[1] - span[0])) * box.height;
  const xAt = (event) => view[0] + ((event.offsetX - box.left) / box.width) * (view[1] - view[0]);

  function paint(selection) {
    const { clientWidth: width, clientHeight: height } = canvas;
    if (!width) return;
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    box = { ...MARGIN, width: width - MARGIN.left - MARGIN.right, height: height - MARGIN.top - MARGIN.bottom };
    span = extent(curves, "y", inView, 0.05);
    paintAxes(pen, chart, box, view, span, toX, toY);
    pen.beginPath();
    pen.rect(box.left, box.top, box.width, box.height);
    pen.clip();
    curves.forEach((curve) => paintCurve(pen, curve, inView, toX, toY));
    if (selection) {
      Object.assign(pen, { globalAlpha: 0.12, fillStyle: "#000" });
      pen.fillRect(toX(selection[0]), box.top, toX(selection[1]) - toX(selection[0]), box.height);
    }
  }

  function show(low, high) {
    const next = [Math.max(low, whole[0]), Math.min(high, whole[1])];
    if (next[1] - next[0] > 1e-10 * Math.max(Math.abs(low), Math.abs(high))) view = next;
    canvas.dataset.view = view.join(" ");
    paint();
  }

  const scale = (factor, centre = (view[0] + view[1]) / 2) =>
    show(centre + (view[0] - centre) * factor, centre + (view[1] - centre) * factor);

  add(controls, "button", { textContent: "Zoom in", onclick: () => scale(0.5) });
  add(controls, "button", { textContent: "Zoom out", onclick: () => scale(2) });
  add(controls, "button", { textContent: "Reset", onclick: () => show(...whole) });
  controls.append("or drag across the plot");
  const readout = add(controls, "output");
  canvas.ondblclick = () => show(...whole);
  canvas.onpointerdown = (event) => (dragStart = xAt(event));
  canvas.onpointermove = (event) => {
    const y = span[1] - ((event.offsetY - box.top) / box.height) * (span[1] - span[0]);
    readout.value = `${xAt(event).toPrecision(6)}, ${y.toPrecision(4)}`;
    if (dragStart !== null) paint([dragStart, xAt(event)]);
  };
  canvas.onpointerup = canvas.onpointerleave = (event) => {
    const [start, end] = [dragStart, xAt(event)];
    dragStart = null;
    if (start === null) return;
    if (Math.abs(toX(start) - toX(end)) > 4) show(Math.min(start, end), Math.max(start, end));
    else paint();
  };
  // The bare wheel scrolls the page, until the reader has begun to zoom.
  canvas.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && view[0] === whole[0] && view[1] === whole[1]) return;
    event.preventDefault();
    scale(event.deltaY < 0 ? 0.8 : 1.25, xAt(event));
  }, { passive: false });
  show(...whole);
  new ResizeObserver(() => paint()).observe(canvas);
}

document.querySelectorAll("script.chart-data").forEach(mount);
