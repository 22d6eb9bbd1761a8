// The reader's choices of how to see the EEG. All but the scale hold for the next recording too.

const SCALES = [1, 2, 5, 10, 20, 30, 50, 70, 100, 150, 200, 300, 500, 700, 1000, 2000, 5000, 20000]; // µV a row
const USUAL_SWING_PIXELS = 80; // at most, however tall the rows of a few channels are

class DisplayChoices {
  constructor(data, storage, view, actions) {
    Object.assign(this, { storage, view });
    const withUnit = (values, unit) => values.map((value) => [value, value ? `${value} ${unit}` : "off"]);
    const filter = (...values) => withUnit([0, ...values.filter((hertz) => hertz < data.eeg.fs / 2)], "Hz");
    this.options = {
      pageSeconds: withUnit([2, 5, 10, 15, 20, 30, 60], "s"),
      scale: withUnit(SCALES, "µV"),
      highPass: filter(0.1, 0.3, 0.5, 1, 1.6, 3, 5),
      lowPass: filter(15, 30, 35, 40, 50, 70, 100),
      notch: filter(50, 60),
      timeStyle: [
        ...(data.start ? [["clock", "time of day"]] : []),
        ["elapsed", "from the start"],
        ["seconds", "seconds"],
      ],
    };
    const timeStyle = this.options.timeStyle[0][0];
    Object.assign(view, { pageSeconds: 10, scale: 100, highPass: 0.5, lowPass: 0, notch: 0, timeStyle });
    const stored = storage.read("display") ?? {};
    view.order = stored.order ?? "onset";
    for (const [name, options] of Object.entries(this.options)) {
      if (options.some(([value]) => value === stored[name])) view[name] = stored[name];
      element(name).append(...options.map(([value, text]) => new Option(text, value)));
      element(name).onchange = ({ target }) => actions.display({ [name]: options[target.selectedIndex][0] });
    }
  }

  choose(choices) {
    Object.assign(this.view, choices);
    const { scale, ...lasting } = choices;
    if (scale) this.hasScale = true;
    this.storage.write("display", { ...this.storage.read("display"), ...lasting });
  }

  /** Returns the choice that lies `steps` after the current one. */
  stepped(name, steps) {
    const values = this.options[name].map(([value]) => value);
    return { [name]: values[clamp(values.indexOf(this.view[name]) + steps, 0, values.length - 1)] };
  }

  /** Takes the scale from the first page that has a signal, unless the reader has chosen one. */
  fitScale(page, rowPixels) {
    const swing = this.hasScale ? undefined : usualSwing(page) * Math.max(1, rowPixels / USUAL_SWING_PIXELS);
    if (swing) this.choose({ scale: SCALES.find((scale) => scale >= swing) ?? SCALES.at(-1) });
  }

  draw() {
    for (const name of Object.keys(this.options)) element(name).value = this.view[name];
  }
}
