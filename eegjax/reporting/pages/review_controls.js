// The buttons and keys of the review page. Whatever a button does, a key does too.

function bindControls({ actions, view, review, times, choices, dragging, selected }) {
  const show = (name) => () => selected()?.[name] !== undefined && actions.goTo(selected()[name]);
  const step = (name, steps) => () => actions.display(choices.stepped(name, steps));
  const nudge = (seconds) => () => actions.moveCursor(view.cursor + seconds);
  const scroll = (pages) => () => element("sheet").scrollBy(0, 0.8 * pages * element("sheet").clientHeight);
  // Each row has the id of a button, if there is one, then its keys, and then what they do.
  const controls = [
    ["earlier", ["ArrowLeft"], () => actions.turn(-view.pageSeconds)],
    ["later", ["ArrowRight"], () => actions.turn(view.pageSeconds)],
    ["bit-earlier", ["["], () => actions.turn(-1)],
    ["bit-later", ["]"], () => actions.turn(1)],
    ["", ["ArrowUp"], () => actions.selectNeighbour(-1)],
    ["", ["ArrowDown"], () => actions.selectNeighbour(1)],
    ["", ["Shift+ArrowLeft"], nudge(-1)],
    ["", ["Shift+ArrowRight"], nudge(1)],
    ["", [","], nudge(-0.1)],
    ["", ["."], nudge(0.1)],
    ["", ["PageUp"], scroll(-1)],
    ["", ["PageDown"], scroll(1)],
    ["", ["+", "="], step("scale", -1)],
    ["", ["-"], step("scale", 1)],
    ["", ["g"], () => element("go").focus()],
    ["", ["o"], () => element("onset").select()],
    ["", ["t"], () => element("type").focus()],
    ["show-onset", ["Home"], show("onset")],
    ["show-offset", ["End"], show("offset")],
    ["estimate", ["i"], show("estimatedOnset")],
    ["accept", ["a"], () => actions.decide("accepted")],
    ["reject", ["r"], () => actions.decide("rejected")],
    ["undecide", ["u"], () => actions.decide("")],
    ["begin", ["b"], () => actions.edit({ onset: view.cursor })],
    ["end", ["e"], () => actions.edit({ offset: view.cursor })],
    ["add", ["n"], actions.add],
    ["reset", ["x"], actions.reset],
    ["undo", ["z", "Control+z"], () => actions.travel("undo")],
    ["redo", ["y", "Control+y", "Control+Shift+z"], () => actions.travel("redo")],
    ["finished", ["f"], actions.toggleFinished],
    ["save", ["s", "Control+s"], actions.save],
    ["show-help", ["?"], () => element("help").showModal()],
    ["dismiss", ["Escape"], () => (dragging.cancel(), actions.dismiss())],
  ];
  for (const [id, , action] of controls) if (id) element(id).onclick = () => void action();
  const byKey = new Map(controls.flatMap(([, keys, action]) => keys.map((key) => [key, action])));

  // A list keeps the focus after the mouse has used it, and the next letter or arrow would change its value.
  let clicked;
  document.addEventListener("pointerdown", ({ target }) => (clicked = target.closest("select")));
  document.addEventListener("focusout", ({ target }) => target === clicked && (clicked = undefined));
  document.onkeydown = (press) => {
    const { target } = press;
    const key = keyName(press);
    const isField = target.matches("select, input[type=text]");
    if (document.querySelector("dialog[open]")) return;
    if (isField && (key === "Escape" || (key === "Enter" && target.matches("select")))) {
      press.preventDefault();
      return target.blur();
    }
    if (!byKey.has(key) || (isField && target !== clicked && key !== "Control+s")) return;
    if (dragging.drag && key !== "Escape") return;
    press.preventDefault();
    if (isField) target.blur();
    // A key that is held down turns pages, but must not add events or save files by the dozen.
    if (!(press.repeat && ["n", "f", "s", "Control+s"].includes(key))) byKey.get(key)();
  };

  element("go").onkeydown = ({ key, target }) => {
    if (key !== "Enter") return;
    try {
      const seconds = times.parse(target.value, view.cursor);
      if (seconds > review.duration)
        throw new Refusal(`The recording runs from ${times.span({ onset: 0, offset: review.duration })}.`);
      target.blur();
      actions.goTo(seconds);
    } catch (error) {
      actions.refuse(error);
    }
  };
  element("go").onblur = ({ target }) => (target.value = "");
}

/** Names a key with its modifiers. Those that merely make a character, as Shift does for "+", are left out. */
function keyName(press) {
  const isCharacter = press.key.length === 1;
  const key = isCharacter ? press.key.toLowerCase() : press.key;
  if (isCharacter && press.getModifierState("AltGraph")) return key;
  const control = press.ctrlKey || press.metaKey;
  const shift = press.shiftKey && (control || !isCharacter);
  return [control && "Control", press.altKey && "Alt", shift && "Shift", key].filter(Boolean).join("+");
}
