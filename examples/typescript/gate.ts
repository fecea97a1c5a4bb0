// Checks an organization's features from a server. The API key must never reach a browser.
import createClient from "openapi-fetch";
import type { paths } from "./api.js";

export function gate(baseUrl: string, apiKey: string) {
  const api = createClient<paths>({ baseUrl, headers: { Authorization: `Bearer ${apiKey}` } });

  // It throws when there is no answer, so that an outage never looks like "no access".
  return async function allows(organizationId: string, feature: string): Promise<boolean> {
    const { data, error } = await api.POST("/v1/batch", {
      body: { organization_ids: [organizationId] },
      signal: AbortSignal.timeout(3000),
    });
    if (!data) throw new Error(`The entitlements service gave no answer: ${error?.message}`);
    if (data.missing.length) throw new Error(`${organizationId} was never registered.`);
    return data.entitlements[organizationId].features.includes(feature);
  };
}
