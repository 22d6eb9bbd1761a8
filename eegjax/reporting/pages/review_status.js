// What the page tells the reviewer and the index: the state of the review, messages and questions.

const SAVING_TEXTS = { untouched: "No changes", unsaved: "Unsaved changes", saved: "Saved" };

class Status {
  constructor(data, review, eeg) {
    Object.assign(this, { data, review, eeg, title: document.title, index: element("index-frame") });
    // Firefox gives each local file a storage of its own. So the index is told, in a hidden frame, and keeps its own.
    window.onmessage = ({ source, data: reply }) => {
      if (!this.index || source !== this.index.contentWindow) return;
      element("place").textContent = reply.place;
      element("next").hidden = !reply.next;
      if (reply.next) element("next").href = reply.next;
    };
    this.index?.addEventListener("load", () => this.tellIndex());
  }

  /** Returns the percentage of the recorded EEG that has been on the screen. */
  percentSeen() {
    const sum = (values) => values.reduce((total, value) => total + value, 0);
    const seen = this.review.seen();
    const overlap = (a, b) => Math.max(0, Math.min(a.offset, b.offset) - Math.max(a.onset, b.onset));
    const seconds = sum(this.eeg.recorded.map((span) => sum(seen.map((each) => overlap(span, each)))));
    return Math.floor((100 * seconds) / sum(this.eeg.recorded.map((span) => overlap(span, span))) + 1e-6);
  }

  draw(isTyping) {
    const { review } = this;
    const saving = isTyping ? "unsaved" : review.saving();
    const count = (verdict) => review.having(verdict).length;
    const counts = `${count("accepted")} accepted, ${count("rejected")} rejected, ${count("")} undecided`;
    element("summary").textContent = counts;
    element("seen").textContent = `${this.percentSeen()}%`;
    element("saving").textContent = SAVING_TEXTS[saving];
    element("saving").className = saving;
    element("finished").checked = review.finished;
    element("undo").disabled = !review.past.length;
    element("redo").disabled = !review.future.length;
    element("no-storage").hidden = !review.storage.isFailing;
    document.title = (saving === "unsaved" ? "• " : "") + this.title;

    const progress = `${review.finished ? "Finished" : "Not finished"}: ${counts}. ${SAVING_TEXTS[review.saving()]}.`;
    const report = {
      text: review.saving() === "untouched" ? "" : progress,
      isDone: review.finished && saving === "saved",
    };
    if (same(report, this.report)) return;
    this.report = report;
    this.tellIndex();
  }

  tellIndex() {
    this.index?.contentWindow.postMessage({ page: this.data.page, stamp: this.data.stamp, ...this.report }, "*");
  }

  /** Shows what has just happened. */
  say(text) {
    element("message").textContent = element("message").title = text;
  }

  /** Shows why something was not done. It stays until it is dismissed, or until times are changed with success. */
  complain(text) {
    element("problem").textContent = text;
    element("problem-box").hidden = !text;
  }

  /** Asks a question, and resolves to the key of the chosen answer. That is "" if the reviewer cancels. */
  ask(text, answers) {
    const dialog = element("question");
    element("question-text").textContent = text;
    return new Promise((resolve) => {
      const buttons = Object.entries({ ...answers, "": "Cancel" }).map(([answer, name]) => {
        const button = Object.assign(document.createElement("button"), { textContent: name, value: answer });
        button.onclick = () => {
          dialog.close();
          resolve(answer);
        };
        return button;
      });
      element("answers").replaceChildren(...buttons);
      dialog.onclose = () => dialog.open || resolve("");
      dialog.showModal();
    });
  }
}
