// A table that sorts and filters, and is drawn a page at a time.
"use strict";

const PAGE = 15;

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

function sortable(root, view) {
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
  filter.value = view.filter ?? "";
  let [head, rows, matching] = [[], [], []];
  let kept = null; // the trials within the ranges of the parallel coordinates, if any is set

  function turn(to) {
    const lastPage = Math.max(Math.ceil(matching.length / PAGE) - 1, 0);
    const first = (view.first = Math.min(to, lastPage * PAGE));
    body.replaceChildren();
    for (const row of matching.slice(first, first + PAGE)) {
      const line = add(body, "tr");
      for (const cell of row) add(line, "td", show(cell));
    }
    const last = Math.min(first + PAGE, matching.length);
    const total = matching.length.toLocaleString("en");
    status.textContent = last ? `${first + 1} to ${last} of ${total}` : "No row matches";
    status.textContent += kept ? " within the ranges above" : "";
    previous.disabled = first === 0;
    next.disabled = last === matching.length;
  }

  function refresh(first) {
    const wanted = (view.filter = filter.value).trim().toLowerCase();
    const matches = (row) => row.some((cell) => show(cell).toLowerCase().includes(wanted));
    matching = rows.filter((row) => (!kept || kept.has(row[0])) && (!wanted || matches(row)));
    // A later page can have more columns, and a parameter can be named like a fixed one.
    const column = head[view.column] === view.name ? view.column : head.indexOf(view.name);
    for (const heading of top.children) heading.removeAttribute("aria-sort");
    if (view.name !== undefined && column >= 0) {
      matching.sort(comparing(column, view.up ? 1 : -1));
      top.children[column].setAttribute("aria-sort", view.up ? "ascending" : "descending");
    }
    turn(first);
  }

  function addHeading(name, column) {
    const heading = add(top, "th");
    add(heading, "button", name);
    heading.onclick = () => {
      Object.assign(view, { name, column, up: heading.getAttribute("aria-sort") !== "ascending" });
      refresh(0);
    };
  }

  filter.oninput = () => refresh(0);
  previous.onclick = () => turn(view.first - PAGE);
  next.onclick = () => turn(view.first + PAGE);
  const ofTrials = Boolean(root.closest("#trials"));
  if (ofTrials) {
    document.addEventListener("ranges", () => {
      kept = trialsInRanges;
      refresh(0);
    });
  }
  return (data) => {
    if (JSON.stringify(data.head) !== JSON.stringify(head)) {
      top.replaceChildren();
      data.head.forEach(addHeading);
    }
    ({ head, rows } = data);
    kept = ofTrials ? trialsInRanges : null;
    refresh(view.first ?? 0);
  };
}
