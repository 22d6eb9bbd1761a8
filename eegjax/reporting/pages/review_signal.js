// Loading, decoding and filtering the EEG. review_signal.py describes how it is stored.

const PARTS_KEPT = 6;
const NOTCH_QUALITY = 10;

class Eeg {
  constructor(stored) {
    Object.assign(this, stored);
    this.inFiles = new Set(stored.inFiles);
    this.recorded = stored.stretches.map(([first, stop]) => ({ onset: first / stored.fs, offset: stop / stored.fs }));
    this.parts = new Map();
  }

  /**
   * Returns `traces` in µV for some channels, from sample `first` on. They are NaN in gaps, and where a part is
   * lacking. `lacking` is then "not stored" or "not found".
   */
  async read(from, to, channels, filters) {
    const first = Math.floor(from * this.fs);
    const stop = Math.ceil(to * this.fs) + 1;
    const settling = Math.ceil(this.fs * Math.max(2, filters.highPass ? 2 / filters.highPass : 0));
    const sections = filterSections(filters, this.fs);
    const traces = channels.map(() => new Float32Array(stop - first).fill(NaN));
    const { runs, lacking } = await this.runs(first, stop, settling);
    for (const run of runs) {
      const [low, high] = [Math.max(run.start, first), Math.min(run.stop, stop)];
      if (low >= high) continue;
      channels.forEach((channel, row) => {
        const filtered = zeroPhase(this.samples(run, channel), sections, settling);
        traces[row].set(filtered.subarray(low - run.start, high - run.start), low - first);
      });
    }
    return { first, traces, lacking };
  }

  /** Returns the unbroken runs of stored samples from `first` to `stop`, and `margin` further to each side. */
  async runs(first, stop, margin) {
    const runs = [];
    let lacking;
    for (const [stretchStart, stretchStop] of this.stretches) {
      const end = Math.min(stretchStop, stop + margin);
      let run;
      for (let at = Math.max(stretchStart, first - margin); at < end;) {
        const number = Math.floor(at / this.partSamples);
        const next = Math.min(end, (number + 1) * this.partSamples);
        const part = await this.part(number);
        if (part) {
          if (!run) runs.push((run = { start: at, parts: new Map() }));
          run.parts.set(number, part);
          run.stop = next;
        } else {
          run = undefined;
          if (next > first && at < stop - 1) lacking = this.inFiles.has(number) ? "not found" : "not stored";
        }
        at = next;
      }
    }
    return { runs, lacking };
  }

  samples(run, channel) {
    const samples = new Float64Array(run.stop - run.start);
    for (const [number, { lowest, steps, levels, blocks }] of run.parts) {
      const partStart = number * this.partSamples;
      const stop = Math.min(run.stop, partStart + this.partSamples);
      for (let at = Math.max(run.start, partStart); at < stop; at++) {
        const place = channel * blocks * this.blockSamples + at - partStart;
        const block = Math.floor(place / this.blockSamples);
        samples[at - run.start] = lowest[block] + steps[block] * levels[place];
      }
    }
    return samples;
  }

  /** Returns a decoded part, or nothing if it is lacking. The latest few are kept. */
  async part(number) {
    const loading = this.parts.get(number) ?? this.text(number).then((text) => text && this.decode(text));
    this.parts.delete(number);
    this.parts.set(number, loading);
    if (this.parts.size > PARTS_KEPT) this.parts.delete(this.parts.keys().next().value);
    const part = await loading;
    if (!part) this.parts.delete(number);
    return part;
  }

  async text(number) {
    if (!this.inFiles.has(number)) return this.inPage[number];
    const script = document.createElement("script");
    script.src = `./${this.folder}/${this.key}-${number}.js`;
    await new Promise((resolve) => {
      script.onload = script.onerror = resolve;
      document.head.append(script);
    });
    script.remove();
    return script.eegPart;
  }

  decode(text) {
    const binary = atob(text);
    const bytes = new Uint8Array(binary.length);
    for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
    const count = bytes.length / (this.blockSamples + 8);
    return {
      blocks: count / this.channels.length,
      lowest: new Float32Array(bytes.buffer, 0, count),
      steps: new Float32Array(bytes.buffer, 4 * count, count),
      levels: bytes.subarray(8 * count),
    };
  }
}

/** Returns the second-order sections of two Butterworth filters and a notch. A frequency of 0 turns one off. */
function filterSections({ highPass, lowPass, notch }, fs) {
  const section = (hertz, damping, numerator) => {
    if (!(hertz > 0 && hertz < fs / 2)) return [];
    const angle = (2 * Math.PI * hertz) / fs;
    const [cos, alpha] = [Math.cos(angle), damping(angle)];
    return [[...numerator(cos), -2 * cos, 1 - alpha].map((value) => value / (1 + alpha))];
  };
  const butterworth = (angle) => Math.sin(angle) / Math.SQRT2;
  return [
    ...section(highPass, butterworth, (cos) => [(1 + cos) / 2, -1 - cos, (1 + cos) / 2]),
    ...section(lowPass, butterworth, (cos) => [(1 - cos) / 2, 1 - cos, (1 - cos) / 2]),
    ...section(
      notch,
      (angle) => Math.tan(angle / (2 * NOTCH_QUALITY)),
      (cos) => [1, -2 * cos, 1],
    ),
  ];
}

/** Filters forwards and backwards, so that no wave moves in time. The ends are mirrored, so that they do not ring. */
function zeroPhase(samples, sections, settling) {
  const pad = Math.min(settling, samples.length - 1);
  const signal = new Float64Array(samples.length + 2 * pad);
  signal.set(samples.slice(1, pad + 1).reverse());
  signal.set(samples, pad);
  signal.set(samples.slice(samples.length - 1 - pad, -1).reverse(), pad + samples.length);
  for (const [b0, b1, b2, a1, a2] of sections) {
    for (let pass = 0; pass < 2; pass++) {
      // The filter starts as if its first input had always been there.
      const level = signal[0];
      const settled = (level * (b0 + b1 + b2)) / (1 + a1 + a2);
      for (let at = 0, z1 = 0, z2 = 0; at < signal.length; at++) {
        const input = signal[at] - level;
        const output = b0 * input + z1;
        z1 = b1 * input - a1 * output + z2;
        z2 = b2 * input - a2 * output;
        signal[at] = output + settled;
      }
      signal.reverse();
    }
  }
  return signal.subarray(pad, pad + samples.length);
}
