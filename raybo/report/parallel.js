// Parallel coordinates in SVG. A place on an axis runs from 0 to 1, and what has none is below 0.
"use strict";

const [TOP, TALL, SIDE, LEAST_GAP, LETTER] = [50, 300, 76, 56, 8.5]; // pixels
const BELOW = -0.12;
let trialsInRanges = null; // their ids, or null while no range is set

function addSvg(parent, name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return parent.appendChild(element);
}

function shade(shades, merit) {
  const at = Math.min(merit * (shades.length - 1), shades.length - 1.001);
  const [worse, better] = shades.slice(Math.floor(at));
  return `color-mix(in srgb, ${better} ${(100 * (at % 1)).toFixed(0)}%, ${worse})`;
}

// A range is kept in the axis's own numbers, since the axis of a result grows during a run.
function rangeAt(axis, [from, to]) {
  if (!axis.ends) return { from, to };
  const [low, high] = axis.ends.map(axis.log ? Math.log10 : Number);
  const numberAt = (at) => (axis.log ? 10 ** (low + at * (high - low)) : low + at * (high - low));
  const end = (at) => (0 < at && at < 1 && high > low ? { number: numberAt(at) } : at);
  return { from: end(from), to: end(to) };
}

function placesOf(axis, { from, to }) {
  return [from, to].map((end) => {
    if (typeof end === "number") return end;
    const numbers = [...axis.ends, end.number].map(axis.log ? Math.log10 : Number);
    const at = (numbers[2] - numbers[0]) / (numbers[1] - numbers[0]);
    return Math.min(Math.max(at || 0, 0), 1);
  });
}

function parallel(root, view) {
  const svg = addSvg(root, "svg", { height: TOP + TALL * (1 - BELOW) + 24 });
  const controls = add(root, "div");
  const clear = add(controls, "button", "Clear the ranges");
  const status = add(controls, "span");
  controls.className = "controls";
  const heightOf = (place) => TOP + TALL * (1 - place);
  const placeOf = (event) => 1 - (event.clientY - svg.getBoundingClientRect().top - TOP) / TALL;
  const ranges = (view.ranges ??= new Map()); // by the axis's name
  let data, lines, bars;

  function select() {
    const within = data.trials.map(() => true);
    let any = false;
    data.axes.forEach((axis, index) => {
      const range = ranges.get(axis.name);
      const [from, to] = range ? placesOf(axis, range) : [0, 0];
      bars[index].setAttribute("y", heightOf(to));
      bars[index].setAttribute("height", TALL * (to - from));
      if (!range) return;
      any = true;
      axis.places.forEach((at, trial) => (within[trial] &&= from <= at && at <= to));
    });
    lines.forEach((line, trial) => line.classList.toggle("out", !within[trial]));
    const ids = data.trials.filter((_, trial) => within[trial]).map((trial) => trial.id);
    trialsInRanges = any ? new Set(ids) : null;
    status.textContent = any ? `${ids.length} of ${within.length} trials are within them` : "";
    clear.disabled = !any;
  }

  function choose() {
    select();
    document.dispatchEvent(new Event("ranges"));
  }

  // A long name keeps its end, where dotted names differ.
  function addAxis(axis, x, letters, raised) {
    const group = addSvg(svg, "g", { class: "axis", transform: `translate(${x})` });
    const { name } = axis;
    const shown = name.length > letters ? `…${name.slice(1 - letters)}` : name;
    const heading = addSvg(group, "text", { class: "name", y: TOP - (raised ? 36 : 19) }, shown);
    addSvg(heading, "title", {}, name);
    addSvg(group, "line", { y1: heightOf(1), y2: heightOf(0) });
    const bar = addSvg(group, "rect", { class: "range", x: -6, width: 12 });
    for (const [at, text] of axis.ticks) {
      addSvg(group, "line", { x1: -4, y1: heightOf(at), y2: heightOf(at) });
      addSvg(group, "text", { x: -8, y: heightOf(at) + 4 }, text);
    }
    const area = { class: "grip", x: -14, width: 28, y: TOP - 12, height: TALL * (1 - BELOW) + 24 };
    const grip = addSvg(group, "rect", area);
    grip.onpointerdown = (down) => {
      down.preventDefault();
      grip.setPointerCapture(down.pointerId);
      const start = placeOf(down);
      ranges.delete(name);
      grip.onpointermove = (move) => {
        const now = Math.min(Math.max(placeOf(move), BELOW - 0.04), 1.04);
        if (Math.abs(now - start) * TALL < 3) return;
        ranges.set(name, rangeAt(axis, [Math.min(start, now), Math.max(start, now)]));
        select();
      };
    };
    grip.onlostpointercapture = () => {
      grip.onpointermove = null;
      choose();
    };
    return bar;
  }

  function layOut() {
    const gaps = data.axes.length - 1;
    const gap = Math.max((root.parentElement.clientWidth - 2 * SIDE) / gaps, LEAST_GAP);
    svg.setAttribute("width", 2 * SIDE + gap * gaps);
    svg.replaceChildren();
    svg.classList.toggle("many", data.trials.length > 200);
    const worstFirst = [...data.trials.entries()];
    worstFirst.sort(([, a], [, b]) => (a.merit ?? -1) - (b.merit ?? -1));
    lines = [];
    for (const [trial, { merit, short, label }] of worstFirst) {
      const points = data.axes.map((axis, k) => [SIDE + k * gap, heightOf(axis.places[trial])]);
      const line = addSvg(svg, "polyline", { points: points.join(" "), class: short ? "short" : "" });
      line.style.setProperty("--shade", merit === null ? "var(--red)" : shade(data.shades, merit));
      addSvg(line, "title", {}, label);
      lines[trial] = line;
    }
    const twoRows = data.axes.some(({ name }) => name.length * LETTER > gap);
    const letters = Math.floor(Math.min(twoRows ? 2 * gap : gap, 2 * SIDE) / LETTER);
    bars = data.axes.map((axis, k) => addAxis(axis, SIDE + k * gap, letters, twoRows && k % 2));
    select();
  }

  clear.onclick = () => {
    ranges.clear();
    choose();
  };
  window.addEventListener("resize", () => data && layOut());
  return (fresh) => {
    data = fresh;
    layOut();
  };
}
