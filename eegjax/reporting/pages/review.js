"use strict";
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("content").textContent);
const COLORS = { trace: "#26323c", detected: "#d1495b", marked: "#2a9d60", line: "#1f66a8", grid: "#e6eaee", text: "#56626d" };
const SCALES = [2, 5, 10, 20, 30, 50, 70, 100, 150, 200, 300, 500, 700, 1000, 2000, 5000]; // µV a row
const LEAST_ROW_PIXELS = 16;
const lastPage = Math.ceil(data.duration / data.pageSeconds) - 1;
const storageKey = "eegjax " + JSON.stringify([data.saveAs, data.start, data.duration, data.events, data.marked]);

// Marked seizures begin as accepted, so that saving does not lose the labels that the recording had.
const items = restored() ?? [
  ...data.events.map((event) => ({ ...event, verdict: "" })),
  ...data.marked.map((event) => ({ ...event, confidence: null, verdict: "accepted" })),
];
const view = { item: 0, page: 0, scale: 7, cursor: null, unsaved: false };

function restored() {
  try {
    return JSON.parse(localStorage.getItem(storageKey));
  } catch {
    return null;
  }
}

function changed() {
  view.unsaved = true;
  try {
    localStorage.setItem(storageKey, JSON.stringify(items));
    view.unsaved = false;
  } catch {
    // Without storage the verdicts last as long as the page, and leaving it asks first.
  }
  draw();
}

// Times

const startMs = data.start ? Date.parse(data.start.replace(" ", "T") + "Z") : 0;

function clock(seconds) {
  const moment = new Date(startMs + 1000 * seconds);
  const day = Math.floor(moment / 864e5) - Math.floor(startMs / 864e5);
  return moment.toISOString().slice(11, 19) + (day ? ` +${day} d` : "");
}

// Drawing

function surface(canvas, height) {
  const ratio = window.devicePixelRatio || 1, width = canvas.clientWidth;
  canvas.style.height = `${height}px`;
  canvas.width = width * ratio;
  canvas.height = height * ratio;
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = "11px system-ui, sans-serif";
  return { pen, width, height };
}

function line(pen, color, ...points) {
  pen.strokeStyle = color;
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.stroke();
}

function label(pen, text, x, y, align, color = COLORS.text) {
  pen.fillStyle = color;
  pen.textAlign = align;
  pen.textBaseline = "middle";
  pen.fillText(text, x, y);
}

let timelineSeconds, traceSeconds; // from a pixel to a time

function drawTimeline() {
  const { pen, width, height } = surface(element("timeline"), element("timeline").clientHeight);
  const left = 30, right = width - 8, top = 16, bottom = height - 18;
  const x = (seconds) => left + ((right - left) * seconds) / data.duration;
  const y = (probability) => bottom - (bottom - top) * probability;
  timelineSeconds = (pixel) => ((pixel - left) / (right - left)) * data.duration;
  const { step, peaks } = data.timeline;
  peaks.forEach((peak, index) => {
    const from = Math.floor(x(index * step)), to = Math.max(from + 1, Math.floor(x(Math.min((index + 1) * step, data.duration))));
    pen.fillStyle = peak < 0 ? "#dde2e6" : "#6fa3d2";
    pen.fillRect(from, peak < 0 ? top : y(peak / 1000), to - from, peak < 0 ? bottom - top : bottom - y(peak / 1000));
  });
  for (const item of items.filter((each) => each.verdict !== "rejected")) {
    const marked = item.confidence === null;
    pen.fillStyle = marked ? COLORS.marked : COLORS.detected;
    pen.fillRect(x(item.onset), marked ? 1 : 8, Math.max(3, x(item.offset) - x(item.onset)), 6);
  }
  pen.setLineDash([3, 3]);
  line(pen, COLORS.text, [left, y(data.threshold)], [right, y(data.threshold)]);
  pen.setLineDash([]);
  line(pen, COLORS.text, [left, bottom], [right, bottom]);
  for (const value of [0, 1]) label(pen, String(value), left - 6, y(value), "right");
  const spacing = [1, 5, 10, 30, 60, 300, 600, 1800, 3600, 7200, 21600, 86400, 864000].find((each) => x(each) - left > 95) ?? data.duration;
  for (let tick = (spacing - ((startMs / 1000) % spacing)) % spacing; x(tick) < right - 35; tick += spacing) {
    line(pen, COLORS.text, [x(tick), bottom], [x(tick), bottom + 4]);
    label(pen, clock(tick), x(tick), bottom + 11, "center");
  }
  const from = x(view.page * data.pageSeconds), to = x(Math.min((view.page + 1) * data.pageSeconds, data.duration));
  pen.strokeStyle = COLORS.trace;
  pen.strokeRect(from, top, Math.max(2, to - from), bottom - top);
}

function signalOf(page) {
  const bytes = Int8Array.from(atob(page.samples), (character) => character.charCodeAt(0));
  const length = bytes.length / data.channels.length;
  return page.scales.map((scale, row) => Float32Array.from(bytes.subarray(row * length, (row + 1) * length), (value) => value * scale));
}

function drawTraces() {
  const rows = data.channels.length, page = data.pages[view.page], start = view.page * data.pageSeconds;
  const { pen, width, height } = surface(element("traces"), Math.max(element("sheet").clientHeight, LEAST_ROW_PIXELS * (rows + 2)));
  const left = 14 + Math.min(160, Math.max(...data.channels.map((name) => pen.measureText(name).width)));
  const right = width - 62, bottom = height - 20, row = bottom / (rows + 0.6), microvolts = SCALES[view.scale];
  const x = (seconds) => left + ((right - left) * (seconds - start)) / data.pageSeconds;
  const within = (seconds) => Math.min(Math.max(x(seconds), left), right);
  traceSeconds = (pixel) => start + ((pixel - left) / (right - left)) * data.pageSeconds;
  for (const item of items.filter((each) => each.verdict !== "rejected" || each === items[view.item])) {
    pen.fillStyle = item.confidence === null ? COLORS.marked : COLORS.detected;
    const span = [within(item.onset), within(item.offset) - within(item.onset)];
    pen.fillRect(span[0], item.confidence === null ? 0 : 5, span[1], 4);
    pen.globalAlpha = item === items[view.item] ? 0.09 : 0;
    pen.fillRect(span[0], 0, span[1], bottom);
    pen.globalAlpha = 1;
  }
  for (let second = 0; second <= data.pageSeconds; second++) {
    line(pen, COLORS.grid, [x(start + second), 0], [x(start + second), bottom]);
    if (second % 2 === 0) label(pen, clock(start + second), x(start + second), bottom + 10, "center");
  }
  // The channels that carried the selected event are drawn in the event's colour.
  const selected = items[view.item];
  const colorOf = (name) => (selected?.channels?.includes(name) ? COLORS.detected : COLORS.trace);
  data.channels.forEach((name, index) => label(pen, name, left - 8, row * (index + 0.8), "right", colorOf(name)));
  if (selected?.estimatedOnset >= start && selected.estimatedOnset < start + data.pageSeconds) {
    pen.setLineDash([4, 3]);
    line(pen, COLORS.detected, [x(selected.estimatedOnset), 0], [x(selected.estimatedOnset), bottom]);
    pen.setLineDash([]);
  }
  if (!page) {
    const reason = items.length ? "This page holds the signal around the events only." : "No event was detected.";
    label(pen, reason, (left + right) / 2, bottom / 2, "center");
    return;
  }
  pen.lineWidth = 0.8;
  signalOf(page).forEach((samples, index) => {
    pen.strokeStyle = colorOf(data.channels[index]);
    pen.beginPath();
    samples.forEach((value, at) => pen.lineTo(x(start + at / data.fs), row * (index + 0.8 + value / microvolts)));
    pen.stroke();
  });
  pen.lineWidth = 2;
  line(pen, COLORS.trace, [right + 8, bottom - 1.3 * row], [right + 8, bottom - 0.3 * row]);
  label(pen, `${microvolts} µV`, right + 13, bottom - 0.8 * row, "left", COLORS.trace);
  pen.lineWidth = 1;
  if (view.cursor !== null) line(pen, COLORS.line, [x(view.cursor), 0], [x(view.cursor), bottom]);
}

function drawList() {
  const rows = items.map((item, index) => {
    const row = document.createElement("tr");
    const confidence = item.confidence === null ? "marked" : item.confidence.toFixed(3);
    for (const text of [clock(item.onset), `${Math.round(item.offset - item.onset)} s`, confidence, item.verdict || "–"]) {
      row.insertCell().textContent = text;
    }
    row.className = item.verdict;
    row.setAttribute("aria-selected", index === view.item);
    row.onclick = () => select(index);
    return row;
  });
  element("rows").replaceChildren(...rows);
  rows[view.item]?.scrollIntoView({ block: "nearest" });
  const count = (verdict) => items.filter((item) => item.verdict === verdict).length;
  element("summary").textContent = `${count("accepted")} accepted, ${count("rejected")} rejected, ${count("")} undecided`;
}

function draw(message = "") {
  const item = items[view.item];
  for (const id of ["accept", "reject", "onset", "offset"]) element(id).disabled = !item;
  for (const edge of ["onset", "offset"]) element(edge).value = item ? item[edge] : "";
  element("place").textContent = `${view.page * data.pageSeconds} s from the start.`;
  element("carriers").textContent = item?.channels?.length ? `Carried by ${item.channels.join(", ")} (in red).` : "";
  element("estimate").hidden = !(item?.estimatedOnset < item?.onset);
  element("estimate").textContent = `Estimated onset: ${item?.estimatedOnset} s`;
  element("message").textContent = message;
  drawList();
  drawTimeline();
  drawTraces();
}

// What the reviewer does

function turnTo(page) {
  view.page = Math.min(Math.max(page, 0), lastPage);
  view.cursor = null;
  draw();
}

function select(index) {
  view.item = Math.min(Math.max(index, 0), items.length - 1);
  turnTo(items.length ? Math.floor(items[view.item].onset / data.pageSeconds) : 0);
}

function decide(verdict) {
  if (!items.length) return;
  items[view.item].verdict = verdict;
  changed();
}

function moveEdge(edge, seconds) {
  if (!items.length) return;
  if (seconds === null) return draw("Click on the traces first.");
  const moved = { ...items[view.item], [edge]: Math.round(100 * seconds) / 100 };
  if (!(0 <= moved.onset && moved.onset < moved.offset && moved.offset <= data.duration + 0.005)) {
    return draw("An event must end after it begins, within the recording.");
  }
  items[view.item] = moved;
  changed();
}

function rescale(by) {
  view.scale = Math.min(Math.max(view.scale + by, 0), SCALES.length - 1);
  draw();
}

function eventsText() {
  const spans = [];
  for (const item of items.filter((each) => each.verdict === "accepted").sort((a, b) => a.onset - b.onset)) {
    const last = spans.at(-1);
    if (last && item.onset <= last.offset) last.offset = Math.max(last.offset, item.offset);
    else spans.push({ ...item });
  }
  const rows = spans.length ? spans.map((span) => [span.onset, span.offset - span.onset, "sz"]) : [[0, data.duration, "bckg"]];
  const rest = ["n/a", "n/a", (data.start ?? "1985-01-01 00:00:00").slice(0, 19), data.duration.toFixed(2)];
  const heading = ["onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration"];
  const lines = rows.map(([onset, duration, type]) => [onset.toFixed(2), duration.toFixed(2), type, ...rest]);
  return [heading, ...lines].map((cells) => cells.join("\t") + "\n").join("");
}

function save() {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([eventsText()], { type: "text/tab-separated-values" }));
  link.download = data.saveAs;
  link.click();
  view.unsaved = false;
  const undecided = items.filter((item) => !item.verdict).length;
  draw(undecided ? `Saved without the ${undecided} undecided.` : "");
}

const actions = {
  earlier: () => turnTo(view.page - 1),
  later: () => turnTo(view.page + 1),
  accept: () => decide("accepted"),
  reject: () => decide("rejected"),
  larger: () => rescale(-1),
  smaller: () => rescale(1),
  estimate: () => turnTo(Math.floor(items[view.item].estimatedOnset / data.pageSeconds)),
  save,
};
const keys = {
  ArrowLeft: actions.earlier,
  ArrowRight: actions.later,
  ArrowUp: () => select(view.item - 1),
  ArrowDown: () => select(view.item + 1),
  a: actions.accept,
  r: actions.reject,
  u: () => decide(""),
  b: () => moveEdge("onset", view.cursor),
  e: () => moveEdge("offset", view.cursor),
  "+": actions.larger,
  "=": actions.larger,
  "-": actions.smaller,
  s: save,
};

for (const [id, action] of Object.entries(actions)) element(id).onclick = action;
for (const edge of ["onset", "offset"]) element(edge).onchange = (event) => moveEdge(edge, event.target.valueAsNumber);
document.onkeydown = (event) => {
  const action = keys[event.key.length === 1 ? event.key.toLowerCase() : event.key];
  if (event.target.tagName === "INPUT" && event.key === "Enter") event.target.blur();
  if (!action || event.target.tagName === "INPUT" || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
};
element("traces").onclick = (event) => {
  const start = view.page * data.pageSeconds;
  view.cursor = Math.min(Math.max(traceSeconds(event.offsetX), start), start + data.pageSeconds, data.duration);
  draw();
};
element("timeline").onclick = (event) => {
  const seconds = timelineSeconds(event.offsetX), near = timelineSeconds(event.offsetX + 6) - seconds;
  const distance = (item) => Math.max(item.onset - seconds, seconds - item.offset, 0);
  const nearest = items.reduce((best, item, index) => (best < 0 || distance(item) < distance(items[best]) ? index : best), -1);
  const page = Math.floor(seconds / data.pageSeconds);
  if (nearest >= 0 && distance(items[nearest]) <= near) select(nearest);
  if (data.pages[page] || nearest < 0 || distance(items[nearest]) > near) turnTo(page);
};
window.onresize = () => draw();
window.onbeforeunload = (event) => (view.unsaved ? event.preventDefault() : undefined);

// A row holds about the usual swing of a channel on the first page that is shown.
const firstPage = items.length && data.pages[Math.floor(items[0].onset / data.pageSeconds)];
if (firstPage) {
  const peaks = firstPage.scales.map((scale) => 127 * scale).sort((a, b) => a - b);
  const fitting = SCALES.findIndex((each) => each >= 1.3 * peaks[peaks.length >> 1]);
  view.scale = fitting < 0 ? SCALES.length - 1 : fitting;
}
select(0);
