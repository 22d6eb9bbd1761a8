// The state of a review: its events and verdicts, and the file that they make. It knows nothing of drawing.
//
// Two rules hold after every edit. No accepted events overlap or touch, so the file has each one exactly as it is
// listed. And a review is finished only while the reviewer has said so and every event has a verdict.

const rounded = (seconds) => Math.round(100 * seconds) / 100;
const touch = (a, b) => a.onset <= b.offset && b.onset <= a.offset;
const editable = ({ onset, offset, type, verdict }) => ({ onset, offset, type, verdict });
const same = (a, b) => JSON.stringify(a) === JSON.stringify(b);
const byOnset = (a, b) => a.onset - b.onset || a.offset - b.offset;
const NO_WORK = { events: [], duplicates: [], finished: false };

/** An edit that cannot be made. The message is for the reviewer. */
class Refusal extends Error {}
class OutOfOrder extends Refusal {}

/** Returns an event as it is before any edit. Its origin is "detected", "marked" or "added". */
function freshEvent(origin, given) {
  // Marked seizures begin as accepted, so that saving does not lose the labels that the recording had.
  const verdict = origin === "detected" ? "" : "accepted";
  const first = { onset: rounded(given.onset), offset: rounded(given.offset), type: given.type ?? "", verdict };
  const id = [origin, first.onset, first.offset, origin === "added" ? Math.random() : first.type].join(" ");
  return { ...given, ...first, id, origin, first };
}

class Review {
  /** `storage` has `read(name)` and `write(name, value)`, and is shared by all tabs that show this page. */
  constructor(data, storage) {
    this.duration = rounded(data.duration);
    this.file = data.file;
    this.storage = storage;
    const given = [
      ...data.events.map((event) => freshEvent("detected", event)),
      ...data.marked.map((event) => freshEvent("marked", event)),
    ];
    this.given = new Map(given.map((event) => [event.id, event]));
    this.sync();
  }

  /** Takes over what another tab has stored. Returns whether that changed the events. */
  sync() {
    const work = this.storage.read("work") ?? NO_WORK;
    if (same(work, this.work)) return false;
    // Undoing would otherwise take back the other tab's edits too.
    this.past = [];
    this.future = [];
    this.load(work);
    return true;
  }

  /** Joins stored work with this page's events, which may come from another model or threshold than the work did. */
  load(work) {
    this.work = work;
    this.duplicates = [...work.duplicates];
    this.events = work.events.map((event) => ({ ...(this.given.get(event.id) ?? event), ...editable(event) }));
    this.finished = work.finished;
    const known = new Set([...work.events.map((event) => event.id), ...work.duplicates]);
    for (const event of [...this.given.values()].filter(({ id }) => !known.has(id))) {
      const others = this.overlapping(event);
      // Once the saved file lies beside the recording, its events come back as marked ones.
      if (others.some((other) => same(editable(other), editable(event)))) {
        this.duplicates.push(event.id);
      } else {
        this.events.push(others.length ? { ...event, verdict: "" } : event);
        this.finished = false;
      }
    }
  }

  find(id) {
    return this.events.find((event) => event.id === id);
  }

  having(verdict) {
    return this.events.filter((event) => event.verdict === verdict).sort(byOnset);
  }

  isEdited(event) {
    return !same(editable(event), event.first);
  }

  /** Returns whether an event is one that an earlier `detect` gave, and the latest did not. */
  isEarlier(event) {
    return event.origin !== "added" && !this.given.has(event.id);
  }

  overlapping(event) {
    if (event.verdict !== "accepted") return [];
    return this.events.filter((other) => other.verdict === "accepted" && other.id !== event.id && touch(event, other));
  }

  check({ onset, offset }) {
    if (!(onset >= 0 && rounded(offset) <= this.duration)) throw new Refusal("An event must lie within the recording.");
    if (!(rounded(onset) < rounded(offset))) throw new OutOfOrder("An event must end after it begins.");
  }

  /**
   * Changes an event, or adds a fresh one. If it would then overlap accepted events, nothing changes and those are
   * returned, unless `answer` says what to do: "replace" rejects them, and "join" also extends the event over them.
   */
  put(event, changes, answer) {
    this.sync();
    const next = { ...(this.find(event.id) ?? event), ...changes };
    Object.assign(next, { onset: rounded(next.onset), offset: rounded(next.offset) });
    this.check(next);
    const others = this.overlapping(next);
    if (others.length && !answer) return others;
    for (const other of answer === "join" ? others : []) {
      next.onset = Math.min(next.onset, other.onset);
      next.offset = Math.max(next.offset, other.offset);
      next.type ||= other.type;
    }
    if (same(next, this.find(next.id))) return [];
    const rest = this.events.filter(({ id }) => id !== next.id);
    this.commit(
      [...rest.map((each) => (others.includes(each) ? { ...each, verdict: "rejected" } : each)), next],
      next.id,
    );
    return [];
  }

  remove(id) {
    this.sync();
    this.commit(
      this.events.filter((event) => event.id !== id),
      id,
    );
  }

  finish(finished) {
    this.sync();
    const undecided = this.having("").length;
    if (finished && undecided) throw new Refusal(`Accept or reject every event first. Undecided: ${undecided}.`);
    this.commit(this.events, null, finished);
  }

  /** Returns the work to store. It leaves out untouched detections, so that a new `detect` replaces them. */
  workOf(events, finished) {
    const kept = events.filter((event) => event.verdict || this.isEdited(event) || !this.given.has(event.id));
    return {
      events: kept.map(({ channels, ...event }) => event).sort((a, b) => (a.id < b.id ? -1 : 1)),
      duplicates: this.duplicates,
      finished: finished && events.every((event) => event.verdict),
    };
  }

  commit(events, id, finished = this.finished) {
    this.replaceWork(this.workOf(events, finished), id);
  }

  /** Makes one step that can be undone. `id` names the event that it concerns, if there is one. */
  replaceWork(work, id) {
    this.past.push({ work: this.work, id });
    this.future = [];
    this.store(work);
  }

  store(work) {
    this.storage.write("work", work);
    this.load(work);
  }

  /** Takes back the latest step, and returns it. Returns nothing if there is none. */
  undo() {
    this.sync();
    return this.travel(this.past, this.future);
  }

  redo() {
    this.sync();
    return this.travel(this.future, this.past);
  }

  travel(from, to) {
    const step = from.pop();
    if (!step) return undefined;
    to.push({ work: this.work, id: step.id });
    this.store(step.work);
    return step;
  }

  /** Returns the file's rows. Until the review is finished, all time outside the accepted events is "unreviewed". */
  rows() {
    const accepted = this.having("accepted");
    const whole = { onset: 0, offset: this.duration };
    // A type that is no SzCORE code might not be read as a seizure, so it goes into a column of its own.
    const seizures = accepted.map(({ onset, offset, type }) =>
      /^sz_\w+$/.test(type) ? { onset, offset, kind: type } : { onset, offset, kind: "sz", type },
    );
    // The confidence tells a reviewer's background from the one that `detect` writes, and may overwrite.
    if (this.finished) return seizures.length ? seizures : [{ ...whole, kind: "bckg", confidence: "1.00" }];
    const between = [...accepted, { onset: this.duration }]
      .map((next, index) => ({ onset: accepted[index - 1]?.offset ?? 0, offset: next.onset }))
      .filter(({ onset, offset }) => onset < offset);
    const unreviewed = (between.length ? between : [whole]).map((span) => ({ ...span, kind: "unreviewed" }));
    return [...seizures, ...unreviewed].sort(byOnset);
  }

  fileText() {
    const rows = this.rows();
    const hasTypes = rows.some((row) => row.type);
    const plain = (text) => text.replace(/[\s"]+/g, " ").replace(/^[=+\-@]/, "'$&"); // A spreadsheet would run these.
    const lines = rows.map(({ onset, offset, kind, type, confidence }) => [
      ...[onset.toFixed(2), (offset - onset).toFixed(2), kind, confidence ?? "n/a"],
      ...this.file.background.slice(4),
      ...(hasTypes ? [plain(type || "n/a")] : []),
    ]);
    const heading = [...this.file.columns, ...(hasTypes ? ["seizureType"] : [])];
    return [heading, ...lines].map((cells) => cells.join("\t") + "\n").join("");
  }

  /** Returns what a later state is compared with to tell whether it has been saved. */
  signature() {
    const edited = this.events.filter((event) => this.isEdited(event));
    return [this.fileText(), ...edited.map((event) => JSON.stringify([event.id, editable(event)])).sort()];
  }

  noteSaved() {
    this.store(this.workOf(this.events, this.finished));
    this.storage.write("saved", this.signature());
  }

  /** Returns "untouched", "unsaved" or "saved". */
  saving() {
    const saved = this.storage.read("saved");
    if (saved) return same(saved, this.signature()) ? "saved" : "unsaved";
    const isTouched = this.finished || this.events.some((event) => this.isEdited(event) || event.origin === "added");
    return isTouched ? "unsaved" : "untouched";
  }

  /** Returns the stretches of EEG that have been on the screen. */
  seen() {
    return this.storage.read("seen") ?? [];
  }

  noteSeen(onset, offset) {
    const joined = [...this.seen().filter((span) => touch(span, { onset, offset })), { onset, offset }];
    const span = {
      onset: Math.min(...joined.map((each) => each.onset)),
      offset: Math.max(...joined.map((each) => each.offset)),
    };
    this.storage.write("seen", [...this.seen().filter((each) => !touch(each, span)), span]);
  }
}
