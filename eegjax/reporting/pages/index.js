// The state of each review. A review page reports it by opening this index in a hidden frame.

const rows = [...document.querySelectorAll("tr[data-page]")];
const keyOf = (page) => `eegjax index ${location.pathname} ${page}`;

function showStates() {
  for (const row of rows) {
    const cell = row.querySelector(".state");
    try {
      const report = JSON.parse(localStorage.getItem(keyOf(row.dataset.page)));
      const isCurrent = report?.stamp === row.dataset.stamp;
      if (!row.dataset.stamp) cell.textContent = "Not known for a page of an earlier eegjax.";
      else if (!report?.text) cell.textContent = "Not begun.";
      else cell.textContent = isCurrent ? report.text : "Begun on earlier results. Open it to go on.";
      cell.classList.toggle("done", Boolean(isCurrent && report.isDone));
    } catch {
      cell.textContent = "Not known, as this browser keeps nothing.";
    }
  }
}

window.onmessage = ({ source, data: report }) => {
  const place = rows.findIndex((row) => row.dataset.page === report.page);
  if (source !== window.parent || place < 0) return;
  source.postMessage({ place: `${place + 1} of ${rows.length}`, next: rows[place + 1]?.querySelector("a").href }, "*");
  try {
    localStorage.setItem(keyOf(report.page), JSON.stringify(report));
  } catch {
    // The review page says itself that the browser keeps nothing.
  }
};
if (window.parent === window) window.onstorage = window.onpageshow = window.onfocus = showStates;
showStates();
