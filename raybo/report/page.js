// Draws the figures and the sortable tables. Users' text reaches the page only as textContent.
"use strict";

const PAGE = 15;
const CONFIG = {
  responsive: true,
  displaylogo: false,
  showSendToCloud: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};

function add(parent, name, text = "") {
  const element = parent.appendChild(document.createElement(name));
  element.textContent = text;
  return element;
}

function show(cell) {
  if (typeof cell !== "number") return cell ?? "";
  const size = Math.abs(cell);
  const rounded = Number(cell.toPrecision(6));
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return rounded.toExponential();
  return String(size >= 1e5 ? Math.round(cell) : rounded);
}

// Numbers come before text, and empty cells last, whichever way the column is sorted.
function comparing(column, direction) {
  const kind = (cell) => (cell === null ? 2 : typeof cell === "number" ? 0 : 1);
  const text = new Intl.Collator(undefined, { numeric: true });
  return (left, right) => {
    const [a, b] = [left[column], right[column]];
    return kind(a) - kind(b) || direction * (kind(a) ? text.compare(a, b) : a - b);
  };
}

function drawTable(root) {
  const { head, rows } = JSON.parse(root.querySelector("script").textContent);
  const scroll = add(root, "div");
  const table = add(scroll, "table");
  const top = add(add(table, "thead"), "tr");
  const body = add(table, "tbody");
  const controls = add(root, "div");
  const filter = add(controls, "input");
  const status = add(controls, "span");
  const [previous, next] = ["Previous", "Next"].map((name) => add(controls, "button", name));
  scroll.className = "scroll";
  controls.className = "controls";
  Object.assign(filter, { type: "search", placeholder: "Filter", ariaLabel: "Filter the rows" });
  let matching = rows;
  let first = 0;

  function turn(to) {
    first = to;
    body.replaceChildren();
    for (const row of matching.slice(first, first + PAGE)) {
      const line = add(body, "tr");
      for (const cell of row) add(line, "td", show(cell));
    }
    const last = Math.min(first + PAGE, matching.length);
    const total = matching.length.toLocaleString("en");
    status.textContent = last ? `${first + 1} to ${last} of ${total}` : "No row matches";
    previous.disabled = first === 0;
    next.disabled = last === matching.length;
  }

  function refresh() {
    const wanted = filter.value.trim().toLowerCase();
    const matches = (row) => row.some((cell) => show(cell).toLowerCase().includes(wanted));
    matching = wanted ? rows.filter(matches) : rows;
    turn(0);
  }

  head.forEach((name, column) => {
    const heading = add(top, "th");
    add(heading, "button", name);
    heading.onclick = () => {
      const up = heading.getAttribute("aria-sort") !== "ascending";
      for (const other of top.children) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", up ? "ascending" : "descending");
      rows.sort(comparing(column, up ? 1 : -1));
      refresh();
    };
  });
  filter.oninput = refresh;
  previous.onclick = () => turn(first - PAGE);
  next.onclick = () => turn(first + PAGE);
  refresh();
}

async function draw() {
  document.querySelectorAll(".sortable").forEach(drawTable);
  for (const plot of document.querySelectorAll(".plot")) {
    const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
    await Plotly.newPlot(plot, data, layout, CONFIG);
    await new Promise((resolve) => setTimeout(resolve)); // lets the page paint and scroll
  }
  document.body.dataset.drawn = "";
}

draw();
