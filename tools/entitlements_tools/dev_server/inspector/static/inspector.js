// The server renders every part of the page. This script refreshes them, and sends clicks in order.

const REFRESH_MS = 400;
const DAY_MS = 86_400_000;
const organization = document.body.dataset.organization;
const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];

const shown = {};
let marked = new Set();
let latestRefresh = 0;
let clickUnderWay = false;

// ---- Keeping the page fresh

const values = () =>
  new Map(all("[data-field]").map((each) => [each.dataset.field, each.querySelector("dd").textContent]));

function mark(names) {
  marked = names;
  for (const field of all("[data-field]")) field.classList.toggle("changed", marked.has(field.dataset.field));
}

function replace(part, html) {
  const focused = part.contains(document.activeElement) && document.activeElement.dataset.key;
  part.innerHTML = html;
  if (focused) part.querySelector(`[data-key="${CSS.escape(focused)}"]`)?.focus();
}

// Whether this button would buy, or change to, a plan and interval that the organization has.
function repeatsASubscription(button, subscribed) {
  const same = subscribed.filter((each) => each.plan === byId("plan").value);
  if (button === "checkout") return same.length > 0;
  return button === "change-plan" && same.some((each) => ["", each.interval].includes(byId("interval").value));
}

function updateControls({ unavailable, subscribed, choices }) {
  for (const select of all("[data-choices]")) {
    const names = choices[select.dataset.choices];
    if (String([...select.options].map((option) => option.text)) === String(names)) continue;
    select.replaceChildren(...names.map((name) => new Option(name, name, false, name === select.value)));
  }
  for (const button of all("[data-scenario], [data-name]")) {
    const name = button.dataset.scenario ?? button.dataset.name;
    button.title = unavailable[name] ?? (repeatsASubscription(name, subscribed) ? "It has this plan already." : "");
    button.disabled = button.title !== "";
  }
}

const currentQuery = () => new URLSearchParams({ org: organization, q: byId("search").value });

const fetchParts = (query) =>
  fetch(`/inspector/parts?${query}`)
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);

async function refresh() {
  const number = ++latestRefresh;
  const query = currentQuery();
  const page = await fetchParts(query);
  if (number !== latestRefresh) return;
  byId("offline").hidden = page !== null;
  if (!page) return;
  // The first organization has appeared, or the search now has a match.
  if (!organization && page.parts.gate.trim()) return location.replace(`/?${query}`);

  const before = values();
  for (const [id, html] of Object.entries(page.parts)) {
    if (shown[id] !== html) replace(byId(id), (shown[id] = html));
  }
  updateControls(page);
  const changed = differences(before).map(([name]) => name);
  // One click can change the row several times, so keep the earlier highlights while it runs.
  mark(changed.length && !clickUnderWay ? new Set(changed) : new Set([...marked, ...changed]));
}

function differences(before) {
  return [...values()]
    .filter(([name, value]) => before.has(name) && before.get(name) !== value)
    .map(([name, value]) => [name, before.get(name), value]);
}

// ---- Acting

async function post(path, body) {
  const response = await fetch(`/inspector/${path}`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.message);
  return answer;
}

const element = (name, textContent, className = "") =>
  Object.assign(document.createElement(name), { textContent, className });
const tag = (text, tone) => element("span", text, `tag ${tone}`);

let clicks = refresh();

// Run `work` after the earlier clicks. Show the message that it returns, and the fields that changed.
function act(work) {
  clicks = clicks.then(async () => {
    const before = values();
    clickUnderWay = true;
    mark(new Set());
    const words = await work().catch((error) => [tag("refused", "warn"), error.message]);
    await refresh();
    clickUnderWay = false;
    const effects = differences(before)
      .filter(([name]) => !/_(at|id)$|^current_period_end$/.test(name))
      .slice(0, 4)
      .map(([name, old, now]) => element("code", `${name}: ${old} → ${now}`));
    byId("result").replaceChildren(...words, ...effects);
  });
}

async function deliver(path, body) {
  const { story, deliveries } = await post(path, body);
  return [...deliveries.map((each) => tag(`${each.status} ${each.outcome}`, each.tone)), story];
}

async function adjust(action, fields) {
  await post(`adjust/${action}`, { organization_id: organization, ...fields });
  return [tag("done", "good"), "It has an audit row, and the row from Stripe has not changed."];
}

// Return the order for Upgrade. An add-on whose field is empty is left out, so it keeps its quantity.
function order() {
  const named = all("#upgrade-addons input").filter((input) => input.value);
  return {
    plan: byId("upgrade-plan").value,
    interval: byId("upgrade-interval").value || null,
    addons: Object.fromEntries(named.map((input) => [input.name, Number(input.value)])),
  };
}

// Do what an application would: ask the billing function for a hosted page, and sync on return.
async function bill(action) {
  const back = `${location.origin}/?${new URLSearchParams({ org: organization, back: "" })}`;
  const more = {
    checkout: { ...order(), success_url: back, cancel_url: back },
    portal: { return_url: back },
  }[action];
  const answer = await post("billing", { action, organization_id: organization, ...more });
  if (!answer.url) return [tag("synced", "good"), `It is on ${answer.effective_plan}.`];
  if (answer.reason) {
    const link = Object.assign(element("a", "Open the portal"), { href: answer.url });
    return [tag(answer.reason, "warn"), "The portal cannot carry out this order. ", link];
  }
  location.assign(answer.url);
  return new Promise((resolve) => addEventListener("pageshow", () => resolve([]), { once: true }));
}

if (new URLSearchParams(location.search).has("back")) {
  history.replaceState(null, "", `?${new URLSearchParams({ org: organization })}`);
  act(() => bill("sync"));
}

document.addEventListener("click", ({ target, detail }) => {
  const { scenario, withPlan, replay, billing, end, kind, subject } = target.dataset;
  const interval = byId("interval").value || null;
  const chosen = withPlan === undefined ? {} : { plan: byId("plan").value, interval };
  if (scenario === "addon") Object.assign(chosen, { addon: byId("addon").value, interval });
  // Ignore the second click of a double click. It would buy or renew again, or revoke the next entry
  // in the list, which has moved under the pointer.
  if (detail > 1 && (end || ["buy", "renew"].includes(scenario))) return;
  if (scenario === "buy") chosen.name = byId("one-time").value;
  if (scenario) act(() => deliver("play", { scenario, organization_id: organization, ...chosen }));
  if (replay) act(() => deliver("replay", { event_id: replay }));
  if (billing) act(() => bill(billing));
  if (end) act(() => adjust(end, kind ? { [kind]: subject } : {}));
});

for (const form of all("[data-adjust]")) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const { days, value, ...fields } = Object.fromEntries(new FormData(form));
    if (days) fields.expires_at = new Date(Date.now() + days * DAY_MS).toISOString();
    if (fields.amount) {
      fields.amount = Number(fields.amount);
      form.elements.amount.value = ""; // credits add up, so a second click must give none
    }
    if (value) fields.value = { true: true, false: false, unlimited: value }[value] ?? Number(value);
    act(() => adjust(form.dataset.adjust, fields));
  });
}

byId("search").addEventListener("input", refresh);
byId("search").form.addEventListener("submit", async (event) => {
  event.preventDefault();
  // The list on the page may still be that of an earlier search.
  const page = await fetchParts(currentQuery());
  const list = new DOMParser().parseFromString(page?.parts.organizations ?? "", "text/html");
  const first = list.querySelector("a");
  if (first) location.assign(first.getAttribute("href"));
});
for (const id of ["plan", "interval"]) byId(id).addEventListener("change", refresh);

byId("add").addEventListener("submit", async (event) => {
  event.preventDefault();
  const form = new FormData(event.target);
  const org = form.get("organization_id").trim();
  const customer = form.get("stripe_customer_id").trim() || null;
  try {
    if (org.startsWith("cus_")) throw new Error("That is a Stripe customer. The id is your own.");
    await post("organizations", { organization_id: org, stripe_customer_id: customer });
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
