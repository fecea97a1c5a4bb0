// @supabase/stripe-sync-engine. CommonJS, because its migrations do nothing when imported as ESM.
const fs = require("fs");
const readline = require("readline");
const Stripe = require("stripe");
const { StripeSync, runMigrations } = require("@supabase/stripe-sync-engine");

const { DATABASE_URL, RESULTS_FD, STRIPE_API_BASE, STRIPE_API_KEY, STRIPE_WEBHOOK_SECRETS } = process.env;
const log = (...words) => fs.writeSync(1, JSON.stringify({ time: Date.now(), words }) + "\n");
const logger = { info: log, warn: log, error: log };

async function main() {
  if (process.env.SET_UP) await runMigrations({ databaseUrl: DATABASE_URL, schema: "stripe", logger });
  const sync = new StripeSync({
    poolConfig: { connectionString: DATABASE_URL, idleTimeoutMillis: 0 },
    stripeSecretKey: STRIPE_API_KEY,
    stripeWebhookSecret: STRIPE_WEBHOOK_SECRETS,
    logger,
  });
  const { hostname: host, port } = new URL(STRIPE_API_BASE);
  sync.stripe = new Stripe(STRIPE_API_KEY, { host, port, protocol: "http", telemetry: false });

  for await (const line of readline.createInterface({ input: process.stdin })) {
    const seconds = [];
    for (const { body, headers } of JSON.parse(line)) {
      const started = performance.now();
      await sync.processWebhook(body, headers["stripe-signature"]);
      seconds.push((performance.now() - started) / 1000);
    }
    const { user, system } = process.cpuUsage();
    fs.writeSync(Number(RESULTS_FD), JSON.stringify({ seconds, cpu: (user + system) / 1e6 }) + "\n");
  }
  await sync.close();
}

main();
