// One page of EEG, with the events and the cursor over it. Its channels scroll, while its time axis and scale stay.

const LEAST_ROW_PIXELS = 15;
const BARS_PIXELS = 12;
const AXIS_PIXELS = 19;

class Traces {
  constructor(eeg, review, times, view, actions) {
    Object.assign(this, { eeg, review, times, view, actions, canvas: element("traces"), sheet: element("sheet") });
    this.layer = document.createElement("canvas"); // The traces are drawn only when they change, and not for each edit.
    this.dragged = undefined; // an event as it would be if the drag ended now
    this.sheet.onscroll = () => this.draw();
  }

  /** Works out where the axis and the rows lie, and which channels are in view. */
  layOut() {
    const { eeg, view, sheet } = this;
    const height = sheet.clientHeight;
    const bottom = height - AXIS_PIXELS;
    const rows = eeg.channels.length + 0.6;
    const row = Math.max((bottom - BARS_PIXELS) / rows, LEAST_ROW_PIXELS);
    this.canvas.style.height = `${height}px`;
    element("more-channels").style.height = `${Math.floor(Math.max(0, rows * row - (bottom - BARS_PIXELS)))}px`;
    const width = sheet.clientWidth;
    const pen = penFor(this.canvas, width, height);
    this.nameWidth ??= Math.min(160, Math.max(...eeg.channels.map((name) => pen.measureText(name).width)));
    this.axis = new Axis(view.start, view.start + view.pageSeconds, Math.max(this.nameWidth + 14, 45), width - 68);
    this.y = (channel) => BARS_PIXELS + row * (channel + 0.8) - sheet.scrollTop;
    const channels = [...eeg.channels.keys()].filter((each) => BARS_PIXELS < this.y(each) && this.y(each) < bottom - 3);
    return Object.assign(this, { pen, width, height, bottom, row, channels });
  }

  draw() {
    const { pen, width, height, bottom, axis, view } = this.layOut();
    const selected = this.dragged ?? this.review.find(view.selected);
    const page = this.pageOrLoad();
    this.canvas.setAttribute("aria-busy", !page);
    this.canvas.setAttribute("aria-label", `EEG from ${this.times.span({ onset: axis.from, offset: axis.to })}`);

    box(pen, COLORS.blocked, axis.left, 0, axis.right, bottom);
    for (const { onset, offset } of this.eeg.recorded) box(pen, "white", axis.x(onset), 0, axis.x(offset), bottom);
    for (const tick of this.times.ticks(axis.from, axis.to, 1)) {
      line(pen, COLORS.grid, [axis.x(tick), 0], [axis.x(tick), bottom]);
    }
    for (const event of this.review.events.filter(({ id }) => id !== selected?.id)) this.drawEvent(event, false);
    if (selected) this.drawEvent(selected, true);
    if (page) {
      // The channels that carried the selected event are drawn in colour, while it is on the page.
      const isOnPage = selected && touch(selected, { onset: axis.from, offset: axis.to });
      this.drawLayer(page, (isOnPage && selected.channels) || []);
      pen.drawImage(this.layer, 0, 0, width, height);
    }
    this.drawNotice(page);
    axis.draw(pen, this.times, bottom, width);
    line(pen, COLORS.cursor, [axis.x(view.cursor), 0], [axis.x(view.cursor), bottom + 4]);
  }

  /** Returns the signal for this view if it is at hand. Otherwise it starts to load it, and draws again later. */
  pageOrLoad() {
    const { axis, channels, view } = this;
    const filters = { highPass: view.highPass, lowPass: view.lowPass, notch: view.notch };
    const key = JSON.stringify([axis.from, axis.to, channels, filters]);
    if (key !== this.wanted) {
      this.wanted = key;
      this.page = undefined;
      this.eeg.read(axis.from, axis.to, channels, filters).then((page) => {
        if (key !== this.wanted) return;
        this.page = { ...page, key, means: page.traces.map(finiteMean) };
        this.actions.loaded(this.page, axis.from, axis.to);
      });
    }
    return this.page;
  }

  drawLayer(page, carriers) {
    const { eeg, axis, view, row, width, height, bottom } = this;
    const key = JSON.stringify([page.key, carriers, view.scale, width, height, this.y(0), window.devicePixelRatio]);
    if (key === this.layerKey) return;
    this.layerKey = key;
    const pen = penFor(this.layer, width, height);
    const colors = this.channels.map((each) => (carriers.includes(eeg.channels[each]) ? COLORS.carrier : COLORS.trace));
    this.channels.forEach((each, index) =>
      label(pen, eeg.channels[each], axis.left - 8, this.y(each), "right", colors[index]),
    );
    // With few channels a row is tall, so the bar shows a part of it.
    const share = row > 100 ? 0.2 : 1;
    line(pen, COLORS.trace, [axis.right + 8, bottom - 8 - share * row], [axis.right + 8, bottom - 8], { width: 2 });
    label(
      pen,
      `${rounded(share * view.scale)} µV`,
      axis.right + 13,
      bottom - 8 - (share * row) / 2,
      "left",
      COLORS.trace,
    );
    const below = eeg.channels.length - 1 - this.channels.at(-1);
    if (this.channels[0]) label(pen, `▲ ${this.channels[0]} more`, axis.right + 6, BARS_PIXELS + 6, "left");
    if (below) label(pen, `▼ ${below} more`, axis.right + 6, bottom - 22 - row, "left");

    pen.beginPath();
    pen.rect(axis.left, 0, axis.right - axis.left, bottom);
    pen.clip();
    pen.lineWidth = 0.9;
    pen.lineJoin = "bevel";
    const left = axis.left + (page.first / eeg.fs - axis.from) / axis.secondsInPixel;
    const step = 1 / (eeg.fs * axis.secondsInPixel);
    page.traces.forEach((samples, index) => {
      const [middle, mean] = [this.y(this.channels[index]), page.means[index]];
      pen.strokeStyle = colors[index];
      pen.beginPath();
      samples.forEach((value, at) => {
        const y = middle + (row * (value - mean)) / view.scale;
        if (Number.isNaN(samples[at - 1])) pen.moveTo(left + at * step, y);
        else pen.lineTo(left + at * step, y);
      });
      pen.stroke();
    });
  }

  drawEvent(event, isSelected) {
    const { pen, axis, bottom } = this;
    if (isSelected && axis.holds(event.estimatedOnset)) {
      const x = axis.x(event.estimatedOnset);
      line(pen, COLORS.undecided, [x, 0], [x, bottom], { dash: [4, 3] });
    }
    if (event.offset < axis.from || event.onset > axis.to) return;
    const [left, right, color] = [axis.x(event.onset), axis.x(event.offset), colorOf(event)];
    const top = event.verdict === "accepted" ? 0 : 6;
    box(pen, color, left, top, right, top + 5);
    if (isSelected) box(pen, color, left, 0, right, bottom, 0.07);
    if (!isSelected && event.verdict === "rejected") return;
    for (const x of [event.onset, event.offset].filter((edge) => axis.holds(edge)).map((edge) => axis.x(edge))) {
      line(pen, color, [x, 0], [x, bottom], { width: isSelected ? 2 : 1 });
      if (isSelected) box(pen, color, x - 4, 0, x + 4, 18);
    }
  }

  drawNotice(page) {
    const { pen, axis, eeg } = this;
    const isRecorded = eeg.recorded.some((span) => span.onset < axis.to && span.offset > axis.from);
    const notices = {
      "not stored": `This EEG was not stored (--eeg=${eeg.extent}). Run detect again with --eeg=all to read it.`,
      "not found": `This EEG cannot be loaded. Keep the folder ${eeg.folderName} beside this page, and reload.`,
    };
    this.notice = isRecorded ? (page ? notices[page.lacking] : "Loading…") : "Nothing was recorded here.";
    pen.font = "14px system-ui, sans-serif";
    if (this.notice) label(pen, this.notice, (axis.left + axis.right) / 2, this.bottom / 2, "center", COLORS.trace);
    pen.font = "11px system-ui, sans-serif";
  }

  /** Describes the sample that is nearest to a point of the canvas. */
  readout(x, y) {
    const seconds = this.axis.seconds(x);
    const index = clamp(Math.round((y - this.y(this.channels[0])) / this.row), 0, this.channels.length - 1);
    const value = this.page?.traces[index]?.[Math.round(seconds * this.eeg.fs) - this.page.first];
    const voltage = Number.isFinite(value) ? `, ${Math.round(value)} µV` : "";
    return `${this.times.format(seconds)}, ${this.eeg.channels[this.channels[index]]}${voltage}`;
  }
}

function finiteMean(samples) {
  const finite = samples.filter(Number.isFinite);
  return finite.reduce((sum, value) => sum + value, 0) / finite.length;
}

/** Returns the usual swing of a channel on a page in µV, or nothing if the page has no signal. */
function usualSwing({ traces, means }) {
  const quantile = (values, share) => {
    const sorted = values.filter((value) => value > 0).sort();
    return sorted[Math.floor(share * sorted.length)];
  };
  const swings = traces.map((samples, index) =>
    quantile(
      samples.map((value) => 2 * Math.abs(value - means[index])),
      0.9,
    ),
  );
  return quantile(Float32Array.from(swings), 0.5);
}
