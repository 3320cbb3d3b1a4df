// Keeps the page current, from the feed that `raybo report --watch` writes beside it.
"use strict";

const EVERY = 2000; // milliseconds
const badge = document.getElementById("live");
let [version, offered, pressed] = [null, null, false];
for (const type of ["pointerdown", "pointerup", "pointercancel", "blur"]) {
  window.addEventListener(type, () => (pressed = type === "pointerdown"), type !== "blur");
}

// The feed calls this. A version is the time when it was written.
function follow(itsVersion, content) {
  offered = { version: itsVersion, content };
}

function loadFeed() {
  return new Promise((resolve) => {
    const script = document.createElement("script");
    script.src = `${badge.dataset.feed}?${Date.now()}`;
    script.onload = script.onerror = ({ type }) => {
      script.remove();
      resolve(type === "load");
    };
    document.head.append(script);
  });
}

function byKey(parent) {
  const counts = new Map();
  const entry = (node) => {
    const kind = node.id || node.dataset?.key || node.dataset?.widget || node.nodeName;
    counts.set(kind, (counts.get(kind) ?? 0) + 1);
    return [`${kind} ${counts.get(kind)}`, node];
  };
  return new Map([...parent.childNodes].map(entry));
}

// Makes `old` like `fresh`. The nodes that stay keep their scroll, their focus and being open.
function morph(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  if (old.dataset.widget) return;
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    if (name === "open") continue;
    if (fresh.hasAttribute(name)) old.setAttribute(name, fresh.getAttribute(name));
    else old.removeAttribute(name);
  }
  const [had, wanted] = [byKey(old), byKey(fresh)];
  for (const [key, node] of had) if (!wanted.has(key)) node.remove();
  let next = old.firstChild;
  for (const [key, node] of wanted) {
    const kept = had.get(key);
    if (kept) morph(kept, node);
    if (kept && kept === next) next = next.nextSibling;
    else old.insertBefore(kept ?? node, next);
  }
}

// What grows or shrinks above the section that is being read must not move it.
async function update(content) {
  const report = document.getElementById("report");
  const fresh = report.cloneNode();
  fresh.innerHTML = content;
  const topOf = (section) => section.getBoundingClientRect().top;
  const inView = [...report.querySelectorAll("section")].find((section) => topOf(section) >= 0);
  const before = inView && topOf(inView);
  morph(report, fresh);
  if (scrollY && inView?.isConnected) scrollBy(0, topOf(inView) - before);
  await draw();
}

// Without a feed, the file on the disk is the last report. But a copy of a live page has no feed
// either, and must not reload for ever.
function finish() {
  if (version === null && history.state?.views) {
    badge.textContent = "No longer updated";
    return;
  }
  history.replaceState({ views }, "");
  location.reload();
}

drawn.then(async () => {
  while (await loadFeed()) {
    const isNew = offered.version !== version;
    const busy = pressed || !getSelection().isCollapsed;
    if (isNew && !busy) {
      ({ version } = offered);
      await update(offered.content);
      badge.textContent = `Live: updated at ${new Date(offered.version).toLocaleTimeString()}`;
    } else if (isNew) {
      badge.textContent = "Live: waiting while you select";
    }
    await new Promise((resolve) => setTimeout(resolve, EVERY));
  }
  finish();
});
