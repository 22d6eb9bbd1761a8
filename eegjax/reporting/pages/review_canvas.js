// What the timeline and the traces share for drawing.

const COLORS = {
  trace: "#26323c",
  carrier: "#861626",
  undecided: "#d1495b",
  accepted: "#2a9d60",
  rejected: "#aab4bd",
  cursor: "#1f66a8",
  probability: "#6fa3d2",
  seen: "#f0b429",
  blocked: "#dde2e6",
  grid: "#e6eaee",
  text: "#56626d",
};
const element = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.max(Math.min(value, high), low);
const colorOf = (event) => COLORS[event.verdict || "undecided"];

/** Clears a canvas, gives it a size in CSS pixels, and returns its context. */
function penFor(canvas, width, height) {
  const ratio = window.devicePixelRatio || 1;
  canvas.width = Math.max(1, width * ratio);
  canvas.height = Math.max(1, height * ratio);
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return pen;
}

function line(pen, color, from, to, { width = 1, dash = [] } = {}) {
  pen.strokeStyle = color;
  pen.lineWidth = width;
  pen.setLineDash(dash);
  pen.beginPath();
  pen.moveTo(...from);
  pen.lineTo(...to);
  pen.stroke();
  pen.setLineDash([]);
}

function box(pen, color, left, top, right, bottom, opacity = 1) {
  pen.fillStyle = color;
  pen.globalAlpha = opacity;
  pen.fillRect(left, top, right - left, bottom - top);
  pen.globalAlpha = 1;
}

function label(pen, text, x, y, align, color = COLORS.text) {
  pen.fillStyle = color;
  pen.textAlign = align;
  pen.fillText(text, x, y);
}

/** Maps the times from `from` to `to` onto the pixels from `left` to `right`. */
class Axis {
  constructor(from, to, left, right) {
    Object.assign(this, { from, to, left, right });
    this.secondsInPixel = (to - from) / Math.max(1, right - left);
  }

  x(seconds) {
    return this.left + (clamp(seconds, this.from, this.to) - this.from) / this.secondsInPixel;
  }

  seconds(x) {
    return clamp(this.from + (x - this.left) * this.secondsInPixel, this.from, this.to);
  }

  holds(seconds) {
    return this.from <= seconds && seconds <= this.to;
  }

  draw(pen, times, y, width) {
    const room = pen.measureText(times.format(Math.ceil(this.to) + 0.2)).width + 14;
    line(pen, COLORS.text, [this.left, y], [this.right, y]);
    for (const tick of times.ticks(this.from, this.to, room * this.secondsInPixel)) {
      const [x, text] = [this.x(tick), times.format(tick)];
      const half = pen.measureText(text).width / 2;
      line(pen, COLORS.text, [x, y], [x, y + 4]);
      if (half <= x && x + half <= width) label(pen, text, x, y + 11, "center");
    }
  }
}
