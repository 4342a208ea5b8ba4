// Unlike a reload, this keeps the scroll position and a half-typed filter, and outlasts an outage.
const INTERVAL_MS = 2000;
const TIMEOUT_MS = 10000;

async function refresh() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    const focused = document.activeElement.href;
    for (const old of document.querySelectorAll("[data-live]")) {
      const next = fresh.querySelector(`[data-live="${old.dataset.live}"]`);
      if (!next) throw new Error("The answer is not this page.");
      if (old.isEqualNode(next)) continue;
      const offsets = [...old.querySelectorAll(".table")].map((each) => each.scrollLeft);
      old.replaceWith(next);
      next.querySelectorAll(".table").forEach((each, at) => (each.scrollLeft = offsets[at]));
    }
    if (focused && !document.activeElement.href) {
      [...document.links].find((each) => each.href === focused)?.focus({ preventScroll: true });
    }
    document.body.classList.remove("is-offline");
  } catch {
    document.body.classList.add("is-offline");
  }
}

async function poll() {
  if (!document.hidden) await refresh();
  setTimeout(poll, INTERVAL_MS);
}

setTimeout(poll, INTERVAL_MS);
