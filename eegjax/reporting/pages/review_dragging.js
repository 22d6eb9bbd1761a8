// The mouse on the traces. A click places the cursor, a drag moves an event's edge, and a drag elsewhere adds an event.

const GRIP_PIXELS = 6;
const LEAST_DRAG_PIXELS = 4;
const LEAST_NEW_EVENT_PIXELS = 12; // A click with an unsteady hand must not add a seizure.
const MILLISECONDS_BETWEEN_SCROLLS = 200;

class Dragging {
  constructor(traces, review, view, actions) {
    Object.assign(this, { traces, review, view, actions });
    const { canvas } = traces;
    canvas.onpointerdown = (pointer) => pointer.button === 0 && !element("question").open && this.begin(pointer);
    canvas.onpointermove = ({ offsetX, offsetY }) => {
      actions.point(traces.readout(offsetX, offsetY));
      if (this.drag) this.move(offsetX);
      else canvas.style.cursor = this.gripAt(offsetX) ? "ew-resize" : "";
    };
    canvas.onpointerleave = () => actions.point("");
    canvas.onpointerup = () => this.end();
    canvas.onpointercancel = () => this.cancel();
  }

  /** Returns the event and the edge that lie under a pixel. The selected event comes first. */
  gripAt(x) {
    const { axis } = this.traces;
    const isSelected = ({ id }) => id === this.view.selected;
    const grips = this.review.events
      .filter((event) => event.verdict !== "rejected" || isSelected(event))
      .flatMap((event) =>
        ["onset", "offset"].map((edge) => ({ event, edge, distance: Math.abs(axis.x(event[edge]) - x) })),
      )
      .filter(({ event, edge, distance }) => axis.holds(event[edge]) && distance <= GRIP_PIXELS);
    return grips.sort((a, b) => isSelected(b.event) - isSelected(a.event) || a.distance - b.distance)[0];
  }

  secondsAt(x) {
    return rounded(Math.min(this.traces.axis.seconds(x), this.review.duration));
  }

  /** Returns the event whose bar lies under a pixel. Accepted events have the upper row of bars. */
  barAt(x, y) {
    const seconds = this.secondsAt(x);
    const inRow = (event) => (event.verdict === "accepted") === y < BARS_PIXELS / 2;
    const here = this.review.events.filter(
      (event) => y < BARS_PIXELS && event.onset <= seconds && seconds <= event.offset,
    );
    return here.find(inRow) ?? here[0];
  }

  begin({ offsetX, offsetY, pointerId }) {
    const grip = this.gripAt(offsetX);
    const pressed = grip ? undefined : this.barAt(offsetX, offsetY);
    if (pressed) this.view.selected = pressed.id;
    this.traces.canvas.setPointerCapture(pointerId);
    this.drag = { ...grip, fromX: offsetX, x: offsetX, anchor: this.secondsAt(offsetX) };
    this.timer = setInterval(() => this.scroll(), MILLISECONDS_BETWEEN_SCROLLS);
  }

  move(x) {
    const { drag } = this;
    drag.x = x;
    drag.hasMoved ||= Math.abs(x - drag.fromX) >= (drag.event ? LEAST_DRAG_PIXELS : LEAST_NEW_EVENT_PIXELS);
    if (!drag.hasMoved) return;
    const seconds = this.secondsAt(x);
    if (drag.edge === "onset") drag.changes = { onset: Math.min(seconds, drag.event.offset - 0.01) };
    else if (drag.edge === "offset") drag.changes = { offset: Math.max(seconds, drag.event.onset + 0.01) };
    else drag.changes = { onset: Math.min(drag.anchor, seconds), offset: Math.max(drag.anchor, seconds) };
    this.traces.dragged = { ...(drag.event ?? { verdict: "accepted" }), ...drag.changes };
    this.traces.draw();
  }

  /** Moves the page along while the pointer is held beyond its side, as most seizures are longer than a page. */
  scroll() {
    const { x, hasMoved } = this.drag;
    const direction = (x > this.traces.axis.right) - (x < this.traces.axis.left);
    if (!hasMoved || !direction) return;
    this.actions.turn(direction * Math.ceil(this.view.pageSeconds / 10));
    this.move(x);
  }

  end() {
    if (!this.drag) return;
    const { event, changes, anchor } = this.drag;
    this.cancel();
    if (changes) this.actions.put(event ?? freshEvent("added", changes), changes);
    else this.actions.moveCursor(anchor);
  }

  cancel() {
    clearInterval(this.timer);
    this.drag = this.traces.dragged = undefined;
    this.traces.draw();
  }
}
