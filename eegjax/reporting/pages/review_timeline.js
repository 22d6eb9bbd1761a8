// The overview of the whole recording: its probabilities, its events, and what has been on the screen.

class Timeline {
  constructor(data, review, times, view, actions) {
    Object.assign(this, { data, review, times, view, canvas: element("timeline") });
    this.canvas.onclick = ({ offsetX }) => {
      const seconds = this.axis.seconds(offsetX);
      const distance = (event) => Math.max(event.onset - seconds, seconds - event.offset, 0);
      const [nearest] = [...review.events].sort((a, b) => distance(a) - distance(b));
      // In a long recording, a pixel is many pages wide. A click beside an event there means that event.
      const isCoarse = this.axis.secondsInPixel > view.pageSeconds / 2;
      if (isCoarse && nearest && distance(nearest) <= 3 * this.axis.secondsInPixel) actions.select(nearest);
      else actions.goTo(seconds);
    };
    this.canvas.onpointermove = ({ offsetX }) => actions.point(times.format(Math.floor(this.axis.seconds(offsetX))));
    this.canvas.onpointerleave = () => actions.point("");
  }

  draw() {
    const { data, review, view, canvas } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    const pen = penFor(canvas, width, height);
    const axis = (this.axis = new Axis(0, review.duration, 18, width - 4));
    const [top, bottom] = [13, height - 21];
    const y = (probability) => bottom - (bottom - top) * probability;
    const bar = (color, { onset, offset }, from, to, least) => {
      const left = Math.floor(axis.x(onset));
      box(pen, color, left, from, Math.max(left + least, Math.floor(axis.x(offset))), to);
    };

    const { step, peaks } = data.timeline;
    const spanOf = (index) => ({ onset: index * step, offset: (index + 1) * step });
    peaks.forEach((peak, index) => peak < 0 && bar(COLORS.blocked, spanOf(index), top, bottom, 1));
    peaks.forEach((peak, index) => peak > 0 && bar(COLORS.probability, spanOf(index), y(peak / 1000), bottom, 1));
    for (const verdict of ["rejected", ""])
      review.having(verdict).forEach((event) => bar(colorOf(event), event, 6, 11, 3));
    review.having("accepted").forEach((event) => bar(COLORS.accepted, event, 0, 5, 3));
    review.seen().forEach((span) => bar(COLORS.seen, span, bottom, bottom + 3, 1));
    line(pen, COLORS.text, [axis.left, y(data.threshold)], [axis.right, y(data.threshold)], { dash: [3, 3] });
    for (const value of [0, 1]) label(pen, String(value), axis.left - 6, y(value), "right");
    axis.draw(pen, this.times, bottom + 3, width);

    const left = axis.x(view.start);
    pen.strokeStyle = COLORS.trace;
    pen.strokeRect(left, top, Math.max(2, axis.x(view.start + view.pageSeconds) - left), bottom - top);
  }
}
