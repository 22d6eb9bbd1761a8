// Puts the parts of the review page together, and says what each of the reviewer's actions does.

const NEW_EVENT_SECONDS = 10;

const data = JSON.parse(element("content").textContent);
const storage = new PageStorage(data);
const review = new Review(data, storage);
const eeg = new Eeg(data.eeg);
const times = new Times(data.start, review.duration);
const view = { start: 0, cursor: 0, selected: undefined }; // `DisplayChoices` adds the reader's choices.
const selected = () => review.find(view.selected);
const isOnPage = (event) => touch(event, { onset: view.start, offset: view.start + view.pageSeconds });

const actions = {
  draw() {
    times.style = view.timeStyle;
    if (!selected()) view.selected = undefined;
    element("cursor").textContent = times.format(view.cursor);
    element("go").placeholder = times.format(view.start);
    for (const part of [choices, list, fields, traces, timeline]) part.draw();
    report.draw(Boolean(fields.typing));
  },

  // Looking

  /** Starts the page at a whole second. The cursor keeps its place on the screen. */
  turn(seconds) {
    const start = clamp(Math.round(view.start + seconds), 0, Math.ceil(review.duration - view.pageSeconds));
    view.cursor = rounded(
      clamp(view.cursor + start - view.start, start, Math.min(start + view.pageSeconds, review.duration)),
    );
    view.start = start;
    actions.draw();
  },

  /** Puts the cursor at a time, with a little of the page before it. */
  goTo(seconds) {
    view.cursor = rounded(clamp(seconds, 0, review.duration));
    view.start = clamp(
      Math.floor(view.cursor - 0.3 * view.pageSeconds),
      0,
      Math.ceil(review.duration - view.pageSeconds),
    );
    actions.draw();
  },

  moveCursor(seconds) {
    if (seconds < view.start || seconds > view.start + view.pageSeconds) return actions.goTo(seconds);
    view.cursor = rounded(Math.min(seconds, review.duration));
    actions.draw();
  },

  select(event) {
    view.selected = event?.id;
    if (selected()) actions.goTo(selected().onset);
    else actions.draw();
  },

  selectNeighbour(step) {
    const events = list.ordered();
    actions.select(events[clamp(events.indexOf(selected()) + step, 0, events.length - 1)]);
  },

  display(chosen) {
    choices.choose(chosen);
    if (chosen.pageSeconds) actions.goTo(view.cursor);
    else actions.draw();
  },

  point(text) {
    element("pointer").textContent = text && `Pointer ${text}`;
  },

  loaded(page, from, to) {
    choices.fitScale(page, traces.row);
    if (!page.lacking) review.noteSeen(from, to);
    actions.draw();
  },

  // Editing

  /** Changes or adds an event and selects it. If it would overlap accepted events, the reviewer is asked first. */
  async put(event, changes) {
    const selectedBefore = view.selected;
    try {
      const others = review.put(event, changes);
      if (others.length) {
        const own = times.span({ ...event, ...changes });
        const spans = others.map((other) => `${times.span(other)} (${other.origin})`).join(", ");
        const text = `The event from ${own} overlaps or touches the accepted ${spans}.`;
        const them = others.length > 1 ? "the others" : "the other";
        const answer = await report.ask(text, {
          replace: `Keep this one, and reject ${them}`,
          join: "Join them into one",
        });
        if (!answer) return actions.tell("Nothing was changed.");
        review.put(event, changes, answer);
      }
      // The click that ended some typing may have selected another event while the question was open.
      if (view.selected === selectedBefore) view.selected = event.id;
      if ("onset" in changes || "offset" in changes) report.complain("");
      const result = review.find(event.id);
      actions.tell(`The event from ${times.span(result)} is ${result.verdict || "undecided"}.`);
    } catch (error) {
      actions.refuse(error);
    }
  },

  edit(changes) {
    if (selected()) actions.put(selected(), changes);
    else actions.tell("No event is selected.");
  },

  /** Gives a verdict. After turning pages, the reviewer may be looking at another event than the selected one. */
  async decide(verdict) {
    const visible = list.ordered().filter(isOnPage);
    if (selected() && visible.length && !visible.includes(selected())) {
      const other = visible.find((event) => !event.verdict) ?? visible[0];
      const ids = { shown: other.id, selected: view.selected };
      const answer = await report.ask("The selected event is not on this page. Which one is meant?", {
        shown: `This one, at ${times.format(other.onset)}`,
        selected: `The selected one, at ${times.format(selected().onset)}`,
      });
      if (!answer) return;
      view.selected = ids[answer];
    }
    actions.edit({ verdict });
  },

  add() {
    const onset = Math.min(view.cursor, Math.max(0, review.duration - 1));
    const next = review.having("accepted").find((event) => event.onset > onset + 0.2);
    const span = { onset, offset: Math.min(onset + NEW_EVENT_SECONDS, next ? next.onset - 0.1 : review.duration) };
    actions.put(freshEvent("added", span), span);
  },

  reset() {
    if (selected()?.origin !== "added") return actions.edit(selected()?.first);
    review.remove(view.selected);
    actions.tell("The event was removed.");
  },

  travel(direction) {
    const step = review[direction]();
    if (review.find(step?.id)) {
      view.selected = step.id;
      if (!isOnPage(selected())) actions.select(selected());
    }
    actions.tell(step ? `${direction === "undo" ? "Undid" : "Redid"} one step.` : `There is nothing to ${direction}.`);
  },

  async toggleFinished() {
    try {
      const finished = !review.finished;
      if (finished && !review.having("").length && report.percentSeen() < 100) {
        const text =
          `${report.percentSeen()}% of the EEG has been on the screen. Finishing declares the whole recording ` +
          `free of seizures, apart from the accepted events (${review.having("accepted").length}).`;
        if (!(await report.ask(text, { finish: "Finish all the same" }))) return actions.draw();
      }
      review.finish(finished);
      report.complain("");
      actions.tell(finished ? "The review is finished. Save it now." : "The review is open again.");
    } catch (error) {
      actions.refuse(error);
    }
  },

  save() {
    fields.settle();
    if (element("question").open) return;
    review.sync();
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([review.fileText()], { type: "text/tab-separated-values" }));
    link.download = data.file.name;
    link.click();
    review.noteSaved();
    const use = review.finished
      ? "Put the newest copy beside the recording, under that name."
      : "It is marked as not finished.";
    actions.tell(`Downloaded ${data.file.name}. ${use}`);
  },

  // Messages

  tell(text) {
    report.say(text);
    actions.draw();
  },

  refuse(error, consequence = "") {
    if (!(error instanceof Refusal)) throw error;
    report.complain(error.message + consequence);
    actions.tell("");
  },

  dismiss() {
    report.complain("");
    actions.draw();
  },

  /** Shows what another tab has changed. */
  sync() {
    if (review.sync()) {
      element("question").close();
      report.say("The events were changed in another tab.");
    }
    actions.draw();
  },
};

const report = new Status(data, review, eeg);
const choices = new DisplayChoices(data, storage, view, actions);
const list = new EventList(data, review, times, view, actions);
const fields = new EventFields(data, review, times, view, actions);
const timeline = new Timeline(data, review, times, view, actions);
const traces = new Traces(eeg, review, times, view, actions);
const dragging = new Dragging(traces, review, view, actions);

/** Says what has become of the work that this browser kept, or offers work from another page of this recording. */
function greet() {
  const earlier = review.events.filter((event) => review.isEarlier(event)).length;
  const elsewhere = review.saving() === "untouched" && storage.workElsewhere();
  if (earlier || review.work.finished !== review.finished) {
    const kept = earlier ? ` Those on events that are no longer found (${earlier}) are listed as "earlier".` : "";
    element("changed").textContent = `The detections or labels have changed. Your verdicts are kept.${kept}`;
    element("changed").hidden = false;
  } else if (elsewhere) {
    element("elsewhere").hidden = false;
    element("elsewhere-place").textContent = elsewhere.place;
    element("take-over").onclick = () => {
      review.replaceWork(elsewhere.work);
      element("elsewhere").hidden = true;
      greet();
    };
  }
  if (review.saving() !== "untouched") report.say("Your earlier work on this page has been restored.");
  const events = list.ordered();
  actions.select(events.find((event) => !event.verdict) ?? events[0]);
}

bindControls({ actions, view, review, times, choices, dragging, selected });
window.onresize = actions.draw;
window.onstorage = window.onpageshow = actions.sync;
window.onbeforeunload = (event) => {
  if (fields.typing || review.saving() === "unsaved") event.preventDefault();
};
greet();
