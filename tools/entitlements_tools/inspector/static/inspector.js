// The server renders every part; this keeps them fresh and sends the clicks, in order.

const REFRESH_MS = 400;
const organization = document.body.dataset.organization;
const byId = (id) => document.getElementById(id);

const shown = {};
let marked = new Set();
let latestRefresh = 0;
let clicks = Promise.resolve();
let clickUnderWay = false;

const fields = () => [...document.querySelectorAll("[data-field]")];
const values = () => new Map(fields().map((field) => [field.dataset.field, field.textContent]));

function mark(names) {
  marked = names;
  for (const field of fields()) field.classList.toggle("changed", marked.has(field.dataset.field));
}

function replace(part, html) {
  const focused = part.contains(document.activeElement) && document.activeElement.dataset.key;
  const scrolled = part.querySelector(".scrolls")?.scrollTop;
  part.innerHTML = html;
  if (scrolled) part.querySelector(".scrolls")?.scrollTo(0, scrolled);
  if (focused) part.querySelector(`[data-key="${CSS.escape(focused)}"]`)?.focus();
}

async function refresh() {
  const number = ++latestRefresh;
  const query = new URLSearchParams({ org: organization, q: byId("search").value });
  const parts = await fetch(`/inspector/parts?${query}`)
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
  if (number !== latestRefresh) return;
  byId("offline").hidden = parts !== null;
  if (!parts) return;
  if (!organization && parts.entitlement.trim()) return location.reload(); // the first has appeared

  const before = values();
  for (const [id, html] of Object.entries(parts)) {
    if (shown[id] !== html) replace(byId(id), (shown[id] = html));
  }
  const changed = [...values()]
    .filter(([name, value]) => before.has(name) && before.get(name) !== value)
    .map(([name]) => name);
  // One click can move the row several times; its marks add up.
  mark(changed.length && !clickUnderWay ? new Set(changed) : new Set([...marked, ...changed]));
}

async function post(path, body) {
  const response = await fetch(path, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.message);
  return answer;
}

function tag(text, tone) {
  return Object.assign(document.createElement("span"), {
    className: `tag ${tone}`,
    textContent: text,
  });
}

async function send(path, body) {
  clickUnderWay = true;
  mark(new Set());
  const words = await post(path, body).then(
    ({ story, deliveries }) => [
      ...deliveries.map((each) => tag(`${each.status} ${each.outcome}`, each.tone)),
      story,
    ],
    (error) => [tag("nothing sent", "warn"), error.message],
  );
  await refresh();
  clickUnderWay = false;
  byId("result").replaceChildren(...words);
}

// As an application would: ask the billing function for a page, and sync on the way back.
async function bill(action) {
  const back = `${location.origin}/?${new URLSearchParams({ org: organization, back: "" })}`;
  const more = {
    checkout: { plan: byId("upgrade-plan").value, success_url: back, cancel_url: back },
    portal: { return_url: back },
  }[action];
  try {
    const answer = await post("/inspector/billing", { action, organization_id: organization, ...more });
    if (answer.url) return location.assign(answer.url);
    await refresh();
    byId("result").replaceChildren(tag("synced", "good"), `Stripe says: ${answer.effective_plan}.`);
  } catch (error) {
    byId("result").replaceChildren(tag("refused", "bad"), error.message);
  }
}

if (new URLSearchParams(location.search).has("back")) {
  history.replaceState(null, "", `?${new URLSearchParams({ org: organization })}`);
  clicks = bill("sync");
}

document.addEventListener("click", ({ target }) => {
  const { scenario, replay, billing } = target.dataset;
  if (billing) clicks = clicks.then(() => bill(billing));
  const play = { scenario, organization_id: organization, plan: byId("plan").value };
  if (scenario) clicks = clicks.then(() => send("/inspector/play", play));
  if (replay) clicks = clicks.then(() => send("/inspector/replay", { event_id: replay }));
});

byId("search").addEventListener("input", refresh);

byId("add").addEventListener("submit", async (event) => {
  event.preventDefault();
  const form = new FormData(event.target);
  const org = form.get("organization_id").trim();
  const customer = form.get("stripe_customer_id").trim() || null;
  try {
    await post("/inspector/organizations", { organization_id: org, stripe_customer_id: customer });
    location.search = new URLSearchParams({ org });
  } catch (error) {
    byId("add-error").textContent = error.message;
  }
});

for (;;) {
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  await clicks;
  if (!document.hidden) await refresh();
}
