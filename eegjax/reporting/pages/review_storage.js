// What the browser keeps for a review page between visits, and shares among its tabs.

class PageStorage {
  /** Values are kept for one recording at one address. Two folders of results may be two people's reviews. */
  constructor(data) {
    this.data = data;
    this.ofRecording = `eegjax review ${data.identity} `;
    this.ofPage = `${this.ofRecording}${location.pathname} `;
    this.unstored = new Map(); // the values that the browser refused, which last only as long as the page
  }

  get isFailing() {
    return this.unstored.has("work");
  }

  keyOf(name) {
    return name === "display" ? "eegjax display" : this.ofPage + name;
  }

  read(name) {
    return this.unstored.get(name) ?? readStored(this.keyOf(name));
  }

  write(name, value) {
    try {
      localStorage.setItem(this.keyOf(name), JSON.stringify(value));
      this.unstored.delete(name);
    } catch {
      this.unstored.set(name, value);
    }
  }

  /** Returns work that may be on this recording, but was done on another page. The reviewer must judge that. */
  workElsewhere() {
    const { file, start, duration } = this.data;
    const ofEarlierPage = `eegjax ${JSON.stringify([file.name, start, duration]).slice(0, -1)},`;
    for (const key of storedKeys()) {
      if (key === this.keyOf("work")) continue;
      if (key.startsWith(this.ofRecording) && key.endsWith(" work")) {
        return { place: key.slice(this.ofRecording.length, -" work".length), work: readStored(key) };
      }
      if (key.startsWith("eegjax review ") && key.endsWith(` ${location.pathname} work`)) {
        const events = readStored(key).events.filter((event) => event.offset <= rounded(duration));
        return { place: "when this page showed other channels or another signal", work: { ...NO_WORK, events } };
      }
      if (key.startsWith(ofEarlierPage)) return { place: "a page of an earlier eegjax", work: earlierWork(key) };
    }
    return undefined;
  }
}

function readStored(key) {
  try {
    return JSON.parse(localStorage.getItem(key));
  } catch {
    return null;
  }
}

function storedKeys() {
  try {
    return Object.keys(localStorage);
  } catch {
    return [];
  }
}

/** Converts what an earlier page stored. Its key lists the events as given, and its value as edited. */
function earlierWork(key) {
  const [detected, marked] = JSON.parse(key.slice("eegjax ".length)).slice(3);
  const given = [
    ...detected.map((event) => freshEvent("detected", event)),
    ...marked.map((event) => freshEvent("marked", event)),
  ];
  const events = [];
  readStored(key).forEach(({ onset, offset, verdict }, index) => {
    const event = { ...given[index], onset: rounded(onset), offset: rounded(offset), verdict };
    // That page let accepted events overlap.
    const overlaps = verdict === "accepted" && events.some((other) => other.verdict === verdict && touch(event, other));
    events.push(overlaps ? { ...event, verdict: "" } : event);
  });
  return { ...NO_WORK, events };
}
