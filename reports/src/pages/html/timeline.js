"use strict";
// Draws each `.timeline` from the JSON inside it. Recorded text only ever goes into text nodes.

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter((child) => child !== null && child !== false));
  return made;
}

// A longer trace gets narrow columns, so that more of it is in view.
const ROOMY_STEPS_MAX = 40;

const isCrash = (step) => step.kind === "crash" || step.kind === "system-crash";

// The chart is a grid: a column for each step, and for each process a row of bars and one of dots.
function drawChart(trace, go) {
  const chart = element("div", "chart");
  chart.classList.toggle("dense", trace.steps.length > ROOMY_STEPS_MAX);
  chart.style.gridTemplateColumns = `max-content repeat(${trace.steps.length}, auto)`;
  chart.style.gridTemplateRows = `repeat(${2 * trace.lanes.length + 1}, auto)`;
  const barRow = (process) => 2 * trace.lanes.indexOf(process) + 2;
  const place = (item, rows, from, to = from) => {
    item.style.gridRow = rows;
    item.style.gridColumn = `${from + 2} / ${to + 3}`;
    chart.append(item);
    return item;
  };
  for (const process of trace.lanes) {
    const rows = `${barRow(process)} / span 2`;
    place(element("div", "lane"), rows, 0, trace.steps.length - 1);
    place(element("div", "lane-name", trace.names[process]), rows, -1);
  }
  const columns = trace.steps.map((step, at) => {
    const column = place(element("div", "column", element("span", "", element("i", "", `${step.number}`))), "1 / -1", at);
    column.classList.toggle("tenth", step.number % 10 === 0);
    column.classList.toggle("after-gap", step.hidden > 0);
    column.title = `${step.who} ${step.text}`;
    column.onclick = () => go(at);
    if (step.kind === "system-crash") {
      place(element("div", "band", element("span", "", "crash")), "2 / -1", at);
    } else if (step.process !== null) {
      const row = barRow(step.process);
      if (isCrash(step)) place(element("div", "band single"), `${row} / span 2`, at);
      else place(element("div", `dot ${step.kind} ${step.write ?? ""}`), row + 1, at);
    }
    return column;
  });
  for (const operation of trace.operations) {
    const bar = place(drawBar(operation), barRow(operation.process), operation.from, operation.to);
    bar.onclick = () => go(operation.to);
  }
  return { scroller: element("div", "scroller", chart), columns };
}

function drawBar(operation) {
  const result = operation.result ?? (operation.cutOff ? "?" : null);
  const call = result === null ? operation.text : `${operation.text} → ${result}`;
  const blame = operation.blame !== null && element("small", "", operation.blame);
  const bar = element("div", "bar", element("span", "", call, blame));
  bar.classList.toggle("cut-off", operation.cutOff);
  bar.classList.toggle("related", operation.related);
  bar.classList.toggle("at-fault", operation.blame !== null);
  bar.title = operation.line === null ? call : `line ${operation.line}: ${call}`;
  return bar;
}

// What the marks in this chart mean.
function drawLegend(chart) {
  const marks = [
    ["dot access", "access"],
    ["dot durable", "durable write"],
    ["dot flushed", "flushed, not fenced"],
    ["dot dirty", "never flushed"],
    ["dot lost", "lost write"],
    ["dot restart", "restart"],
    ["dot recover", "recovery"],
    ["bar cut-off", "cut off"],
    ["bar related", "bears on the fault"],
    ["band", "crash"],
  ];
  const used = marks.filter(([classes]) => chart.getElementsByClassName(classes).length > 0);
  return element("div", "legend", ...used.map(([classes, text]) => element("span", "", element("i", `key ${classes}`), text)));
}

function drawSteps(trace, go) {
  const list = element("div", "rows");
  const rows = trace.steps.map((step, at) => {
    if (step.hidden) list.append(element("div", "gap", `${step.hidden.toLocaleString("en")} not shown`));
    const write = step.write !== null && element("span", `write ${step.write}`, step.write);
    const lost = step.lost.map((loss) => element("small", "", loss));
    const source = element("span", "source", (step.source ?? "").replace(/.*src\//, "").split("/").slice(-2).join("/"));
    source.title = step.source ?? "";
    const row = element(
      "div",
      `row ${step.kind}`,
      element("span", "number", `${step.number}`),
      element("span", "", step.who),
      element("span", "text", step.text, write, ...lost),
      source,
    );
    row.onclick = () => go(at);
    list.append(row);
    return row;
  });
  return { list, rows };
}

// Memory after step `at`, with the cells that this step changed marked.
function memoryRows(trace, at) {
  const changes = trace.steps.slice(0, at + 1).flatMap((step) => step.changes);
  const cells = new Map([...trace.memory, ...changes].map((state) => [state[0], state]));
  const changed = new Set(trace.steps[at].changes.map(([cell]) => cell));
  return [...cells.values()].map(([cell, cached, durable]) => {
    const row = element("div", "cell", ...[cell, cached, durable].map((text) => element("span", "", text)));
    row.classList.toggle("changed", changed.has(cell));
    row.classList.toggle("at-risk", cached !== durable && durable !== "volatile");
    return row;
  });
}

// Each move is [label, key, description, the step that it leads to from `at`].
function moves(trace) {
  const crashes = trace.steps.flatMap((step, at) => (isCrash(step) ? [at] : []));
  const nextCrash = (at) => crashes.find((crash) => crash > at) ?? crashes[0];
  return [
    ["«", "Home", "First step", () => 0],
    ["←", "ArrowLeft", "Previous step", (at) => at - 1],
    ["→", "ArrowRight", "Next step", (at) => at + 1],
    ["»", "End", "Last step", () => trace.steps.length - 1],
    crashes.length > 0 && ["crash (c)", "c", "Next crash", nextCrash],
    trace.fault !== null && ["fault (f)", "f", "The fault", () => trace.fault],
  ].filter(Boolean);
}

// Centres `item` in `box` if it is near an edge, without moving the page.
function reveal(box, item) {
  if (!item) return;
  const [outer, inner] = [box, item].map((each) => each.getBoundingClientRect());
  if (inner.left < outer.left + 60 || inner.right > outer.right - 20) {
    box.scrollLeft += inner.left - outer.left - outer.width / 2;
  }
  if (inner.height < outer.height / 2 && (inner.top < outer.top || inner.bottom > outer.bottom)) {
    box.scrollTop += inner.top - outer.top - outer.height / 2;
  }
}

function drawTimeline(root) {
  if (root.dataset.step) return;
  const trace = JSON.parse(root.querySelector("script").textContent);
  const { scroller, columns } = drawChart(trace, go);
  const { list, rows } = drawSteps(trace, go);
  const cells = element("div", "rows");
  const status = element("output", "status");
  const available = moves(trace);
  let at = 0;

  function go(to) {
    for (const item of [columns[at], rows[at]]) item.classList.remove("current");
    at = Math.max(0, Math.min(trace.steps.length - 1, to));
    for (const item of [columns[at], rows[at]]) item.classList.add("current");
    const step = trace.steps[at];
    root.dataset.step = step.number;
    status.textContent = `Step ${step.number}: ${isCrash(step) ? "" : step.who} ${step.text}`;
    cells.replaceChildren(...memoryRows(trace, at));
    reveal(scroller, columns[at]);
    reveal(list, rows[at]);
    reveal(cells, cells.querySelector(".changed"));
  }

  const buttons = available.map(([label, key, description, target]) => {
    const button = element("button", "", label);
    button.title = `${description} (${key})`;
    button.setAttribute("aria-label", description);
    button.onclick = () => go(target(at));
    return button;
  });
  root.onkeydown = (event) => {
    const move = available.find(([, key]) => key === event.key);
    if (!move || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    go(move[3](at));
  };

  const hasMemory = trace.memory.length > 0 || trace.steps.some((step) => step.changes.length > 0);
  const heads = ["Cell", "Cached", "Durable"].map((text) => element("span", "", text));
  const stepPanel = element("div", "panel", element("div", "head", "Steps"), list);
  const memoryPanel = element("div", "panel memory", element("div", "head cell", ...heads), cells);
  const panels = element("div", "panels", stepPanel, hasMemory && memoryPanel);
  root.append(scroller, drawLegend(scroller), element("div", "controls", ...buttons, status), panels);
  go(trace.fault ?? 0);
  reveal(scroller, scroller.querySelector(".at-fault"));
}

function openTimeline(root) {
  drawTimeline(root);
  root.focus({ preventScroll: true });
}

// A timeline is drawn when its failure is opened, by a click or by a link to it.
function followLink() {
  const failure = document.getElementById(location.hash.slice(1));
  if (failure instanceof HTMLDetailsElement) failure.open = true;
}

for (const root of document.querySelectorAll(".timeline")) {
  const failure = root.closest("details");
  if (failure) failure.addEventListener("toggle", () => failure.open && openTimeline(root));
  else openTimeline(root);
}
addEventListener("hashchange", followLink);
followLink();
