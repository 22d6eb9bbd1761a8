// Writing and reading times, in the one way that the reader has chosen. Elsewhere a time is seconds from the start.

const DAY = 86400;
const TICK_SPACINGS = [0.2, 1, 2, 5, 10, 30, 60, 300, 600, 1800, 3600, 7200, 21600, DAY, 10 * DAY];

class Times {
  constructor(start, duration) {
    const [hours, minutes, seconds] = (start?.slice(11) ?? "0:0:0").split(":").map(Number);
    this.startOfClock = rounded(3600 * hours + 60 * minutes + seconds);
    this.duration = duration;
    this.style = "seconds"; // or "elapsed", or "clock"
  }

  get zero() {
    return this.style === "clock" ? this.startOfClock : 0;
  }

  format(seconds) {
    if (this.style === "seconds") return `${rounded(seconds)} s`;
    const hundredths = Math.round(100 * (seconds + this.zero));
    const whole = Math.floor(hundredths / 100);
    const two = (number) => String(Math.floor(number)).padStart(2, "0");
    const fraction = String((hundredths % 100) / 100).slice(1);
    const rest = `:${two((whole / 60) % 60)}:${two(whole % 60)}${fraction}`;
    if (this.style === "elapsed") return Math.floor(whole / 3600) + rest;
    return two((whole % DAY) / 3600) + rest + (whole >= DAY ? ` +${Math.floor(whole / DAY)} d` : "");
  }

  span({ onset, offset }) {
    return `${this.format(onset)} to ${this.format(offset)}`;
  }

  /** Reads a time as it is shown, or plain seconds. A time of day alone is taken on the day nearest to `near`. */
  parse(typed, near) {
    const text = typed.normalize("NFKC").trim();
    const number = (digits) => Number(digits.replace(",", "."));
    // Three digits after a comma are more likely thousands than a fraction, so they are refused.
    const plain = text.match(/^(\d+(?:\.\d*|,\d\d?)?|\.\d+)\s*s?$/);
    if (plain) return number(plain[1]);
    const parts = text.match(/^(\d+):([0-5]?\d):([0-5]?\d(?:[.,]\d*)?)(?:\s*\+\s*(\d+)\s*d)?$/);
    if (!parts) {
      const example = this.style === "seconds" ? "" : `${this.format(near)}, or `;
      throw new Refusal(`"${text}" is no time. Type ${example}seconds from the start, such as ${rounded(near)}.`);
    }
    const seconds = rounded(3600 * parts[1] + 60 * parts[2] + number(parts[3]) - this.zero);
    if (this.style !== "clock" || parts[4]) return seconds + DAY * (parts[4] ?? 0);
    const lastDay = Math.floor((rounded(this.duration) - seconds) / DAY);
    return seconds + DAY * Math.max(Math.min(Math.round((near - seconds) / DAY), lastDay), seconds < 0 ? 1 : 0);
  }

  /** Returns round times between `from` and `to` that are at least `least` seconds apart. */
  ticks(from, to, least) {
    const spacing = TICK_SPACINGS.find((each) => each >= least) ?? this.duration;
    const first = Math.ceil((from + this.zero) / spacing - 1e-6);
    const last = Math.floor((to + this.zero) / spacing + 1e-6);
    return Array.from({ length: last - first + 1 }, (_, index) => (first + index) * spacing - this.zero);
  }
}
