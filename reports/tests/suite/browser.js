// Uses the page as a reader would, and writes what it saw into the page for the test to read.
const seen = { errors: [], alerts: 0 };
addEventListener("error", (event) => seen.errors.push(event.message));
addEventListener("unhandledrejection", (event) => seen.errors.push(String(event.reason)));
addEventListener("securitypolicyviolation", (event) => seen.errors.push(event.violatedDirective));
window.alert = () => seen.alerts++;

addEventListener("load", async () => {
  const failure = document.querySelector("details:has(.timeline)");
  if (failure) {
    const opened = new Promise((resolve) => failure.addEventListener("toggle", resolve));
    failure.querySelector("summary").click();
    await opened;
  }
  const timeline = document.querySelector(".timeline");
  const texts = (selector) => [...timeline.querySelectorAll(selector)].map((item) => item.innerText);
  const press = (key) => {
    document.activeElement.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
    return Number(timeline.dataset.step);
  };
  seen.lanes = texts(".lane-name");
  seen.atFault = texts(".bar.at-fault");
  seen.bands = texts(".chart .band").length;
  seen.steps = ["x", "ArrowLeft", "Home", "ArrowLeft", "ArrowRight", "End", "c", "f"].map(press);
  seen.memory = ["c", "ArrowRight", "ArrowRight"].map((key) => {
    press(key);
    return texts(".rows .cell").find((row) => row.startsWith("n0.next"))?.split("\n") ?? null;
  });
  timeline.querySelectorAll(".row")[2].click();
  seen.clicked = texts(".status")[0];
  seen.overflows = document.documentElement.scrollWidth > innerWidth;
  document.body.textContent = `SEEN${JSON.stringify(seen)}SEEN`;
});
