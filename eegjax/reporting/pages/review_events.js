// The list of events, and the fields of the selected one.

const EDGES = ["onset", "offset"];

class EventList {
  constructor(data, review, times, view, actions) {
    Object.assign(this, { review, times, view, actions, rows: new Map(), typeNames: new Map(data.types) });
    for (const order of ["onset", "confidence"]) element(`by-${order}`).onclick = () => actions.display({ order });
  }

  ordered() {
    const confidence = (event) => (this.view.order === "confidence" ? (event.confidence ?? -1) : 0);
    const compare = (a, b) => confidence(b) - confidence(a) || byOnset(a, b) || (a.id < b.id ? -1 : 1);
    return [...this.review.events].sort(compare);
  }

  draw() {
    const rows = this.ordered().map((event) => this.rowOf(event));
    const body = element("rows");
    if (rows.length !== body.rows.length || rows.some((row, index) => row !== body.rows[index]))
      body.replaceChildren(...rows);
    if (this.scrolledTo !== this.view.selected) this.rows.get(this.view.selected)?.scrollIntoView({ block: "nearest" });
    this.scrolledTo = this.view.selected;
    element("no-events").hidden = rows.length > 0;
    for (const order of ["onset", "confidence"])
      element(`by-${order}`).setAttribute("aria-pressed", order === this.view.order);
  }

  rowOf(event) {
    if (!this.rows.has(event.id)) {
      const row = document.createElement("tr");
      // The list may be sorted anew between the press and the release, so it is the press that counts.
      row.onpointerdown = () => this.actions.select(event);
      row.append(...Array.from({ length: 4 }, () => document.createElement("td")));
      this.rows.set(event.id, row);
    }
    const row = this.rows.get(event.id);
    const origin = event.origin === "detected" ? event.confidence.toFixed(3) : event.origin;
    const texts = [
      this.times.format(event.onset),
      `${rounded(event.offset - event.onset)} s`,
      (this.review.isEarlier(event) ? "earlier " : "") + origin,
      (event.verdict || "undecided") + (event.type && `\n${this.typeNames.get(event.type) ?? event.type}`),
    ];
    texts.forEach((text, index) => row.cells[index].textContent === text || (row.cells[index].textContent = text));
    row.className = event.verdict;
    row.setAttribute("aria-selected", event.id === this.view.selected);
    return row;
  }
}

/** The two times are typed as one edit, since either alone may leave the event ending before it begins. */
class EventFields {
  constructor(data, review, times, view, actions) {
    Object.assign(this, { review, times, view, actions });
    this.typing = undefined; // the event whose times are being typed, which stays the same if another is selected
    const fields = EDGES.map(element);
    for (const field of fields) {
      field.oninput = () => {
        this.typing ??= review.find(view.selected);
        actions.draw();
      };
      field.onblur = ({ relatedTarget }) => document.hasFocus() && !fields.includes(relatedTarget) && this.settle();
      field.onkeydown = (press) => {
        if (press.key === "Escape") this.abandon();
        if (press.key !== "Enter") return;
        press.preventDefault(); // The same press would otherwise answer the question that it may raise.
        this.enter(
          field,
          fields.find((other) => other !== field),
        );
      };
    }
    // What was typed takes effect before the click does anything else.
    document.addEventListener("pointerdown", ({ target }) => fields.includes(target) || this.settle(), true);

    this.types = new Map([["", "not given"], ...data.types]);
    element("type").onchange = ({ target }) => actions.edit({ type: target.value });
  }

  typedTimes() {
    const event = this.review.find(this.typing.id) ?? this.typing;
    const typed = EDGES.filter((edge) => element(edge).value !== this.times.format(this.typing[edge]));
    const changes = Object.fromEntries(typed.map((edge) => [edge, this.times.parse(element(edge).value, event[edge])]));
    this.review.check({ ...event, ...changes });
    return changes;
  }

  enter(field, other) {
    try {
      if (this.typing) this.typedTimes();
      field.blur();
      this.settle();
    } catch (error) {
      this.actions.refuse(error);
      if (error instanceof OutOfOrder) other.select();
    }
  }

  /** Applies the typed times. If they cannot be applied, the fields go back to the event's, and the page says so. */
  settle() {
    const event = this.typing;
    if (!event) return;
    try {
      const changes = this.typedTimes();
      this.typing = undefined;
      this.actions.put(event, changes);
    } catch (error) {
      this.typing = undefined;
      this.actions.refuse(error, ` The event stays at ${this.times.span(event)}.`);
    }
  }

  abandon() {
    this.typing = undefined;
    this.actions.dismiss();
  }

  draw() {
    const event = this.review.find(this.view.selected);
    for (const control of element("selected").querySelectorAll("button, input, select")) control.disabled = !event;
    for (const edge of this.typing ? [] : EDGES) {
      const text = event ? this.times.format(event[edge]) : "";
      if (element(edge).value !== text) element(edge).value = text;
    }
    for (const { type, first } of this.review.events) {
      for (const each of [type, first.type]) this.types.has(each) || this.types.set(each, each);
    }
    const select = element("type");
    select.append(...[...this.types].slice(select.length).map(([code, name]) => new Option(name, code)));
    select.value = event?.type ?? "";
    for (const [id, verdict] of Object.entries({ accept: "accepted", reject: "rejected", undecide: "" })) {
      element(id).setAttribute("aria-pressed", event?.verdict === verdict);
    }
    element("reset").firstChild.textContent = event?.origin === "added" ? "Remove " : "Reset ";
    element("estimate").disabled = event?.estimatedOnset === undefined;
    const carriers = event?.channels?.length ? `Carried by the red channels: ${event.channels.join(", ")}` : "";
    element("carriers").textContent = element("carriers").title = carriers;
  }
}
